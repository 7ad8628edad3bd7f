//! The certificate revocation list (CRL) of a TLS directory, `crl.pem`.
//!
//! The file is trusted as `ca.pem` is, so its signatures and dates are not checked.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_parser::prelude::{CertificateRevocationList, FromDer, X509Certificate};

use crate::Error;

pub const REVOKED_FILE: &str = "crl.pem";

/// A certificate's issuer and serial number, which together identify it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial {
    /// The issuer's name, in DER.
    pub issuer: Vec<u8>,
    pub number: Vec<u8>,
}

impl Serial {
    pub fn of(der: &[u8]) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        Some(Self { issuer: certificate.issuer().as_raw().into(), number: certificate.serial.to_bytes_be() })
    }
}

impl std::fmt::Display for Serial {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.number.iter().try_for_each(|byte| write!(f, "{byte:02X}"))
    }
}

/// The revoked certificates, each with the time of its revocation in seconds since 1970.
#[derive(Default)]
pub struct Revoked(pub BTreeMap<Serial, i64>);

impl Revoked {
    /// Reads `crl.pem`. If there is no such file, no certificate is revoked.
    pub fn read(directory: &Path) -> Result<Self, Error> {
        let path = directory.join(REVOKED_FILE);
        let unusable = |cause: String| Error::File { path: path.clone(), cause };
        let text = match std::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            text => text.map_err(|error| unusable(error.to_string()))?,
        };
        Self::parse(&text).ok_or_else(|| unusable("it holds no revocation list in PEM form".into()))
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let mut revoked = None;
        for der in CertificateRevocationListDer::pem_slice_iter(text) {
            let der = der.ok()?;
            let (_, list) = CertificateRevocationList::from_der(&der).ok()?;
            revoked.get_or_insert_with(Self::default).0.extend(list.iter_revoked_certificates().map(
                |entry| {
                    let serial = Serial {
                        issuer: list.issuer().as_raw().into(),
                        number: entry.serial().to_bytes_be(),
                    };
                    (serial, entry.revocation_date.timestamp())
                },
            ));
        }
        revoked
    }

    /// Whether any certificate of the chain is revoked.
    pub fn has_any(&self, chain: &[CertificateDer<'_>]) -> bool {
        !self.0.is_empty()
            && chain.iter().filter_map(|der| Serial::of(der)).any(|it| self.0.contains_key(&it))
    }
}
