//! The dates in a TLS directory's certificates.

use std::path::Path;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::Error;

/// The period in which a certificate is valid, in seconds since 1970.
pub struct Validity {
    pub not_before: i64,
    pub not_after: i64,
}

impl Validity {
    /// Reads a PEM file. Of several certificates it takes the first to expire, since a chain needs them all.
    /// In `ca.pem` it takes the last to expire, since one authority is enough.
    pub fn read(directory: &Path, file: &str) -> Result<Self, Error> {
        let unusable = |cause: String| Error::File { path: directory.join(file), cause };
        let text = std::fs::read(directory.join(file)).map_err(|error| unusable(error.to_string()))?;
        let all = CertificateDer::pem_slice_iter(&text).filter_map(|der| {
            let dates = X509Certificate::from_der(&der.ok()?).ok()?.1.validity().clone();
            Some(Self { not_before: dates.not_before.timestamp(), not_after: dates.not_after.timestamp() })
        });
        let found = if file == "ca.pem" {
            all.max_by_key(|it| it.not_after)
        } else {
            all.min_by_key(|it| it.not_after)
        };
        found.ok_or_else(|| unusable("it holds no certificate in PEM form".into()))
    }
}

/// When `ca.pem` and `cert.pem` expire, in seconds since 1970. A file that cannot be read is left out.
pub fn expiries(directory: &Path) -> impl Iterator<Item = (&'static str, i64)> {
    (["ca.pem", "cert.pem"].into_iter())
        .filter_map(|file| Some((file, Validity::read(directory, file).ok()?.not_after)))
}
