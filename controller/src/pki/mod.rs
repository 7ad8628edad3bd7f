//! A small certificate authority.

mod revoke;

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, SanType,
};
use rustls::pki_types::ServerName;
use southd_channel::{Identity, REVOKED_FILE, Serial, Validity};
use southd_daemon::Output;
use time::{Duration, OffsetDateTime};

pub use self::revoke::{Whose, revoke};
use crate::Error;
use crate::store::{KEY_FILE, Key, give_to_owner};

const AUTHORITY_KEY: &str = "ca-key.pem";
const AUTHORITY_DAYS: u16 = 20 * 365;
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

pub fn init(directory: &Path, names: &[String], days: u16) -> Result<(), Error> {
    if let Some(name) = names.iter().find(|name| ServerName::try_from(name.as_str()).is_err()) {
        return Err(Error::Refused(format!(
            "--name {name:?} is not a host name or an address; leave out any port"
        )));
    }
    if !directory.join("ca.pem").exists() {
        let key = KeyPair::generate()?;
        // A name of its own lets a peer say "unknown authority" of another fabric's certificates.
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
    // It names any controller that the new client must not trust.
    let list = directory.join(REVOKED_FILE);
    match fs::read_to_string(&list) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        text => write(out, REVOKED_FILE, &text.map_err(Error::file("read", &list))?, 0o644),
    }
}

/// What has been written to a TLS directory.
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

struct Authority {
    roots: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    fn read(directory: &Path) -> Result<Self, Error> {
        let read = |name| {
            fs::read_to_string(directory.join(name)).map_err(Error::file("read", &directory.join(name)))
        };
        let roots = read("ca.pem")?;
        let key = KeyPair::from_pem(&read(AUTHORITY_KEY)?).map_err(|_| {
            Error::Refused(format!("{:?} holds no private key", directory.join(AUTHORITY_KEY)))
        })?;
        Ok(Self { issuer: Issuer::from_ca_cert_pem(&roots, key)?, roots })
    }
}

fn sign(directory: &Path, out: &Path, params: &CertificateParams) -> Result<(), Error> {
    let (authority, key) = (Authority::read(directory)?, KeyPair::generate()?);
    let certificate = params.signed_by(&key, &authority.issuer)?;
    let name = Serial::of(certificate.der()).map(|serial| format!("{serial}.pem")).unwrap_or_default();
    // The authority may lie on a medium that is read-only.
    if let Err(error) = write(&directory.join(revoke::ISSUED), &name, &certificate.pem(), 0o644) {
        eprintln!("southd-controller: {error}; keep a copy of cert.pem, to revoke it by");
    }
    write(out, "ca.pem", &authority.roots, 0o644)?;
    write(out, "key.pem", &key.serialize_pem(), 0o600)?;
    write(out, "cert.pem", &certificate.pem(), 0o644)
}

/// By a rename, so that a running peer never reads half a file.
fn write(directory: &Path, name: &str, text: &str, mode: u32) -> Result<(), Error> {
    let (path, next) = (directory.join(name), directory.join(format!(".{name}.new")));
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        // One that was left over may have a wider mode.
        let _ = fs::remove_file(&next);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&next)?;
        file.write_all(text.as_bytes())?;
        if name != AUTHORITY_KEY {
            give_to_owner(&file, directory)?;
        }
        file.sync_all()?;
        fs::rename(&next, &path)
    };
    write().map_err(Error::file("write", &path))
}
