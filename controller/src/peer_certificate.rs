//! The client certificate that a controller shows to its peers. It lasts as long as the process.
//!
//! The others usually find it in etcd. While etcd takes no writes a controller cannot put it there, so the
//! certificate also carries a digest that only a holder of the fleet's secret key can make.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use rcgen::{CertificateParams, CertifiedKey, DnType, KeyPair, PublicKeyData};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::Error;
use crate::store::Key;

fn proof(key: &Key, public_key: &[u8], address: &str) -> String {
    BASE64.encode(key.digest(&[b"member", public_key, address.as_bytes()]))
}

/// Makes a self-signed certificate for the controller at `address`.
pub fn make(key: &Key, address: &str) -> Result<CertifiedKey<KeyPair>, Error> {
    let (signing_key, mut params) = (KeyPair::generate()?, CertificateParams::default());
    let proof = proof(key, &signing_key.subject_public_key_info(), address);
    params.distinguished_name.push(DnType::CommonName, address);
    params.distinguished_name.push(DnType::OrganizationalUnitName, proof);
    Ok(CertifiedKey { cert: params.self_signed(&signing_key)?, signing_key })
}

/// The address of the controller that made this certificate, if it had `key`.
pub fn address_in(key: &Key, der: &[u8]) -> Option<String> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    let address = certificate.subject().iter_common_name().next()?.as_str().ok()?;
    let given = certificate.subject().iter_organizational_unit().next()?.as_str().ok()?;
    let expected = proof(key, certificate.public_key().raw, address);
    verify_slices_are_equal(given.as_bytes(), expected.as_bytes()).ok().map(|()| address.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_holds_only_for_its_own_secret_key_and_public_key() {
        let directory = tempfile::tempdir().unwrap();
        let [own, other] = ["own", "other"].map(|name| {
            Key::create(&directory.path().join(name)).unwrap();
            Key::read(&directory.path().join(name)).unwrap()
        });
        let made = make(&own, "a:1").unwrap();
        assert_eq!(address_in(&own, made.cert.der()).as_deref(), Some("a:1"));
        assert_eq!(address_in(&other, made.cert.der()), None);

        let (mut copied, public_key) =
            (CertificateParams::default(), made.signing_key.subject_public_key_info());
        copied.distinguished_name.push(DnType::CommonName, "a:1");
        copied.distinguished_name.push(DnType::OrganizationalUnitName, proof(&own, &public_key, "a:1"));
        assert_eq!(address_in(&own, copied.self_signed(&KeyPair::generate().unwrap()).unwrap().der()), None);
    }
}
