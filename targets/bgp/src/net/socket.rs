//! The ports of BGP and BFD, and the options that all their sockets have.

use std::io;
use std::net::IpAddr;

use socket2::{Domain, Socket, Type};

pub const BGP_PORT: u16 = 179;
pub const BFD_PORT: u16 = 3784;
/// The TTL of all packets. BFD requires 255 (RFC 5881), and so does a BGP peer that uses TTL security (RFC
/// 5082).
pub const TTL: u8 = 255;
/// DSCP CS6, for network control.
const TRAFFIC_CLASS: u32 = 0xc0;

/// Opens a non-blocking socket of the family of `address`.
pub fn open(address: IpAddr, kind: Type) -> io::Result<Socket> {
    let socket =
        Socket::new(if address.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 }, kind.nonblocking(), None)?;
    if address.is_ipv4() {
        socket.set_ttl_v4(TTL.into())?;
        socket.set_tos_v4(TRAFFIC_CLASS)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_unicast_hops_v6(TTL.into())?;
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
    }
    if kind == Type::STREAM {
        socket.set_tcp_nodelay(true)?;
    }
    Ok(socket)
}
