//! Builds the Ethernet frames that a trace runs, and parses those that come out.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use etherparse::{
    ArpHardwareId, ArpOperation, ArpPacket, EtherType, NetSlice, PacketBuilder, SlicedPacket, TransportSlice,
};
use southd_protocol::diagnosis::{End, Packet, Protocol, protocol_name};

use crate::Error;

const TTL: u8 = 64;
/// The source ports of made-up packets. They lie above Linux's ephemeral range, so they match no real connection.
const SOURCE_PORTS: std::ops::RangeInclusive<u16> = 61_000..=u16::MAX;
/// The largest packet that can be traced. A BPF test run takes one page at most, including its headroom.
const LARGEST: u16 = 3400;
pub(super) const BROADCAST: [u8; 6] = [0xff; 6];

/// A packet's 5-tuple. An ICMP echo has its identifier in place of both ports.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Tuple {
    pub protocol: u8,
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Tuple {
    pub fn of(frame: &[u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let (source, destination): (IpAddr, IpAddr) = match packet.net? {
            NetSlice::Ipv4(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
            NetSlice::Ipv6(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
            _ => return None,
        };
        let echo = |[high, low, ..]: [u8; 4]| (Protocol::Icmp, [u16::from_be_bytes([high, low]); 2]);
        let (protocol, [from, to]) = match packet.transport? {
            TransportSlice::Tcp(tcp) => (Protocol::Tcp, [tcp.source_port(), tcp.destination_port()]),
            TransportSlice::Udp(udp) => (Protocol::Udp, [udp.source_port(), udp.destination_port()]),
            TransportSlice::Icmpv4(icmp) => echo(icmp.bytes5to8()),
            TransportSlice::Icmpv6(icmp) => echo(icmp.bytes5to8()),
            _ => return None,
        };
        let protocol = protocol.number(source.is_ipv6());
        Some(Self { protocol, source: (source, from).into(), destination: (destination, to).into() })
    }

    /// The source and the destination, as people write them.
    pub fn ends(&self) -> [End; 2] {
        [self.source, self.destination].map(|end| shown(self.protocol, end))
    }

    pub fn addresses(&self) -> [IpAddr; 2] {
        [self.source.ip(), self.destination.ip()]
    }
}

/// An endpoint as it is printed: with its port only for TCP and UDP.
pub fn shown(protocol: u8, end: SocketAddr) -> End {
    let has_ports = [Protocol::Tcp, Protocol::Udp].iter().any(|it| it.number(false) == protocol);
    End { port: End::from(end).port.filter(|_| has_ports), address: end.ip() }
}

impl Display for Tuple {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [source, destination] = self.ends();
        write!(f, "{} {source} > {destination}", protocol_name(self.protocol))
    }
}

/// Builds the frame for `packet` from the address `source`, with its MACs still zero. The packet must not be
/// fragmented.
pub(super) fn build(packet: &Packet, source: IpAddr) -> Result<(Vec<u8>, Tuple), Error> {
    let from = packet.from.and_then(|end| end.port).map_or_else(|| fastrand::u16(SOURCE_PORTS), u16::from);
    let to = match (packet.protocol, packet.to.port) {
        (Protocol::Icmp, None) => 0,
        (Protocol::Icmp, Some(_)) => return Err(Error::Usage("ICMP has no ports".into())),
        (_, port) => {
            port.ok_or_else(|| Error::Usage("TCP and UDP need a port: --to ADDRESS:PORT".into()))?.get()
        }
    };
    let ethernet = PacketBuilder::ethernet2([0; 6], [0; 6]);
    let (ip, header) = match (source, packet.to.address) {
        (IpAddr::V4(from), IpAddr::V4(to)) => (ethernet.ipv4(from.octets(), to.octets(), TTL), 20),
        (IpAddr::V6(from), IpAddr::V6(to)) => (ethernet.ipv6(from.octets(), to.octets(), TTL), 40),
        _ => {
            return Err(Error::Usage(format!(
                "{source} and {} are of different families",
                packet.to.address
            )));
        }
    };
    let least = header + if packet.protocol == Protocol::Tcp { 20 } else { 8 };
    let length = packet.size.unwrap_or(least).checked_sub(least).filter(|_| packet.size <= Some(LARGEST));
    let payload = vec![
        0;
        length
            .ok_or_else(|| Error::Usage(format!(
                "the size of this packet must be from {least} to {LARGEST}"
            )))?
            .into()
    ];
    let mut frame = Vec::new();
    match packet.protocol {
        Protocol::Tcp => ip.tcp(from, to, fastrand::u32(..), u16::MAX).syn().write(&mut frame, &payload),
        Protocol::Udp => ip.udp(from, to).write(&mut frame, &payload),
        Protocol::Icmp if source.is_ipv4() => ip.icmpv4_echo_request(from, 1).write(&mut frame, &payload),
        Protocol::Icmp => ip.icmpv6_echo_request(from, 1).write(&mut frame, &payload),
    }
    .map_err(|error| Error::Usage(format!("cannot make that packet: {error}")))?;
    let tuple = Tuple::of(&frame).ok_or_else(|| Error::Usage("cannot make that packet".into()))?;
    Ok((frame, tuple))
}

pub(super) fn set_macs(frame: &mut [u8], source: [u8; 6], destination: [u8; 6]) {
    frame.iter_mut().zip(destination.into_iter().chain(source)).for_each(|(byte, new)| *byte = new);
}

/// The frame's destination MAC and source MAC, in that order.
pub(super) fn macs(frame: &[u8]) -> [[u8; 6]; 2] {
    [0, 6].map(|at| frame.get(at..at + 6).and_then(|mac| mac.try_into().ok()).unwrap_or_default())
}

pub fn arp_request(mac: [u8; 6], from: Ipv4Addr, target: Ipv4Addr) -> Vec<u8> {
    let (kind, request) = (ArpHardwareId::ETHERNET, ArpOperation::REQUEST);
    let arp = ArpPacket::new(kind, EtherType::IPV4, request, &mac, &from.octets(), &[0; 6], &target.octets());
    let mut frame = Vec::new();
    let arp = PacketBuilder::ethernet2(mac, BROADCAST).arp(arp.expect("the lengths agree"));
    arp.write(&mut frame).expect("a vector takes all");
    frame
}

/// The ARP request or neighbour solicitation that the sender's guest would send for the destination.
pub(super) fn neighbour_request(mac: [u8; 6], tuple: &Tuple) -> Vec<u8> {
    const NEIGHBOUR_SOLICITATION: u8 = 135;
    let as_ipv6 = |address| if let IpAddr::V6(it) = address { it } else { Ipv6Addr::UNSPECIFIED };
    if let [IpAddr::V4(from), IpAddr::V4(target)] = tuple.addresses() {
        return arp_request(mac, from, target);
    }
    let ([from, target], mut frame) = (tuple.addresses().map(|it| as_ipv6(it).octets()), Vec::new());
    let ip = PacketBuilder::ethernet2(mac, BROADCAST).ipv6(from, target, u8::MAX);
    ip.icmpv6_raw(NEIGHBOUR_SOLICITATION, 0, [0; 4]).write(&mut frame, &target).expect("a vector takes all");
    frame
}

pub(super) fn encode(frame: &[u8]) -> String {
    BASE64.encode(frame)
}

pub(super) fn decode(text: &str) -> Result<(Vec<u8>, Tuple), Error> {
    let read = BASE64.decode(text).ok().and_then(|frame| Tuple::of(&frame).map(|tuple| (frame, tuple)));
    read.ok_or_else(|| Error::Usage("the frame is not TCP, UDP or ICMP in base64".into()))
}
