//! One attempt of a health check: a TCP connection, and an HTTP request on it, in TLS or not.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use southd_kernel::ServiceNetns;
use southd_protocol::resources::Probe;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpSocket;
use tokio_rustls::TlsConnector;

const STATUS_LINE_BYTES: u64 = 1024;
/// How much of the rest of an answer is read, and for how long.
const ANSWER_BYTES: u64 = 64 << 10;
const ANSWER_TIME: Duration = Duration::from_millis(500);

/// Accepts any certificate. A check carries no secret, and reaches its back end through that NIC's own port.
#[derive(Debug)]
struct AnyCertificate;

type Verified<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verified<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        default_provider().signature_verification_algorithms.supported_schemes()
    }
}

static CONNECTOR: LazyLock<Verified<TlsConnector>> = LazyLock::new(|| {
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    let mut config =
        builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyCertificate)).with_no_client_auth();
    // Tenants' back ends may have the same names, and must not see each other's session tickets.
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
});

/// Checks the back end at `address`, which the service namespace reaches as `alias`. No error has text from the guest.
pub async fn attempt(
    netns: Arc<ServiceNetns>,
    address: IpAddr,
    alias: IpAddr,
    probe: Probe,
) -> io::Result<()> {
    let socket = netns.within(if alias.is_ipv4() { TcpSocket::new_v4 } else { TcpSocket::new_v6 })??;
    let stream = socket.connect(SocketAddr::new(alias, probe.port)).await?;
    let Some(path) = &probe.path else { return Ok(()) };
    let host = probe.http.host.clone().unwrap_or_else(|| SocketAddr::new(address, probe.port).to_string());
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: southd-probe\r\nConnection: close\r\n\r\n"
    );
    let status = match probe.http.uses_tls {
        false => status_of(stream, &request).await?,
        true => {
            let connector = CONNECTOR.as_ref().map_err(|error| io::Error::other(error.clone()))?;
            let stream =
                connector.connect(ServerName::try_from(host).unwrap_or(address.into()), stream).await;
            status_of(stream.map_err(|_| io::Error::other("its TLS handshake fails"))?, &request).await?
        }
    };
    if probe.http.accepts(status) { Ok(()) } else { Err(io::Error::other(format!("it answers {status}"))) }
}

/// Sends an HTTP request, and returns the status code of the answer.
async fn status_of(
    mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: &str,
) -> io::Result<u16> {
    stream.write_all(request.as_bytes()).await?;
    stream.flush().await?;
    let mut line = Vec::new();
    let mut answer = BufReader::new(stream.take(ANSWER_BYTES));
    (&mut answer).take(STATUS_LINE_BYTES).read_until(b'\n', &mut line).await?;
    // Closing with the page unread would send a reset, which servers log as an error.
    tokio::spawn(tokio::time::timeout(ANSWER_TIME, async move {
        tokio::io::copy(&mut answer, &mut tokio::io::sink()).await
    }));
    let line = String::from_utf8_lossy(&line);
    let code = line.strip_prefix("HTTP/1.").and_then(|rest| rest.split_whitespace().nth(1)?.parse().ok());
    code.ok_or_else(|| io::Error::other("its answer is not HTTP"))
}
