//! Builds the frames that a router sends to the MUX.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::{
    IcmpEchoHeader, Icmpv4Type, Icmpv6Type, IpHeaders, IpNumber, PacketBuilder, PacketBuilderStep, icmpv4,
};

pub const MUX_MAC: [u8; 6] = [2, 0, 0, 0, 1, 1];
pub const TOR_MAC: [u8; 6] = [2, 0, 0, 0, 1, 2];
pub const VIPS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 10)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xf, 0, 0, 0, 0, 0x10)),
];
pub const ETHERNET: usize = 14;

#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub from: SocketAddr,
    pub to: SocketAddr,
}

pub fn ip_header(address: IpAddr) -> usize {
    if address.is_ipv4() { 20 } else { 40 }
}

fn written(
    write: impl FnOnce(&mut Vec<u8>) -> Result<(), etherparse::err::packet::BuildWriteError>,
) -> Vec<u8> {
    let mut frame = Vec::new();
    write(&mut frame).unwrap();
    frame
}

impl Flow {
    /// A flow from the client with this number to a VIP's port.
    pub fn new(client: u16, vip: IpAddr, port: u16) -> Self {
        let from: IpAddr = match vip {
            IpAddr::V4(_) => [198, 18, (client >> 8) as u8, client as u8].into(),
            IpAddr::V6(_) => [0x2001, 0xdb8, 0xc, 0, 0, 0, 0, client].into(),
        };
        Self { from: (from, 40_000).into(), to: (vip, port).into() }
    }

    pub fn with_source_port(self, port: u16) -> Self {
        Self { from: (self.from.ip(), port).into(), ..self }
    }

    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }

    /// The flow's IP header. In IPv4 it has Don't Fragment set.
    fn ip(self) -> PacketBuilderStep<IpHeaders> {
        let ethernet = PacketBuilder::ethernet2(TOR_MAC, MUX_MAC);
        match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 60),
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 60),
            _ => panic!("{self:?} has two families"),
        }
    }

    fn tcp(self) -> PacketBuilderStep<etherparse::TcpHeader> {
        self.ip().tcp(self.from.port(), self.to.port(), 1, 1000)
    }

    pub fn syn(self) -> Vec<u8> {
        written(|out| self.tcp().syn().write(out, &[]))
    }

    pub fn ack(self) -> Vec<u8> {
        written(|out| self.tcp().ack(1).write(out, b"data"))
    }

    pub fn fin(self) -> Vec<u8> {
        written(|out| self.tcp().ack(1).fin().write(out, &[]))
    }

    pub fn rst(self) -> Vec<u8> {
        written(|out| self.tcp().rst().write(out, &[]))
    }

    pub fn udp(self) -> Vec<u8> {
        self.udp_of(101)
    }

    /// A datagram whose IP packet has this length.
    pub fn udp_of(self, length: usize) -> Vec<u8> {
        let payload = vec![7; length - ip_header(self.to.ip()) - 8];
        written(|out| self.ip().udp(self.from.port(), self.to.port()).write(out, &payload))
    }

    /// The first and the last fragment of a UDP datagram.
    pub fn fragments(self, id: u16) -> [Vec<u8>; 2] {
        let header = ip_header(self.to.ip());
        let whole = self.udp_of(header + 128);
        [0, 64].map(|offset: u16| {
            let (body, more) =
                (&whole[ETHERNET + header + usize::from(offset)..][..64], u16::from(offset == 0));
            if self.to.is_ipv4() {
                let mut frame = written(|out| self.ip().write(out, IpNumber::UDP, body));
                let fields = [id, (more << 13) | (offset / 8)].map(u16::to_be_bytes);
                frame[ETHERNET + 4..][..4].copy_from_slice(fields.as_flattened());
                frame
            } else {
                let fields = [17 << 8, offset | more, 0, id].map(u16::to_be_bytes);
                let body = [fields.as_flattened(), body].concat();
                let mut frame = written(|out| self.ip().write(out, IpNumber::UDP, &body));
                frame[ETHERNET + 6] = IpNumber::IPV6_FRAGMENTATION_HEADER.0;
                frame
            }
        })
    }

    /// An echo request or reply, whose identifier is `id`.
    pub fn echo(self, id: u16, is_reply: bool) -> Vec<u8> {
        let header = IcmpEchoHeader { id, seq: 1 };
        written(|out| match (self.to.is_ipv4(), is_reply) {
            (true, false) => self.ip().icmpv4(Icmpv4Type::EchoRequest(header)).write(out, &[]),
            (true, true) => self.ip().icmpv4(Icmpv4Type::EchoReply(header)).write(out, &[]),
            (false, false) => self.ip().icmpv6(Icmpv6Type::EchoRequest(header)).write(out, &[]),
            (false, true) => self.ip().icmpv6(Icmpv6Type::EchoReply(header)).write(out, &[]),
        })
    }
}

/// An ICMP "too big" from a distant router to a VIP. It quotes as little of `frame` as is allowed.
pub fn error_about(frame: &[u8], vip: IpAddr) -> Vec<u8> {
    let (ip, quote) = (Flow::new(0xffff, vip, 0).ip(), &frame[ETHERNET..][..ip_header(vip) + 8]);
    let too_big = icmpv4::DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: 1300 };
    written(|out| match vip {
        IpAddr::V4(_) => ip.icmpv4(Icmpv4Type::DestinationUnreachable(too_big)).write(out, quote),
        IpAddr::V6(_) => ip.icmpv6(Icmpv6Type::PacketTooBig { mtu: 1300 }).write(out, quote),
    })
}
