//! Picks the server that answers a guest's frame, and wraps its reply in the right headers.

use etherparse::{Icmpv6Type, LinkSlice, NetSlice, PacketBuilder, SlicedPacket, TransportSlice};

use crate::lease::{Lease, TTL};
use crate::{advertisement, dhcp4, dhcp6};

impl Lease {
    /// The reply to a frame from the guest, if it needs one.
    pub fn answer(&self, frame: &[u8]) -> Option<Vec<u8>> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        // A guest that is allowed MAC spoofing may have other MACs behind it, and this lease is not for them.
        let LinkSlice::Ethernet2(ethernet) = packet.link? else { return None };
        (ethernet.source() == self.mac).then_some(())?;
        let mut answer = Vec::new();
        match (packet.net?, packet.transport?) {
            (NetSlice::Ipv4(_), TransportSlice::Udp(udp)) => {
                let own = self.ipv4.as_ref()?;
                let (payload, to) = dhcp4::answer(self, own, udp.payload())?;
                let mac = if to.is_broadcast() { [0xff; 6] } else { self.mac };
                let ip = PacketBuilder::ethernet2(self.server_mac, mac).ipv4(
                    own.server.octets(),
                    to.octets(),
                    TTL,
                );
                ip.udp(67, 68).write(&mut answer, &payload).ok()?;
            }
            (NetSlice::Ipv6(ip), TransportSlice::Udp(udp)) => {
                let own = self.ipv6.as_ref()?;
                let payload = dhcp6::answer(self, own, udp.payload())?;
                let ethernet = PacketBuilder::ethernet2(self.server_mac, self.mac);
                let ip = ethernet.ipv6(own.server.octets(), ip.header().source(), TTL);
                ip.udp(547, 546).write(&mut answer, &payload).ok()?;
            }
            (_, TransportSlice::Icmpv6(icmp)) if icmp.icmp_type() == Icmpv6Type::RouterSolicitation => {
                return self.advertisement();
            }
            _ => return None,
        }
        Some(answer)
    }

    pub fn advertisement(&self) -> Option<Vec<u8>> {
        advertisement::frame(self, self.ipv6.as_ref()?)
    }
}
