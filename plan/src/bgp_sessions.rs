//! Plans the BGP sessions of a MUX, a gateway or a tenant's router.

use std::net::IpAddr;

use southd_protocol::ResourceRef;
use southd_protocol::resources::bgp_peer::{Asn, Peer};
use southd_tables::bgp::{BfdConfig, Desired, PeerConfig};

/// A speaker's settings, with no prefixes to announce yet. `own` are its addresses, and the first of each family is the
/// next hop.
pub(crate) fn desired(owner: &ResourceRef, asn: Asn, peers: &[Peer], own: &[IpAddr]) -> Desired {
    let ipv4 =
        own.iter().find_map(|address| if let IpAddr::V4(address) = address { Some(*address) } else { None });
    Desired {
        asn: asn.0,
        router_id: ipv4.map_or(owner.fingerprint(&[]) as u32 | 1, |address| address.to_bits()),
        peers: peers.iter().map(upstream).collect(),
        next_hops: [true, false]
            .iter()
            .filter_map(|ipv4| own.iter().find(|it| it.is_ipv4() == *ipv4))
            .copied()
            .collect(),
        ..Desired::default()
    }
}

/// A router to which a MUX or a gateway announces its addresses. Neither uses that router's routes, so their
/// number must not end the session, unless the operator has chosen a limit.
fn upstream(router: &Peer) -> PeerConfig {
    let max_prefixes = if router.has_max_prefixes { router.max_prefixes } else { PeerConfig::ANNOUNCE_ONLY };
    PeerConfig { max_prefixes, ..peer(router) }
}

pub(crate) fn peer(peer: &Peer) -> PeerConfig {
    PeerConfig {
        local_address: peer.local_address,
        password: peer.password.as_ref().map(|password| password.0.clone().into()),
        passive: peer.is_passive,
        hold_time: peer.hold_time,
        restart_time: peer.restart_time,
        max_prefixes: peer.max_prefixes,
        bfd: peer.bfd.map(|bfd| BfdConfig { interval: bfd.interval, multiplier: bfd.multiplier }),
        ..PeerConfig::new(peer.address, peer.asn.0)
    }
}
