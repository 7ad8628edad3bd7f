//! `southd-controller pki revoke`, which adds certificates to the revocation list.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, SerialNumber};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use southd_channel::{Identity, REVOKED_FILE, Revoked, Serial};
use southd_daemon::Output;
use time::{Duration, OffsetDateTime};

use super::authority::{AUTHORITY_DAYS, Authority, ISSUED, write};
use crate::Error;

/// The certificates to revoke.
pub enum Whose {
    /// All that have been issued to this node or operator.
    All(Identity),
    /// The one in this file.
    One(PathBuf),
}

fn certificate(path: &Path) -> Result<(Serial, Option<Identity>), Error> {
    let text = fs::read(path).map_err(Error::file("read", path))?;
    let der = CertificateDer::from_pem_slice(&text).ok();
    let read = der.and_then(|der| Some((Serial::of(&der)?, Identity::of(&der))));
    read.ok_or_else(|| Error::Refused(format!("{path:?} holds no certificate in PEM form")))
}

fn issued_to(directory: &Path, identity: &Identity) -> Result<Vec<Serial>, Error> {
    let (issued, mut found) = (directory.join(ISSUED), Vec::new());
    for entry in issued.exists().then(|| issued.read_dir()).into_iter().flatten().flatten() {
        let path = entry.map_err(Error::file("read", &issued))?.path();
        if path.extension().is_some_and(|extension| extension == "pem") {
            match certificate(&path) {
                Ok((serial, whose)) => found.extend((whose.as_ref() == Some(identity)).then_some(serial)),
                Err(error) => eprintln!("southd-controller: {error}, and is skipped"),
            }
        }
    }
    Ok(found)
}

pub fn revoke(directory: &Path, whose: &Whose, output: Output) -> Result<(), Error> {
    let authority = Authority::read(directory)?;
    // Without the lock, two commands at once would each write a list that lacks the other's entries.
    let _lock = File::open(directory)
        .and_then(|it| it.lock().map(|()| it))
        .map_err(Error::file("lock", directory))?;
    let own = certificate(&directory.join("ca.pem"))?.0.issuer;
    let mut serials = match whose {
        Whose::All(identity) => issued_to(directory, identity)?,
        Whose::One(path) => vec![certificate(path)?.0],
    };
    serials.retain(|serial| serial.issuer == own);
    if serials.is_empty() {
        return Err(Error::Refused(match whose {
            Whose::All(identity) => {
                format!("{directory:?} has no record of a certificate for {identity}; name one with --cert")
            }
            Whose::One(path) => format!("the authority in {directory:?} has not signed {path:?}"),
        }));
    }
    let (mut revoked, now) = (Revoked::read(directory)?.0, OffsetDateTime::now_utc());
    if revoked.keys().any(|serial| serial.issuer != own) {
        let path = directory.join(REVOKED_FILE);
        return Err(Error::Refused(format!("{path:?} has another authority's list; move it away first")));
    }
    serials.iter().for_each(|serial| _ = revoked.entry(serial.clone()).or_insert(now.unix_timestamp()));
    let entry = |(serial, time): (&Serial, &i64)| RevokedCertParams {
        serial_number: SerialNumber::from_slice(&serial.number),
        revocation_time: OffsetDateTime::from_unix_timestamp(*time).unwrap_or(now),
        reason_code: None,
        invalidity_date: None,
    };
    let list = CertificateRevocationListParams {
        this_update: now,
        next_update: now + Duration::days(AUTHORITY_DAYS.into()),
        crl_number: (revoked.len() as u64).into(),
        issuing_distribution_point: None,
        revoked_certs: revoked.iter().map(entry).collect(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    write(directory, REVOKED_FILE, &list.signed_by(&authority.issuer)?.pem()?, 0o644)?;
    let (serials, path) =
        (Vec::from_iter(serials.iter().map(Serial::to_string)), directory.join(REVOKED_FILE));
    Ok(output.print(&serde_json::json!({"revoked": serials, "list": path.to_string_lossy()}), |out| {
        serials.iter().try_for_each(|serial| writeln!(out, "the certificate {serial} is revoked"))?;
        writeln!(out, "copy {path:?} to any other controller's --tls-dir")
    })?)
}
