//! Sends real packets to the other nodes: pings that find the path MTU, and ARP requests that test the VXLAN tunnel.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type};
use nix::libc;
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use southd_kernel::{TUNNEL_NAME, VXLAN_PORT};

use crate::control::reports::underlay::Peer;
use crate::diagnosis::trace::frames::arp_request;

/// How many times a probe is sent. Each attempt waits `TIMEOUT` for replies.
const ATTEMPTS: usize = 2;
const TIMEOUT: Duration = Duration::from_millis(300);
/// The size of the receive buffer, which must hold the replies of all peers at once.
const BUFFER_BYTES: usize = 8 << 20;

/// Sends a probe to each peer in `wanted`, and again to those that have not replied. Returns those that replied.
/// `identify` says which peer a packet is from.
fn poll(
    mut listener: &Socket,
    wanted: &BTreeSet<u16>,
    send: impl Fn(u16),
    identify: impl Fn(&[u8]) -> Option<u16>,
) -> io::Result<BTreeSet<u16>> {
    let (mut heard, mut packet) = (BTreeSet::new(), [0; 128]);
    listener.set_read_timeout(Some(TIMEOUT / 10))?;
    for _ in 0..ATTEMPTS {
        wanted.difference(&heard).for_each(|number| send(*number));
        let sent = Instant::now();
        while heard != *wanted && sent.elapsed() < TIMEOUT {
            let length = listener.read(&mut packet).unwrap_or(0);
            heard.extend(identify(&packet[..length]).filter(|number| wanted.contains(number)));
        }
    }
    Ok(heard)
}

/// Opens a raw ICMP socket that sets DF, and ignores the path MTU that the kernel has learned.
fn echo_socket(source: IpAddr) -> io::Result<Socket> {
    let (socket, level, option) = match source {
        IpAddr::V4(_) => (
            Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?,
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
        ),
        IpAddr::V6(_) => (
            Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))?,
            libc::IPPROTO_IPV6,
            libc::IPV6_MTU_DISCOVER,
        ),
    };
    let mode: libc::c_int = libc::IP_PMTUDISC_PROBE;
    // SAFETY: both options take an int, and have the same number for this mode.
    if unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const mode).cast(), size_of_val(&mode) as _)
    } != 0
    {
        return Err(io::Error::last_os_error());
    }
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &BUFFER_BYTES)?;
    socket.bind(&SocketAddr::new(source, 0).into())?;
    Ok(socket)
}

/// Pings each peer in `sizes` with a packet of its size, and returns those that answer.
fn ping(socket: &Socket, peers: &[IpAddr], sizes: &BTreeMap<u16, u32>) -> io::Result<BTreeSet<u16>> {
    const ECHO_REQUEST_6: u8 = 128;
    let (id, is_ipv4) = (fastrand::u16(..), peers.iter().all(IpAddr::is_ipv4));
    let send = |seq: u16| {
        let payload = vec![0; (sizes[&seq] as usize).saturating_sub(if is_ipv4 { 28 } else { 48 })];
        let header =
            Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(IcmpEchoHeader { id, seq }), &payload);
        let mut packet = [&header.to_bytes(), &payload[..]].concat();
        if !is_ipv4 {
            // The kernel writes that checksum.
            packet[..4].copy_from_slice(&[ECHO_REQUEST_6, 0, 0, 0]);
        }
        // One that cannot be sent is not answered.
        let _ = socket.send_to_with_flags(
            &packet,
            &SocketAddr::new(peers[usize::from(seq)], 0).into(),
            libc::MSG_DONTWAIT,
        );
    };
    let identify = |packet: &[u8]| {
        let (at, reply) =
            if is_ipv4 { (usize::from(packet.first()? & 0xf) * 4, 0) } else { (0, ECHO_REQUEST_6 + 1) };
        let &[kind, _, _, _, id_high, id_low, high, low] = packet.get(at..)?.first_chunk()?;
        (kind == reply && [id_high, id_low] == id.to_be_bytes()).then_some(u16::from_be_bytes([high, low]))
    };
    poll(socket, &sizes.keys().copied().collect(), send, identify)
}

/// For each peer, the largest IP packet up to `most` that goes there and back, or `None` if none does.
pub(super) fn path_mtus(source: IpAddr, peers: &[IpAddr], most: u32) -> io::Result<Vec<Option<u32>>> {
    const SMALL: u32 = 68;
    let socket = echo_socket(source)?;
    let answering = ping(&socket, peers, &(0..peers.len() as u16).map(|peer| (peer, SMALL)).collect())?;
    // The largest size that has passed, and the smallest that has not.
    let mut bounds: BTreeMap<_, _> = answering.into_iter().map(|peer| (peer, (SMALL, most + 1))).collect();
    loop {
        let open = bounds.iter().filter(|(_, (good, bad))| good + 1 < *bad);
        let next = |&(good, bad): &(u32, u32)| if bad > most { most } else { good.midpoint(bad) };
        let sizes: BTreeMap<_, _> = open.map(|(peer, bounds)| (*peer, next(bounds))).collect();
        if sizes.is_empty() {
            return Ok((0..peers.len() as u16).map(|peer| Some(bounds.get(&peer)?.0)).collect());
        }
        let passed = ping(&socket, peers, &sizes)?;
        for (peer, size) in sizes {
            bounds
                .entry(peer)
                .and_modify(|(good, bad)| *(if passed.contains(&peer) { good } else { bad }) = size);
        }
    }
}

/// Opens a packet socket that receives the ARP coming out of the tunnel, before the switch takes it.
fn tunnel_listener() -> io::Result<Socket> {
    const LOAD_HALF: u16 = 0x28;
    const JUMP_IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    let mut links = nix::ifaddrs::getifaddrs()?.filter(|it| it.interface_name == TUNNEL_NAME);
    let link = links.find_map(|it| it.address?.as_link_addr().copied()).ok_or(io::ErrorKind::NotFound)?;
    let socket =
        Socket::new(Domain::PACKET, Type::RAW, Some(i32::from((libc::ETH_P_ALL as u16).to_be()).into()))?;
    socket.attach_filter(&[
        SockFilter::new(LOAD_HALF, 0, 0, 12),
        SockFilter::new(JUMP_IF_EQUAL, 0, 1, libc::ETH_P_ARP as u32),
        SockFilter::new(RETURN, 0, 0, u32::MAX),
        SockFilter::new(RETURN, 0, 0, 0),
    ])?;
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &BUFFER_BYTES)?;
    nix::sys::socket::bind(socket.as_raw_fd(), &link)?;
    Ok(socket)
}

/// Returns for each peer whether it answers ARP for one of its VMs through the tunnel. No guest sees the request.
pub(super) fn tunnels(source: IpAddr, peers: &[&Peer]) -> io::Result<Vec<bool>> {
    const HAS_VNI: [u8; 4] = [8, 0, 0, 0];
    let (listener, sender) = (tunnel_listener()?, UdpSocket::bind((source, 0))?);
    let asker = [2, fastrand::u8(..), fastrand::u8(..), fastrand::u8(..)];
    let send = |number: u16| {
        let (peer, [a, b, c, d], [e, f]) = (peers[usize::from(number)], asker, number.to_be_bytes());
        for (vni, arp_target) in &peer.arp_targets {
            let frame = arp_request([a, b, c, d, e, f], Ipv4Addr::UNSPECIFIED, *arp_target);
            // One that cannot be sent is not answered.
            let _ = sender.send_to(
                &[&HAS_VNI, &(vni << 8).to_be_bytes(), &frame[..]].concat(),
                (peer.address, VXLAN_PORT),
            );
        }
    };
    let identify = |frame: &[u8]| Some(u16::from_be_bytes(*frame.strip_prefix(&asker)?.first_chunk()?));
    let numbers = 0..peers.len() as u16;
    let heard = poll(&listener, &numbers.clone().collect(), send, identify)?;
    Ok(numbers.map(|number| heard.contains(&number)).collect())
}
