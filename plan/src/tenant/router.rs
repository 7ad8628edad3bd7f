//! Plans a virtual gateway's BGP router: its sessions, and their import and export policies.

use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::resources::VirtualGateway;
use southd_protocol::resources::policy_map::{Change, Criterion, Entry};
use southd_protocol::resources::virtual_gateway::{BgpRouter, TenantPeer};
use southd_protocol::{Id, ResourceRef};
use southd_tables::bgp::{self as bgp, PeerConfig, Policy, Rule};

use crate::bgp_sessions;

pub(super) fn sessions(reference: &ResourceRef, tenant: &VirtualGateway, router: &BgpRouter) -> bgp::Desired {
    let own = [&router.addresses[..], &tenant.addresses].concat();
    let desired = bgp_sessions::desired(reference, router.asn, &[], &own);
    bgp::Desired {
        router_id: router.router_id.map_or(desired.router_id, |id| id.to_bits()),
        peers: router.peers.iter().map(|peer| session(peer, tenant, &own)).collect(),
        // The router starts only once its namespace forwards, after a restart or a failover too.
        forwarding_preserved: true,
        ..desired
    }
}

/// Plans one session. Its local address is that of the connection whose link the peer is on, or else one of the
/// router's `own`.
fn session(peer: &TenantPeer, tenant: &VirtualGateway, own: &[IpAddr]) -> PeerConfig {
    let far = peer.session.address;
    let link = tenant.enabled().find(|connection| connection.on_link().any(|prefix| prefix.contains(&far)));
    let near = link
        .into_iter()
        .flat_map(|connection| &connection.addresses)
        .map(IpNet::addr)
        .chain(own.iter().copied());
    let like = |is_ipv4| near.clone().find(|address| address.is_ipv4() == is_ipv4);
    let [import, export] = peer.maps.each_ref().map(|map| policy(tenant, map.as_ref()));
    PeerConfig {
        local_address: peer.session.local_address.or(like(far.is_ipv4())),
        other_next_hop: like(far.is_ipv6()),
        import,
        export,
        ..bgp_sessions::peer(&peer.session)
    }
}

fn policy(tenant: &VirtualGateway, id: Option<&Id>) -> Policy {
    let map = tenant.policy_maps.iter().find(|map| Some(&map.id) == id);
    Policy(map.into_iter().flat_map(|map| &map.entries).map(rule).collect())
}

fn rule(entry: &Entry) -> Rule {
    let criteria = entry.criteria.iter().map(|criterion| match criterion {
        Criterion::Within(prefixes) => bgp::Criterion::Within(prefixes.clone()),
        Criterion::NotWithin(prefixes) => bgp::Criterion::NotWithin(prefixes.clone()),
        Criterion::NextHop(addresses) => bgp::Criterion::NextHop(addresses.clone()),
        Criterion::Asns(range) => bgp::Criterion::Asns(range.clone()),
        Criterion::Community(communities) => bgp::Criterion::Community(communities.clone()),
    });
    let changes = entry.changes.iter().map(|change| match change {
        Change::Prepend(asns) => bgp::Change::Prepend(asns.clone()),
        Change::AddCommunities(communities) => bgp::Change::AddCommunities(communities.clone()),
        Change::RemoveCommunities(communities) => bgp::Change::RemoveCommunities(communities.clone()),
        Change::ClearCommunities => bgp::Change::ClearCommunities,
        Change::Med(med) => bgp::Change::Med(*med),
        Change::Weight(weight) => bgp::Change::Weight(*weight),
        Change::Preference(preference) => bgp::Change::Preference(*preference),
        Change::NextHop(address) => bgp::Change::NextHop(*address),
    });
    Rule { accepts: entry.accepts, criteria: criteria.collect(), changes: changes.collect() }
}
