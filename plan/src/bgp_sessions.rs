//! Plans the BGP sessions of a MUX, a gateway or a tenant's router.

use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::ResourceRef;
use southd_protocol::resources::bgp_peer::{Asn, Peer};
use southd_tables::bgp::{BfdConfig, Desired, PeerConfig};
use southd_tables::kernel::Wiring;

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

/// Adapts the sessions of a MUX or a gateway to a machine with several uplinks, or with its address on the loopback.
pub fn fit_to_wiring(sessions: &mut Desired, wiring: &Wiring) {
    let devices = || wiring.routed.iter().map(|link| &link.addresses).chain([&wiring.loopback]);
    for peer in &mut sessions.peers {
        let Some(local) = peer.local_address else { continue };
        let has_local = |addresses: &[IpNet]| addresses.iter().any(|own| own.addr() == local);
        // The other family's next hop must be one that this peer reaches as it does the session's own address.
        if wiring.is_multihomed() {
            let beside = devices().filter(|addresses| has_local(addresses)).flatten().map(IpNet::addr);
            peer.other_next_hop = beside.into_iter().find(|own| own.is_ipv4() != local.is_ipv4());
        }
        // Such a machine runs a routing daemon, which needs port 179 for itself.
        peer.listens = peer.passive || !(wiring.is_multihomed() || has_local(&wiring.loopback));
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
