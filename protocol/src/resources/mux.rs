//! `loadBalancerMuxes` (section 3.1.5.7): the nodes that announce VIPs by BGP and spread their traffic over back ends.

use std::net::IpAddr;

use super::bgp_peer::{Asn, Peer, refuse_duplicate_peers};
use crate::fields::Fields;
use crate::{Code, limits};

#[derive(Debug)]
pub struct Mux {
    pub asn: Asn,
    pub peers: Vec<Peer>,
}

impl Mux {
    /// The MUX's local addresses, which its BGP sessions and tunnels use.
    pub fn addresses(&self) -> Vec<IpAddr> {
        let mut addresses: Vec<_> = self.peers.iter().filter_map(|peer| peer.local_address).collect();
        addresses.sort();
        addresses.dedup();
        addresses
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["connections", "networkInterfaces", "virtualServer"]);
        fields.require("routerConfiguration", Code::InvalidParameterValue);
        fields.object("routerConfiguration", |fields| {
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
            Some(Self { asn: fields.required("localASN", Code::InvalidParameterValue)?, peers })
        })
    }
}
