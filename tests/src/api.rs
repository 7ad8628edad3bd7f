//! A client of the controller's REST API. It keeps its connection open, for tests in which curl would be too slow.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::Value;

use crate::{Namespace, TIMEOUT};

pub(crate) type Tls = BufReader<StreamOwned<ClientConnection, TcpStream>>;

/// Opens a TLS connection from the calling thread's namespace. `tls_dir` is a directory that `pki issue` has written.
pub(crate) fn dial(address: SocketAddr, tls_dir: &Path) -> io::Result<Tls> {
    let certificate = |name| CertificateDer::from_pem_file(tls_dir.join(name)).expect("a certificate");
    let mut roots = RootCertStore::empty();
    roots.add(certificate("ca.pem")).expect("an authority");
    let key = PrivateKeyDer::from_pem_file(tls_dir.join("key.pem")).expect("a key");
    let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config =
        config.with_safe_default_protocol_versions().expect("a version").with_root_certificates(roots);
    let config = config.with_client_auth_cert(vec![certificate("cert.pem")], key).expect("a pair");
    let connection = ClientConnection::new(Arc::new(config), address.ip().into()).expect("a name");
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true).and(stream.set_read_timeout(Some(4 * TIMEOUT)))?;
    Ok(BufReader::with_capacity(64 << 10, StreamOwned::new(connection, stream)))
}

/// An HTTP response.
#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    pub status: u16,
    /// The headers, by their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: Value,
}

impl Answer {
    /// The status and the error code, such as `200` or `404 NotFound`.
    pub fn code(&self) -> String {
        format!("{} {}", self.status, self.body["error"]["code"].as_str().unwrap_or_default()).trim().into()
    }

    /// Asserts the status, and gives the body.
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        self.body
    }
}

/// How long an idle connection is reused. A controller closes one that has been idle for 30 s.
const LONGEST_IDLE: Duration = Duration::from_secs(20);

/// A client of one controller.
pub struct Api {
    namespace: Namespace,
    address: SocketAddr,
    tls_dir: PathBuf,
    /// The open connection, and the time of its last answer.
    connection: Mutex<Option<(Tls, Instant)>>,
}

fn line(stream: &mut Tls) -> io::Result<String> {
    let mut line = String::new();
    match stream.read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end().into()),
    }
}

fn receive(stream: &mut Tls) -> io::Result<Answer> {
    let status = line(stream)?.split(' ').nth(1).and_then(|code| code.parse().ok()).expect("a status");
    let (mut headers, mut body) = (BTreeMap::new(), Vec::new());
    while let Some((name, value)) = line(stream)?.split_once(':') {
        headers.insert(name.to_lowercase(), value.trim().to_owned());
    }
    if let Some(length) = headers.get("content-length") {
        body.resize(length.parse().expect("a length"), 0);
        stream.read_exact(&mut body)?;
    }
    while headers.contains_key("transfer-encoding") {
        let length = u64::from_str_radix(&line(stream)?, 16).expect("a chunk");
        stream.take(length).read_to_end(&mut body).and(line(stream))?;
        if length == 0 {
            break;
        }
    }
    let body = if body.is_empty() { Value::Null } else { serde_json::from_slice(&body).expect("JSON") };
    Ok(Answer { status, headers, body })
}

impl Api {
    pub(crate) fn new(namespace: &Namespace, address: SocketAddr, tls_dir: PathBuf) -> Self {
        Self { namespace: namespace.clone(), address, tls_dir, connection: Mutex::default() }
    }

    /// Sends a request. `target` is a URL, a whole path, or a `resourceRef`. Each header is `NAME: VALUE`.
    pub fn try_send(&self, method: &str, target: &str, headers: &[&str], body: &str) -> io::Result<Answer> {
        let target = target.trim_start_matches(&format!("https://{}", self.address));
        let is_whole =
            ["/networking/", "/southd/"].iter().any(|root| target.to_lowercase().starts_with(root));
        let root = if is_whole { "" } else { "/networking/v1" };
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        let (host, length) = (self.address, body.len());
        let request = format!(
            "{method} {root}{target} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}\r\n{headers}\r\n{body}"
        );
        let mut kept = self.connection.lock().expect("the connection");
        let fresh = kept.take().filter(|(_, used)| used.elapsed() < LONGEST_IDLE).map(|(stream, _)| stream);
        let mut stream = fresh.map_or_else(|| self.namespace.enter(|| dial(host, &self.tls_dir)), Ok)?;
        stream.get_mut().write_all(request.as_bytes())?;
        receive(&mut stream).inspect(|_| *kept = Some((stream, Instant::now())))
    }

    /// Sends a request that must get an answer. A `body` of `null` sends none.
    #[track_caller]
    pub fn send(&self, method: &str, target: &str, headers: &[&str], body: &Value) -> Answer {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.try_send(method, target, headers, &body).expect("an answer")
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Answer {
        self.send("GET", target, &[], &Value::Null)
    }

    #[track_caller]
    pub fn put(&self, target: &str, body: &Value) -> Answer {
        self.send("PUT", target, &[], body)
    }

    #[track_caller]
    pub fn patch(&self, target: &str, body: &Value) -> Answer {
        self.send("PATCH", target, &[], body)
    }

    #[track_caller]
    pub fn delete(&self, target: &str) -> Answer {
        self.send("DELETE", target, &[], &Value::Null)
    }

    #[track_caller]
    pub fn apply(&self, goal: &crate::Goal) -> Answer {
        self.try_send("POST", "/southd/v1/apply", &[], &goal.to_json()).expect("an answer")
    }
}
