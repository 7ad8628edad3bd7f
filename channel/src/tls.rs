//! Mutual TLS from a directory of PEM files, and messages for TLS failures that say what to do.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{AlertDescription, CertificateError, ClientConfig, RootCertStore, ServerConfig};
use rustls::{ConfigBuilder, ConfigSide, WantsVerifier, WantsVersions};
use southd_protocol::channel::SILENCE;
use southd_protocol::status::StateCode;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::{Error, Identity, Revoked};

/// The contents of `ca.pem`, `cert.pem` and `key.pem`. Each connection reads them anew, so new files need no restart.
pub struct TlsDir<'a> {
    directory: &'a Path,
    roots: Arc<RootCertStore>,
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

fn versions<S: ConfigSide>(builder: ConfigBuilder<S, WantsVersions>) -> ConfigBuilder<S, WantsVerifier> {
    builder.with_safe_default_protocol_versions().expect("the provider has suites for the default versions")
}

fn unusable(directory: &Path, name: &str, cause: impl ToString) -> Error {
    Error::File { path: directory.join(name), cause: cause.to_string() }
}

impl<'a> TlsDir<'a> {
    pub fn read(directory: &'a Path) -> Result<Self, Error> {
        let read =
            |name| std::fs::read(directory.join(name)).map_err(|error| unusable(directory, name, error));
        // The parser's errors quote the file, which for a key must not reach a log.
        let certificates =
            |name| match CertificateDer::pem_slice_iter(&read(name)?).collect::<Result<Vec<_>, _>>() {
                Ok(certificates) if !certificates.is_empty() => Ok(certificates),
                _ => Err(unusable(directory, name, "it holds no certificate in PEM form")),
            };
        let mut roots = RootCertStore::empty();
        for certificate in certificates("ca.pem")? {
            roots.add(certificate).map_err(|error| unusable(directory, "ca.pem", error))?;
        }
        let key = PrivateKeyDer::from_pem_slice(&read("key.pem")?)
            .map_err(|_| unusable(directory, "key.pem", "it holds no unencrypted private key in PEM form"))?;
        Ok(Self { directory, roots: roots.into(), chain: certificates("cert.pem")?, key })
    }

    /// The node or operator that `cert.pem` names.
    pub fn identity(&self) -> Option<Identity> {
        Identity::of(self.chain.first()?)
    }

    /// Presents another certificate and key in place of the directory's.
    pub fn showing(self, certificate: CertificateDer<'static>, key: PrivateKeyDer<'static>) -> Self {
        Self { chain: vec![certificate], key, ..self }
    }

    pub fn client(self) -> Result<ClientConfig, Error> {
        (versions(ClientConfig::builder_with_provider(provider()))
            .with_root_certificates(self.roots)
            .with_client_auth_cert(self.chain, self.key))
        .map_err(|error| {
            unusable(self.directory, "key.pem", format!("it does not go with cert.pem: {error}"))
        })
    }

    /// A verifier that accepts the clients whose certificates an authority in `ca.pem` has signed.
    pub fn client_verifier(&self) -> Result<Arc<dyn ClientCertVerifier>, Error> {
        WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider())
            .build()
            .map_err(|error| unusable(self.directory, "ca.pem", error))
    }

    pub fn server(self, verifier: Arc<dyn ClientCertVerifier>) -> Result<ServerConfig, Error> {
        let mut config = (versions(ServerConfig::builder_with_provider(provider()))
            .with_client_cert_verifier(verifier)
            .with_single_cert(self.chain, self.key))
        .map_err(|error| {
            unusable(self.directory, "key.pem", format!("it does not go with cert.pem: {error}"))
        })?;
        // A resumed session would skip the check of the client's certificate.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(config)
    }

    /// Connects to `HOST:PORT`, whose certificate must name the host.
    pub async fn connect(self, address: &str) -> Result<TlsStream<TcpStream>, Error> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let revoked = Revoked::read(self.directory)?;
        let connector = TlsConnector::from(Arc::new(self.client()?));
        let connect = async {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            let stream = connector.connect(name, stream).await?;
            match revoked.has_any(stream.get_ref().1.peer_certificates().unwrap_or_default()) {
                true => Err(io::Error::other(rustls::Error::from(CertificateError::Revoked))),
                false => Ok(stream),
            }
        };
        Ok(tokio::time::timeout(SILENCE, connect).await.map_err(|_| Error::Silent)??)
    }
}

/// The status code for a failed connection, and its cause.
pub fn explain(error: &io::Error) -> (StateCode, String) {
    use {AlertDescription as Alert, CertificateError as Bad};
    let message = match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(rustls::Error::InvalidCertificate(bad)) => match bad {
            Bad::Expired | Bad::ExpiredContext { .. } => "the peer's certificate has expired; issue it a new one".into(),
            Bad::NotValidYet | Bad::NotValidYetContext { .. } => {
                "the peer's certificate is not valid yet; compare the two clocks".into()
            }
            Bad::Revoked => "the peer's certificate is revoked in crl.pem".into(),
            Bad::UnknownIssuer | Bad::BadSignature => "the peer's certificate is not signed by an authority in ca.pem".into(),
            Bad::NotValidForName | Bad::NotValidForNameContext { .. } => {
                format!("the peer's certificate is for another name; dial a name that it has ({bad})")
            }
            Bad::InvalidPurpose | Bad::InvalidPurposeContext { .. } => {
                "the peer's certificate is not for this use; a controller's and a client's are not interchangeable".into()
            }
            _ => format!("the peer's certificate is not valid: {bad}"),
        },
        Some(rustls::Error::NoCertificatesPresented) => "the peer showed no certificate".into(),
        Some(rustls::Error::AlertReceived(alert)) => match alert {
            Alert::CertificateExpired => "the peer says that cert.pem has expired or is not valid yet; issue a new one".into(),
            Alert::UnknownCA | Alert::DecryptError => "the peer does not trust the authority that signed cert.pem".into(),
            Alert::UnsupportedCertificate => "the peer says that cert.pem is not for this use".into(),
            _ => format!("the peer refused the TLS handshake: {alert:?}"),
        },
        _ if error.kind() == io::ErrorKind::UnexpectedEof => return (StateCode::HostUnreachable, Error::Closed.to_string()),
        _ => return (StateCode::HostUnreachable, error.to_string()),
    };
    (StateCode::CertificateNotTrusted, message)
}
