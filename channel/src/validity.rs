//! The dates in a TLS directory's certificates.

use std::path::Path;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::Error;

/// In seconds since 1970.
pub struct Validity {
    pub not_before: i64,
    pub not_after: i64,
}

impl Validity {
    /// In a chain, the first to expire counts. Of the authorities in `ca.pem`, the last does.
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
