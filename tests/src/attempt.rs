//! Traffic that is sent without waiting for its answer, for tests in which no answer should come.
//!
//! A test first waits for proof that the packet has met its fate, and then asks the [`Attempt`] what came back. The
//! proof is a [`DropCounter`](crate::DropCounter) or, where nothing counts the drop, a later packet on the same path.

use std::cell::Cell;
use std::io::{ErrorKind, Read};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use crate::Namespace;

/// A TCP SYN, a UDP datagram or a ping that has been sent. Dropping it ends any retransmission.
pub struct Attempt {
    socket: Socket,
    kind: Kind,
    reply: Cell<Option<Reply>>,
}

enum Kind {
    Connection,
    Datagram,
    /// It holds the type of the echo reply, and the identifier and sequence number of the request.
    Ping(u8, [u8; 4]),
}

#[derive(Clone, Copy, PartialEq)]
enum Reply {
    /// The destination has answered, if only to say that the port is closed.
    Answer,
    /// Something on the way has sent an ICMP error.
    Error,
}

impl Reply {
    fn of_error(kind: ErrorKind) -> Self {
        if kind == ErrorKind::ConnectionRefused { Self::Answer } else { Self::Error }
    }
}

impl Attempt {
    fn new(socket: Socket, kind: Kind) -> Self {
        socket.set_nonblocking(true).expect("a socket");
        Self { socket, kind, reply: Cell::new(None) }
    }

    /// Sends a SYN from a TCP socket that the caller has prepared.
    pub fn connect(socket: Socket, address: SocketAddr) -> Self {
        let attempt = Self::new(socket, Kind::Connection);
        if let Err(error) = attempt.socket.connect(&address.into()) {
            assert_eq!(error.raw_os_error(), Some(nix::libc::EINPROGRESS), "to {address}: {error}");
        }
        attempt
    }

    /// Whether the destination has answered so far.
    pub fn is_answered(&self) -> bool {
        self.reply() == Some(Reply::Answer)
    }

    /// Whether nothing has come back so far, not even an ICMP error.
    pub fn is_silent(&self) -> bool {
        self.reply().is_none()
    }

    fn reply(&self) -> Option<Reply> {
        let mut packet = [0; 128];
        while self.reply.get() != Some(Reply::Answer) {
            let reply = match ((&self.socket).read(&mut packet), &self.kind) {
                (_, Kind::Connection) if self.socket.peer_addr().is_ok() => Reply::Answer,
                (Err(error), _) if error.kind() == ErrorKind::WouldBlock => break,
                (Err(error), _) => Reply::of_error(error.kind()),
                // A connection that has failed reads as closed from then on.
                (Ok(_), Kind::Connection) => break,
                (Ok(_), Kind::Datagram) => Reply::Answer,
                (Ok(_), Kind::Ping(reply_type, identity)) => {
                    // A raw socket gets all ICMP from its peer, and in IPv4 the IP header too.
                    let icmp = if packet[0] == 0x45 { &packet[20..] } else { &packet[..] };
                    if icmp[0] != *reply_type || icmp[4..8] != *identity {
                        continue;
                    }
                    Reply::Answer
                }
            };
            self.reply.set(Some(reply));
        }
        self.reply.get()
    }
}

/// An address, which in IPv6 may end in `%INTERFACE`. It is resolved in the calling thread's namespace.
fn scoped(address: &str) -> SocketAddr {
    match address.split_once('%') {
        Some((address, interface)) => {
            let index = nix::net::if_::if_nametoindex(interface).expect("an interface");
            SocketAddrV6::new(address.parse().expect("an IPv6 address"), 0, 0, index).into()
        }
        None => SocketAddr::new(address.parse::<IpAddr>().expect("an address"), 0),
    }
}

impl Namespace {
    /// Sends a TCP SYN to `address`, which has a port.
    pub fn attempt_connection(&self, address: &str) -> Attempt {
        let address = address.parse().expect("an address and a port");
        let socket = self.enter(|| Socket::new(Domain::for_address(address), Type::STREAM, None));
        Attempt::connect(socket.expect("a socket"), address)
    }

    /// Sends one UDP datagram to `address`, which has a port.
    pub fn attempt_datagram(&self, address: &str, payload: &[u8]) -> Attempt {
        let socket = self.udp(address);
        socket.send(payload).expect("a datagram is sent");
        Attempt::new(socket.into(), Kind::Datagram)
    }

    /// Sends one ping. `arguments` are the address, after ping's own `-I SOURCE` or `-s SIZE` if there is one.
    pub fn attempt_ping(&self, arguments: &str) -> Attempt {
        let (source, size, address) = match arguments.split(' ').collect::<Vec<_>>()[..] {
            [address] => (None, 56, address),
            ["-I", source, address] => (Some(source), 56, address),
            ["-s", size, address] => (None, size.parse().expect("a size"), address),
            _ => panic!("{arguments:?} are not the arguments of a ping"),
        };
        let (protocol, request_type, reply_type) =
            if address.contains(':') { (Protocol::ICMPV6, 128, 129) } else { (Protocol::ICMPV4, 8, 0) };
        let socket = self.enter(|| {
            let socket = Socket::new(Domain::for_address(scoped(address)), Type::RAW, Some(protocol))?;
            source.map_or(Ok(()), |source| socket.bind(&scoped(source).into()))?;
            socket.connect(&scoped(address).into()).map(|()| socket)
        });
        let socket = socket.unwrap_or_else(|error| panic!("{} to {address}: {error}", self.name));
        // Without this option, the kernel keeps some ICMP errors to itself.
        match protocol {
            Protocol::ICMPV6 => setsockopt(&socket, sockopt::Ipv6RecvErr, &true),
            _ => setsockopt(&socket, sockopt::Ipv4RecvErr, &true),
        }
        .expect("a raw socket");
        let (id, sequence) = (fastrand::u16(..0x8000), fastrand::u16(..0x4000));
        // The payload is zeros, so these words are all that the checksum covers. In IPv6 the kernel replaces it.
        let checksum = !(0x0800 + id + sequence);
        let header = [[request_type, 0], checksum.to_be_bytes(), id.to_be_bytes(), sequence.to_be_bytes()];
        let header = header.as_flattened();
        // A link that drops the packet at once makes the call fail.
        let _ = socket.send(&[header, &vec![0; size]].concat());
        Attempt::new(socket, Kind::Ping(reply_type, header[4..].try_into().expect("four bytes")))
    }
}
