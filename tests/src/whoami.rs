//! A server that answers with its name and the client's address, and its clients. It shows where a load balancer and
//! NAT have taken a connection.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::thread;
use std::time::Duration;

use crate::{Echo, Namespace, TIMEOUT, receive};

const LENGTH: usize = 160;

/// A whoami server's answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Whoami {
    pub name: String,
    /// The client, as the server sees it.
    pub client: SocketAddr,
    /// The server's own address. For UDP, the one that it is bound to.
    pub server: IpAddr,
}

fn answer(name: &str, client: SocketAddr, server: IpAddr) -> Vec<u8> {
    let client = SocketAddr::new(client.ip().to_canonical(), client.port());
    format!("{:LENGTH$}", format!("{name} {client} {}", server.to_canonical())).into()
}

impl Whoami {
    fn parse(bytes: &[u8]) -> Self {
        let text = String::from_utf8_lossy(bytes);
        let [name, client, server] = text.split_whitespace().collect::<Vec<_>>()[..] else {
            panic!("{text:?} is no whoami answer")
        };
        Self {
            name: name.into(),
            client: client.parse().expect("an address"),
            server: server.parse().expect("an address"),
        }
    }

    /// Asks over a connected UDP socket.
    pub fn over(socket: &UdpSocket, timeout: Duration) -> io::Result<Self> {
        let mut answer = [0; LENGTH];
        socket.set_read_timeout(Some(timeout))?;
        socket.send(b"?")?;
        receive(socket, &mut answer).map(|_| Self::parse(&answer))
    }
}

impl Namespace {
    /// Starts a whoami server. It answers each datagram. A TCP connection gets one answer, and is then echoed.
    pub fn serve_whoami(&self, name: &str, port: u16) {
        let (listener, socket) =
            self.enter(|| (TcpListener::bind(("::", port)), UdpSocket::bind(("::", port))));
        let (listener, socket) = (listener.expect("a free port"), socket.expect("a free port"));
        let (of_tcp, of_udp) = (name.to_owned(), name.to_owned());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Ok((client, own)) =
                    stream.peer_addr().and_then(|client| Ok((client, stream.local_addr()?)))
                else {
                    continue;
                };
                let first = answer(&of_tcp, client, own.ip());
                thread::spawn(move || {
                    stream.set_nodelay(true)?;
                    (&stream).write_all(&first)?;
                    io::copy(&mut &stream, &mut &stream)
                });
            }
        });
        thread::spawn(move || {
            while let Ok(((_, client), own)) =
                socket.recv_from(&mut [0]).and_then(|from| Ok((from, socket.local_addr()?)))
            {
                let _ = socket.send_to(&answer(&of_udp, client, own.ip()), client);
            }
        });
    }

    pub fn try_whoami_tcp(&self, address: &str, timeout: Duration) -> io::Result<(Whoami, Echo)> {
        let (echo, mut answer) = (self.try_connect(address, timeout)?, [0; LENGTH]);
        echo.0.set_read_timeout(Some(TIMEOUT))?;
        (&echo.0).read_exact(&mut answer)?;
        Ok((Whoami::parse(&answer), echo))
    }

    /// Connects to a whoami server by TCP, and gives its answer and the open connection.
    #[track_caller]
    pub fn whoami_tcp(&self, address: &str) -> (Whoami, Echo) {
        self.try_whoami_tcp(address, TIMEOUT)
            .unwrap_or_else(|error| panic!("{} to {address}: {error}", self.name))
    }

    /// Asks a whoami server by one datagram.
    #[track_caller]
    pub fn whoami_udp(&self, address: &str) -> Whoami {
        Whoami::over(&self.udp(address), TIMEOUT)
            .unwrap_or_else(|error| panic!("{} to {address}: {error}", self.name))
    }

    /// Opens this many connections, and gives the names of the servers that answer, sorted and without repeats.
    #[track_caller]
    pub fn responders(&self, address: &str, connections: usize) -> Vec<String> {
        let names: std::collections::BTreeSet<_> =
            (0..connections).map(|_| self.whoami_tcp(address).0.name).collect();
        names.into_iter().collect()
    }
}
