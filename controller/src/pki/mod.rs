//! `southd-controller pki`: a small certificate authority for the controller, its nodes and its operators.

mod authority;
mod revoke;

use std::fs;
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose, SanType,
};
use rustls::pki_types::ServerName;
use southd_channel::{Identity, REVOKED_FILE, Serial, Validity};
use southd_daemon::Output;
use time::{Duration, OffsetDateTime};

use self::authority::{AUTHORITY_DAYS, AUTHORITY_KEY, Authority, ISSUED, write};
pub use self::revoke::{Whose, revoke};
use crate::Error;
use crate::store::{KEY_FILE, Key};

const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// Makes the authority, unless it exists, and a new certificate for the controller.
pub fn init(directory: &Path, names: &[String], days: u16) -> Result<(), Error> {
    if let Some(name) = names.iter().find(|name| ServerName::try_from(name.as_str()).is_err()) {
        return Err(Error::Refused(format!(
            "--name {name:?} is not a host name or an address; leave out any port"
        )));
    }
    if !directory.join("ca.pem").exists() {
        let key = KeyPair::generate()?;
        // With a unique name, another installation's certificates fail as "unknown authority" and not as forged.
        let mut params = params(&format!("southd authority {}", uuid::Uuid::new_v4()), AUTHORITY_DAYS);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        write(directory, AUTHORITY_KEY, &key.serialize_pem(), 0o600)?;
        write(directory, "ca.pem", &params.self_signed(&key)?.pem(), 0o644)?;
    }
    let secret_key = directory.join(KEY_FILE);
    Key::create(&secret_key).map_err(Error::file("write", &secret_key))?;
    let mut params = params("southd controller", days);
    let others = names.iter().filter(|name| !LOOPBACK.contains(&name.as_str())).cloned();
    params.subject_alt_names =
        CertificateParams::new(others.chain(LOOPBACK.map(Into::into)).collect::<Vec<_>>())?.subject_alt_names;
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    sign(directory, directory, &params)
}

/// Makes the TLS directory of a node or an operator.
pub fn issue(directory: &Path, out: &Path, identity: &Identity, days: u16) -> Result<(), Error> {
    if out.join(AUTHORITY_KEY).exists() {
        return Err(Error::Refused(format!(
            "{out:?} is a controller's own directory; choose another for --out"
        )));
    }
    // RFC 5280 allows a common name 64 characters. Only the URI is compared.
    let mut params = params(&identity.uri().chars().take(64).collect::<String>(), days);
    params.subject_alt_names = vec![SanType::URI(identity.uri().try_into()?)];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    sign(directory, out, &params)?;
    // The new client gets the revocation list too, so that it does not trust a revoked controller.
    let list = directory.join(REVOKED_FILE);
    match fs::read_to_string(&list) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        text => write(out, REVOKED_FILE, &text.map_err(Error::file("read", &list))?, 0o644),
    }
}

/// With `--json`, prints a TLS directory's path and when its certificate expires.
pub fn show(directory: &Path, output: Output) -> Result<(), Error> {
    let end = jiff::Timestamp::from_second(Validity::read(directory, "cert.pem")?.not_after).ok();
    let shown = serde_json::json!({"directory": directory.to_string_lossy(), "notAfter": end.map(|it| it.to_string())});
    Ok(output.print_json(&shown)?)
}

fn params(name: &str, days: u16) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // A peer's clock may be behind.
    params.not_before = OffsetDateTime::now_utc() - Duration::DAY;
    params.not_after = OffsetDateTime::now_utc() + Duration::days(days.into());
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.use_authority_key_identifier_extension = true;
    params
}

fn sign(directory: &Path, out: &Path, params: &CertificateParams) -> Result<(), Error> {
    let (authority, key) = (Authority::read(directory)?, KeyPair::generate()?);
    let certificate = params.signed_by(&key, &authority.issuer)?;
    let name = Serial::of(certificate.der()).map(|serial| format!("{serial}.pem")).unwrap_or_default();
    // The authority may lie on a medium that is read-only.
    if let Err(error) = write(&directory.join(ISSUED), &name, &certificate.pem(), 0o644) {
        eprintln!("southd-controller: {error}; keep a copy of cert.pem, to revoke it by");
    }
    write(out, "ca.pem", &authority.roots, 0o644)?;
    write(out, "key.pem", &key.serialize_pem(), 0o600)?;
    write(out, "cert.pem", &certificate.pem(), 0o644)
}
