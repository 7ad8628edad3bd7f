//! Reads the UDP datagram in a frame, and puts a DHCP message into a frame for the guest.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{LinkSlice, NetSlice, PacketBuilder, SlicedPacket, TransportSlice};

use crate::lease::{Lease, TTL};

pub(crate) struct Datagram<'a> {
    pub source_mac: [u8; 6],
    pub source: IpAddr,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    pub fn of(frame: &'a [u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let (LinkSlice::Ethernet2(ethernet), TransportSlice::Udp(udp)) = (packet.link?, packet.transport?)
        else {
            return None;
        };
        let source = match packet.net? {
            NetSlice::Ipv4(ip) => ip.header().source_addr().into(),
            NetSlice::Ipv6(ip) => ip.header().source_addr().into(),
            NetSlice::Arp(_) => return None,
        };
        Some(Self { source_mac: ethernet.source(), source, payload: udp.payload() })
    }
}

impl Lease {
    pub(crate) fn frame4(&self, message: &[u8], to: Ipv4Addr) -> Option<Vec<u8>> {
        let (mac, mut frame) = (if to.is_broadcast() { [0xff; 6] } else { self.mac }, Vec::new());
        let ip = PacketBuilder::ethernet2(self.server_mac, mac).ipv4(
            self.ipv4.as_ref()?.server.octets(),
            to.octets(),
            TTL,
        );
        ip.udp(67, 68).write(&mut frame, message).ok()?;
        Some(frame)
    }

    pub(crate) fn frame6(&self, message: &[u8], to: Ipv6Addr) -> Option<Vec<u8>> {
        let (ethernet, mut frame) = (PacketBuilder::ethernet2(self.server_mac, self.mac), Vec::new());
        ethernet
            .ipv6(self.ipv6.as_ref()?.server.octets(), to.octets(), TTL)
            .udp(547, 546)
            .write(&mut frame, message)
            .ok()?;
        Some(frame)
    }
}
