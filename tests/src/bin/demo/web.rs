//! The back ends' web server, which says who it is and whom it sees, and a client for it.
//!
//! The server is a process, so that it can be killed, and so that it outlives a demo that is kept.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use southd_lab::{Namespace, Process, TIMEOUT, Vm};

/// With this and a name, the demo's binary is the server.
pub const FLAG: &str = "--serve";

pub fn start(vm: &Vm) -> Process {
    let mut server = vm.command(std::env::current_exe().expect("the path of this program"));
    vm.spawn(server.args([FLAG, &vm.port]), &format!("{}.log", vm.port))
}

pub fn serve(name: &str) {
    let listener = TcpListener::bind("0.0.0.0:8080").expect("a free port");
    std::thread::scope(|scope| {
        for stream in listener.incoming().flatten() {
            scope.spawn(move || answer(name, &stream));
        }
    });
}

fn answer(name: &str, mut stream: &TcpStream) -> io::Result<()> {
    let body = format!("{name} sees {}\n", stream.peer_addr()?);
    let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    for line in BufReader::new(stream).lines() {
        if line?.is_empty() {
            stream.write_all(response.as_bytes())?;
        }
    }
    Ok(())
}

/// A connection that stays open between requests.
pub struct Visit(TcpStream);

#[derive(PartialEq)]
pub struct Page {
    pub server: String,
    pub client: SocketAddr,
}

impl Visit {
    pub fn open(client: &Namespace, vip: &str) -> io::Result<Self> {
        let stream = client.try_connect(&format!("{vip}:80"), TIMEOUT)?.0;
        stream.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self(stream))
    }

    pub fn own_address(&self) -> SocketAddr {
        self.0.local_addr().expect("an address")
    }

    pub fn get(&self) -> Option<Page> {
        (&self.0).write_all(b"GET / HTTP/1.1\r\nHost: demo\r\n\r\n").ok()?;
        let lines = BufReader::new(&self.0).lines().map_while(Result::ok);
        let body = lines.skip_while(|line| !line.is_empty()).nth(1)?;
        let (server, client) = body.split_once(" sees ")?;
        Some(Page { server: server.into(), client: client.parse().ok()? })
    }
}
