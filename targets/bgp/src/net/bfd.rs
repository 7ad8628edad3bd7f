//! The sockets of single-hop BFD (RFC 5881).

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, ready};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use socket2::{Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::socket::{self, BFD_PORT, TTL};
use crate::family::Family;

const SOURCE_PORTS: std::ops::RangeInclusive<u16> = 49152..=65535;

pub struct BfdReceiver(UdpSocket);

impl BfdReceiver {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = socket::open(address.ip(), Type::DGRAM)?;
        if address.is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        }
        socket.bind(&address.into())?;
        UdpSocket::from_std(socket.into()).map(Self)
    }

    /// Receives a packet, and returns its sender and length. Returns `None` for one whose TTL shows that it
    /// crossed a router.
    pub fn poll(&self, context: &mut Context, buffer: &mut [u8]) -> Poll<Option<(IpAddr, usize)>> {
        let outcome = ready!(self.0.poll_recv_ready(context));
        Poll::Ready(
            outcome.and_then(|()| self.0.try_io(Interest::READABLE, || self.receive(buffer))).ok().flatten(),
        )
    }

    fn receive(&self, buffer: &mut [u8]) -> io::Result<Option<(IpAddr, usize)>> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(i32));
        let message = recvmsg::<SockaddrStorage>(
            self.0.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let is_from_link = message.cmsgs()?.any(|note| match note {
            ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                ttl == i32::from(TTL)
            }
            _ => false,
        });
        let sender = message.address.and_then(|address| {
            let ipv4 = address.as_sockaddr_in().map(|address| address.ip().into());
            ipv4.or(address.as_sockaddr_in6().map(|address| address.ip().into()))
        });
        Ok(sender.filter(|_| is_from_link).map(|sender| (sender, message.bytes)))
    }
}

/// Sends one session's packets, from a source port of its own.
pub struct BfdSender {
    peer: IpAddr,
    source: SocketAddr,
    socket: Option<Socket>,
}

/// A session's final AdminDown packet, which is sent when this is dropped.
pub struct AdminDownOnDrop {
    pub sender: BfdSender,
    pub packet: Vec<u8>,
}

impl Drop for AdminDownOnDrop {
    fn drop(&mut self) {
        // Send it several times, as no later packet makes up for a lost one.
        for _ in 0..3 {
            let _ = self.sender.send(&self.packet);
        }
    }
}

impl BfdSender {
    pub fn new(peer: IpAddr) -> Self {
        let source = SocketAddr::new(Family::of(peer).unspecified(), fastrand::u16(SOURCE_PORTS));
        Self { peer, source, socket: None }
    }

    /// Sets the source address. It must be the one that BGP uses, by which the peer identifies the session.
    pub fn send_from(&mut self, address: IpAddr) {
        if self.source.ip() != address {
            self.source.set_ip(address);
            self.socket = None;
        }
    }

    pub fn send(&mut self, packet: &[u8]) -> io::Result<()> {
        let socket = self.socket.take().map_or_else(|| self.bind(), Ok)?;
        self.socket.insert(socket).send_to(packet, &SocketAddr::new(self.peer, BFD_PORT).into()).map(drop)
    }

    fn bind(&mut self) -> io::Result<Socket> {
        let socket = socket::open(self.peer, Type::DGRAM)?;
        for _ in 0..64 {
            match socket.bind(&self.source.into()) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {
                    self.source.set_port(fastrand::u16(SOURCE_PORTS))
                }
                outcome => return outcome.map(|()| socket),
            }
        }
        Err(ErrorKind::AddrInUse.into())
    }
}
