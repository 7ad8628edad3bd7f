//! `loadBalancerMuxes` (section 3.1.5.7): the nodes that announce VIPs and spread their traffic over back ends.

use std::net::IpAddr;

use super::bgp_peer::{Asn, Peer, refuse_duplicate_peers};
use super::routable::check_routable;
use crate::fields::Fields;
use crate::{Code, Kind, ResourceRef, limits};

#[derive(Debug)]
pub struct Mux {
    /// Its AS number. It is 0 if it has no `routerConfiguration`.
    pub asn: Asn,
    pub peers: Vec<Peer>,
    /// The host whose agent takes this role too.
    pub server: Option<ResourceRef>,
    /// Its `localIPAddresses`. `addresses` has those of its peers too.
    pub local_addresses: Vec<IpAddr>,
}

impl Mux {
    /// The MUX's local addresses, which its BGP sessions and tunnels use. One that has a `server` tunnels from that
    /// host's address.
    pub fn addresses(&self) -> Vec<IpAddr> {
        let mut addresses: Vec<_> = self.peers.iter().filter_map(|peer| peer.local_address).collect();
        addresses.sort();
        addresses.dedup();
        addresses.retain(|address| !self.local_addresses.contains(address));
        [&self.local_addresses[..], &addresses].concat()
    }

    /// Whether it announces its VIPs by ARP and neighbour discovery, for lack of a BGP peer.
    pub fn is_layer2(&self) -> bool {
        self.peers.is_empty()
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["connections", "networkInterfaces", "virtualServer"]);
        let server = fields.reference("server", Kind::Servers);
        let local_addresses = fields.list("localIPAddresses", limits::LINK_ADDRESSES, Code::InvalidIPAddress);
        local_addresses.iter().for_each(|address| check_routable(fields, "localIPAddresses", Some(*address)));
        let has_router = fields.has("routerConfiguration");
        let bgp = fields.object("routerConfiguration", |fields| {
            let mut peers = fields.objects("peerRouterConfigurations", limits::BGP_PEERS, |fields| {
                fields.keep(&["id", "routerName"]);
                Peer::read(fields, "routerIPAddress", "peerASN")
            });
            let given: Vec<_> = peers.iter().filter_map(|peer| peer.local_address).collect();
            for peer in peers.iter_mut().filter(|peer| peer.local_address.is_none()) {
                peer.local_address =
                    given.iter().find(|own| own.is_ipv4() == peer.address.is_ipv4()).copied();
            }
            refuse_duplicate_peers(fields, "peerRouterConfigurations", peers.iter());
            Some((fields.required("localASN", Code::InvalidParameterValue)?, peers))
        });
        let (asn, peers) = if has_router { bgp? } else { (Asn(0), Vec::new()) };
        Some(Self { asn, peers, server, local_addresses })
    }
}
