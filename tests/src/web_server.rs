//! A web server for back ends. Each page has the server's name, and then the head of the request as it arrived.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener};
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use socket2::SockRef;

use crate::Namespace;

/// The time that a page under `/slow` takes.
const SLOW: Duration = Duration::from_millis(300);

/// A running server. Dropping it is like a crash: its connections end at once.
pub struct WebServer {
    listener: Arc<TcpListener>,
    connections: Arc<Mutex<Vec<Weak<std::net::TcpStream>>>>,
    shared: Arc<Shared>,
}

struct Shared {
    name: String,
    health: AtomicU16,
    last_check: Mutex<String>,
}

/// A TLS server's settings, from a certificate chain and its key in one PEM text.
pub fn server_tls(pem: &str) -> ServerConfig {
    let chain = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect();
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).expect("a key");
    ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("TLS versions")
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .expect("a certificate")
}

impl WebServer {
    /// Starts a server in both families. With `pem` it speaks HTTPS.
    pub fn start(vm: &Namespace, name: &str, port: u16, pem: Option<&str>) -> Self {
        let server = Self {
            listener: Arc::new(vm.enter(|| TcpListener::bind(("::", port))).expect("a free port")),
            connections: Arc::default(),
            shared: Arc::new(Shared { name: name.into(), health: 200.into(), last_check: Mutex::default() }),
        };
        let (listener, connections) = (server.listener.clone(), server.connections.clone());
        let (shared, tls) = (server.shared.clone(), pem.map(server_tls).map(Arc::new));
        thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok).map(Arc::new) {
                let mut open = connections.lock().expect("the connections");
                open.retain(|stream| stream.strong_count() > 0);
                open.push(Arc::downgrade(&stream));
                let (shared, tls) = (shared.clone(), tls.clone());
                thread::spawn(move || match tls.map(ServerConnection::new) {
                    Some(tls) => shared.serve(StreamOwned::new(tls.map_err(io::Error::other)?, &*stream)),
                    None => shared.serve(&*stream),
                });
            }
        });
        server
    }

    /// Sets the status of the page `/health`.
    pub fn set_health(&self, status: u16) {
        self.shared.health.store(status, Ordering::Relaxed);
    }

    /// The head of the last request for `/health`.
    pub fn last_check(&self) -> String {
        self.shared.last_check.lock().expect("the last check").clone()
    }
}

impl Drop for WebServer {
    fn drop(&mut self) {
        // Either may have ended already.
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
        for stream in self.connections.lock().expect("the connections").iter().filter_map(Weak::upgrade) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Shared {
    fn serve(&self, stream: impl Read + Write) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                if stream.read_line(&mut head)? == 0 {
                    return Ok(());
                }
            }
            let (path, mut status) = (head.split(' ').nth(1).unwrap_or_default(), 200);
            if path == "/health" {
                status = self.health.load(Ordering::Relaxed);
                self.last_check.lock().expect("the last check").clone_from(&head);
            } else if path.starts_with("/slow") {
                thread::sleep(SLOW);
            }
            let body = format!("{}\n{head}", self.name);
            let answer =
                format!("HTTP/1.1 {status} Whatever\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            stream.get_mut().write_all(answer.as_bytes())?;
            stream.get_mut().flush()?;
        }
    }
}
