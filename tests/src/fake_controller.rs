//! A fake controller: a test plays the controller's end of the channel to real agents.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::Value;

use crate::{Namespace, TIMEOUT};

/// A listener for agents' connections.
pub struct FakeController {
    listener: TcpListener,
    config: Arc<ServerConfig>,
}

/// One agent's connection.
pub struct AgentConnection {
    stream: BufReader<StreamOwned<ServerConnection, TcpStream>>,
    pub hello: Value,
}

impl FakeController {
    /// Listens at `address`, with the certificate of the controller whose directory is `pki`.
    pub fn listen(namespace: &Namespace, address: &str, pki: &Path) -> Self {
        let chain = vec![CertificateDer::from_pem_file(pki.join("cert.pem")).expect("a certificate")];
        let key = PrivateKeyDer::from_pem_file(pki.join("key.pem")).expect("a key");
        let config =
            ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().expect("a version").with_no_client_auth();
        let listener = namespace.enter(|| TcpListener::bind(address)).expect("a free port");
        // Its connections inherit this.
        socket2::SockRef::from(&listener).set_read_timeout(Some(TIMEOUT)).expect("a timeout");
        Self { listener, config: Arc::new(config.with_single_cert(chain, key).expect("a pair")) }
    }

    /// Waits for an agent to connect and say hello.
    pub fn accept(&self) -> AgentConnection {
        let connection = ServerConnection::new(self.config.clone()).expect("TLS");
        let socket = self.listener.accept().expect("an agent dials").0;
        let mut caller = AgentConnection {
            stream: BufReader::new(StreamOwned::new(connection, socket)),
            hello: Value::Null,
        };
        caller.hello = caller.hear("hello").expect("a hello");
        caller
    }
}

impl AgentConnection {
    /// Sends each of these as a line.
    pub fn say(&mut self, lines: &[impl std::fmt::Display]) -> io::Result<()> {
        self.send(lines.iter().map(|line| format!("{line}\n")).collect::<String>().as_bytes())
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    /// Waits for the next message of this type. Gives `None` if the agent closes the connection first.
    pub fn hear(&mut self, awaited: &str) -> Option<Value> {
        let lines = (&mut self.stream).lines().map_while(Result::ok);
        lines
            .map(|line| serde_json::from_str::<Value>(&line).expect("a message"))
            .find(|it| it["type"] == awaited)
    }
}
