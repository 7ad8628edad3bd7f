//! A NIC's configuration, and the frames that give it to its guest. No state is kept between them.

mod advertisement;
mod dhcp4;
mod dhcp6;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use dhcproto::Name;
use etherparse::{Icmpv6Type, LinkSlice, NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use ipnet::{Ipv4Net, Ipv6Net};

/// Seconds for which a guest may keep what it is given. It is long, as the agent may be away.
const LIFETIME: u32 = 30 * 24 * 3600;
/// Seconds after which a guest should ask again, and so hear of a change.
const RENEWAL: u32 = 3600;
const REBINDING: u32 = 2 * RENEWAL;
pub const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(600);
const TTL: u8 = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct Lease {
    pub mac: [u8; 6],
    pub server_mac: [u8; 6],
    pub ipv4: Option<Lease4>,
    pub ipv6: Option<Lease6>,
    pub mtu: u16,
    pub dns_servers: Vec<IpAddr>,
    pub domain: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lease4 {
    pub address: Ipv4Net,
    pub server: Ipv4Addr,
    pub router: Option<Ipv4Addr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lease6 {
    pub addresses: Vec<Ipv6Net>,
    /// Link-local.
    pub server: Ipv6Addr,
    /// Whether the server is the link's router too, and if so whether it is a default router.
    pub advertises: Option<bool>,
}

impl Lease {
    /// The answer to a frame from the guest, if it calls for one.
    pub fn answer(&self, frame: &[u8]) -> Option<Vec<u8>> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        // A guest that may spoof has other MACs behind it, to which this lease does not belong.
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

    fn dns_servers6(&self) -> Vec<Ipv6Addr> {
        self.dns_servers
            .iter()
            .filter_map(|it| if let IpAddr::V6(it) = it { Some(*it) } else { None })
            .collect()
    }

    fn search_list(&self) -> Option<Vec<Name>> {
        Some(vec![Name::from_labels(self.domain.as_ref()?.split('.').map(str::as_bytes)).ok()?])
    }
}
