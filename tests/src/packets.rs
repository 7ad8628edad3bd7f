//! Describes a packet, and builds its bytes with right checksums. The expected output is built the same way as the
//! input, so each comparison checks the checksums too.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    IcmpEchoHeader, Icmpv4Type, Icmpv6Type, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder,
};

pub type Mac = [u8; 6];

pub const ETHERNET: usize = 14;
pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

#[derive(Clone, Debug, PartialEq)]
pub enum Transport {
    Udp,
    Tcp {
        flags: u8,
        sequence: u32,
        acknowledgement: u32,
    },
    /// Its identifier is the source port of a request, and the destination port of a reply.
    Echo {
        is_reply: bool,
    },
    /// Any ICMP message: its type, its code and the rest of its header.
    Icmp(u8, u8, u32),
    Other(u8),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    pub from_mac: Mac,
    pub to_mac: Mac,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub ttl: u8,
    pub tos: u8,
    /// IPv4 options. An IPv6 packet has none.
    pub options: Vec<u8>,
    pub transport: Transport,
    pub payload: Vec<u8>,
}

impl Packet {
    pub fn udp((from_mac, from): (Mac, SocketAddr), (to_mac, to): (Mac, SocketAddr)) -> Self {
        let (options, payload) = (Vec::new(), b"data".into());
        Self { from_mac, to_mac, from, to, ttl: 64, tos: 0, options, transport: Transport::Udp, payload }
    }

    pub fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut changed = self.clone();
        change(&mut changed);
        changed
    }

    pub fn tcp(&self, flags: u8, sequence: u32, acknowledgement: u32) -> Self {
        self.with(|it| {
            (it.transport, it.payload) = (Transport::Tcp { flags, sequence, acknowledgement }, Vec::new())
        })
    }

    pub fn echo(&self, is_reply: bool) -> Self {
        self.with(|it| it.transport = Transport::Echo { is_reply })
    }

    pub fn carrying(&self, bytes: usize) -> Self {
        self.with(|it| it.payload = vec![7; bytes])
    }

    pub fn macs(&self, from: Mac, to: Mac) -> Self {
        self.with(|it| (it.from_mac, it.to_mac) = (from, to))
    }

    pub fn source(&self, from: SocketAddr) -> Self {
        self.with(|it| it.from = from)
    }

    pub fn destination(&self, to: SocketAddr) -> Self {
        self.with(|it| it.to = to)
    }

    /// The packet after a router has passed it on.
    pub fn routed(&self, from: Mac, to: Mac) -> Self {
        self.macs(from, to).with(|it| it.ttl -= 1)
    }

    pub fn reversed(&self) -> Self {
        Self {
            from_mac: self.to_mac,
            to_mac: self.from_mac,
            from: self.to,
            to: self.from,
            ttl: 64,
            ..self.clone()
        }
    }

    /// An ICMP error about this packet, from `sender`. Its type and code are those for IPv4, then for IPv6.
    pub fn error(&self, sender: (Mac, IpAddr), kinds: [(u8, u8); 2], rest: u32) -> Self {
        let ((kind, code), quote) = (kinds[usize::from(self.to.is_ipv6())], self.bytes().split_off(ETHERNET));
        let error = Self::udp((sender.0, (sender.1, 0).into()), (self.from_mac, self.from));
        let payload = quote[..(quote.len() & !3).min(512)].into();
        Self { transport: Transport::Icmp(kind, code, rest), payload, ..error }
    }

    fn header(&self) -> IpHeaders {
        let (dscp, ecn) = ((self.tos >> 2).try_into().unwrap(), (self.tos & 3).try_into().unwrap());
        match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let plain = Ipv4Header::new(0, self.ttl, IpNumber(0), from.octets(), to.octets()).unwrap();
                let options = self.options.as_slice().try_into().unwrap();
                IpHeaders::Ipv4(Ipv4Header { dscp, ecn, options, ..plain }, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let (source, destination, hop_limit) = (from.octets(), to.octets(), self.ttl);
                let header = Ipv6Header {
                    source,
                    destination,
                    hop_limit,
                    traffic_class: self.tos,
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("{self:?} has two families"),
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let ip = PacketBuilder::ethernet2(self.from_mac, self.to_mac).ip(self.header());
        let (mut frame, payload, ports) = (Vec::new(), &self.payload, (self.from.port(), self.to.port()));
        let written = match (&self.transport, self.to.is_ipv4()) {
            (Transport::Udp, _) => ip.udp(ports.0, ports.1).write(&mut frame, payload),
            (&Transport::Tcp { flags, sequence, acknowledgement }, _) => {
                let mut tcp = etherparse::TcpHeader::new(ports.0, ports.1, sequence, 60_000);
                [tcp.fin, tcp.syn, tcp.rst, tcp.ack] = [FIN, SYN, RST, ACK].map(|flag| flags & flag != 0);
                tcp.acknowledgment_number = acknowledgement;
                ip.tcp_header(tcp).write(&mut frame, payload)
            }
            (&Transport::Echo { is_reply }, ipv4) => {
                let echo = IcmpEchoHeader { id: if is_reply { ports.1 } else { ports.0 }, seq: 1 };
                match (ipv4, is_reply) {
                    (true, false) => ip.icmpv4(Icmpv4Type::EchoRequest(echo)).write(&mut frame, payload),
                    (true, true) => ip.icmpv4(Icmpv4Type::EchoReply(echo)).write(&mut frame, payload),
                    (false, false) => ip.icmpv6(Icmpv6Type::EchoRequest(echo)).write(&mut frame, payload),
                    (false, true) => ip.icmpv6(Icmpv6Type::EchoReply(echo)).write(&mut frame, payload),
                }
            }
            (&Transport::Icmp(kind, code, rest), true) => {
                ip.icmpv4_raw(kind, code, rest.to_be_bytes()).write(&mut frame, payload)
            }
            (&Transport::Icmp(kind, code, rest), false) => {
                ip.icmpv6_raw(kind, code, rest.to_be_bytes()).write(&mut frame, payload)
            }
            (&Transport::Other(protocol), _) => ip.write(&mut frame, IpNumber(protocol), payload),
        };
        written.unwrap();
        frame
    }

    /// The first and the last fragment. The first has 16 bytes after its IP headers.
    pub fn fragments(&self, id: u16) -> [Vec<u8>; 2] {
        let (whole, ipv4) = (self.bytes(), self.to.is_ipv4());
        let (protocol, header) = if ipv4 { (whole[ETHERNET + 9], 20) } else { (whole[ETHERNET + 6], 40) };
        let (first, last) = whole[ETHERNET + header..].split_at(16);
        [(first, 0u16), (last, 16)].map(|(body, offset)| {
            let more = u16::from(offset == 0);
            let mut ip = self.header();
            let (next, extension) = match &mut ip {
                IpHeaders::Ipv4(header, _) => {
                    (header.identification, header.dont_fragment, header.more_fragments) =
                        (id, false, more != 0);
                    header.fragment_offset = (offset / 8).try_into().unwrap();
                    (protocol, Vec::new())
                }
                _ => (44, [u16::from(protocol) << 8, offset | more, 0, id].map(u16::to_be_bytes).concat()),
            };
            let (mut frame, ethernet) = (Vec::new(), PacketBuilder::ethernet2(self.from_mac, self.to_mac));
            ethernet.ip(ip).write(&mut frame, IpNumber(protocol), &[&extension, body].concat()).unwrap();
            if !ipv4 {
                frame[ETHERNET + 6] = next;
            }
            frame
        })
    }
}

impl From<Packet> for Vec<u8> {
    fn from(packet: Packet) -> Self {
        packet.bytes()
    }
}

impl From<&Packet> for Vec<u8> {
    fn from(packet: &Packet) -> Self {
        packet.bytes()
    }
}

/// An ARP message. Each party is a MAC and an IPv4 address.
pub fn arp(is_reply: bool, to_mac: Mac, sender: (Mac, IpAddr), target: (Mac, IpAddr)) -> Vec<u8> {
    let party = |(mac, ip): (Mac, IpAddr)| [&mac, &octets(ip)[..]].concat();
    let header = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1 + u8::from(is_reply)];
    [&to_mac, &sender.0, &header[..], &party(sender), &party(target)].concat()
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn tagged(frame: &[u8], tag: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &tag.to_be_bytes(), &frame[12..]].concat()
}
