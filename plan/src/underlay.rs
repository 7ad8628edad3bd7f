//! Plans how this node reaches the others: its VTEP addresses, its peers' addresses and the tenants' MTU.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::goal::Goal;
use southd_protocol::resources::{Auditing, Mux, NetworkManager, Server};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Kind, Mac, ResourceRef};
use southd_tables::kernel::Route;
use southd_tables::switch::Host;

use crate::{Facts, provider};

/// The bytes that VXLAN adds: outer IP, UDP and VXLAN headers, and the inner Ethernet header. NVGRE needs fewer, and is
/// given the same.
const OVERHEAD_IPV4: u32 = 50;
const OVERHEAD_IPV6: u32 = 70;
const USUAL_MTU: u32 = 1500;

#[derive(Debug, PartialEq)]
pub struct Underlay {
    pub host: Arc<Host<ResourceRef>>,
    /// The VTEP of each other server or gateway that has one in an address family of this node's.
    pub peers: BTreeMap<ResourceRef, IpAddr>,
    pub routes: BTreeSet<Route>,
    /// The directory for flow logs, if this host keeps any.
    pub flow_log_directory: Option<String>,
    pub findings: Vec<Finding>,
}

impl Underlay {
    pub fn plan(node: &ResourceRef, goal: &Goal, facts: &Facts) -> Self {
        let mut own = goal.addresses_of_node(node);
        let (is_mux, gateway) = (node.kind == Kind::LoadBalancerMuxes, goal.role_of(node, Kind::Gateways));
        // A MUX has an address for each session, and one that is missing fails only that session.
        if is_mux && own.iter().any(|address| facts.addresses.contains(address)) {
            own.retain(|address| facts.addresses.contains(address));
        }
        let all = |kind| goal.of_kind(kind).map(|document| &document.reference);
        let others =
            all(Kind::Servers).chain(all(Kind::Gateways).filter(|it| !is_mux || goal.agent_of(it) == *it));
        let others: Vec<_> = others.filter(|other| goal.agent_of(other) != goal.agent_of(node)).collect();
        let findings = check(node, goal, facts, &own, !others.is_empty());
        if own.is_empty() {
            own.extend(
                facts.uplink.iter().flat_map(|uplink| &uplink.addresses).map(|address| address.addr()),
            );
        }
        // Hosts take a MUX's packets from any of its addresses, so it avoids that of a link which is down.
        let is_cut = |address: &IpAddr| {
            let mut down = facts.wiring.routed.iter().filter(|link| !link.is_running);
            is_mux && down.any(|link| link.has_address(*address))
        };
        own.sort_by_key(|address| (!facts.addresses.contains(address), is_cut(address)));
        let source4 =
            own.iter().find_map(|address| if let IpAddr::V4(v4) = address { Some(*v4) } else { None });
        let source6 =
            own.iter().find_map(|address| if let IpAddr::V6(v6) = address { Some(*v6) } else { None });

        let (mut nodes, mut peers) = (BTreeMap::new(), BTreeMap::new());
        for reference in others {
            let addresses = goal.addresses_of_node(reference);
            // Both ends choose IPv4 if both have it.
            let usable = addresses
                .iter()
                .filter(|address| if address.is_ipv4() { source4.is_some() } else { source6.is_some() });
            peers.extend(
                usable.min_by_key(|address| address.is_ipv6()).map(|address| (reference.clone(), *address)),
            );
            nodes.extend(addresses.into_iter().map(|address| (address, node.clone())));
        }
        let sources: Vec<_> = source4.map(IpAddr::V4).into_iter().chain(source6.map(IpAddr::V6)).collect();
        let (mut muxes, mut hosted_muxes) = (BTreeSet::new(), BTreeSet::new());
        for (reference, mux) in goal.all::<Mux>() {
            let is_here = mux.server.as_ref() == Some(node);
            let addresses = if is_here { sources.clone() } else { goal.addresses_of_node(reference) };
            hosted_muxes.extend(addresses.iter().filter(|_| mux.server.is_some()));
            muxes.extend(addresses);
        }
        // A hosted MUX tunnels to its own host like to any other.
        if is_mux && goal.agent_of(node) != node {
            peers.extend(sources.first().map(|address| (goal.agent_of(node).clone(), *address)));
        }
        nodes.extend(muxes.iter().map(|address| (*address, node.clone())));
        let tunnels_in_ipv6 = source6.is_some() && (source4.is_none() || peers.values().any(IpAddr::is_ipv6));
        let overhead = if tunnels_in_ipv6 { OVERHEAD_IPV6 } else { OVERHEAD_IPV4 };
        let (wiring, uplink) = (&facts.wiring, facts.uplink.as_ref());
        let uplink_mtu = wiring.mtu(&sources).or(uplink.map(|uplink| uplink.mtu)).unwrap_or(USUAL_MTU);
        let provider_link = wiring.provider_link(&sources).map(|link| (link.ifindex, link.mac));
        let (uplink_ifindex, uplink_mac) = provider_link.or(uplink.map(|it| (it.ifindex, it.mac))).unzip();
        let manager = goal.single::<NetworkManager>();
        let flow_log_directory = goal.single::<Auditing>().and_then(|auditing| auditing.directory.clone());
        let flow_log_directory =
            flow_log_directory.filter(|_| goal.get::<Server>(node).is_some_and(|server| server.audits));
        let host = Host {
            owner: node.clone(),
            tunnel_ifindex: facts.tunnel_ifindex,
            service_ifindex: facts.service_ifindex,
            uplink_ifindex,
            untagged_ifindex: wiring.untagged,
            trunk_ifindex: wiring.trunk,
            default_ifindexes: wiring.default_routes.map(|route| Some(route?.ifindex)),
            shaper_ifindex: facts.shaper_ifindex,
            uses_nvgre: manager.is_some_and(|manager| manager.uses_nvgre),
            router_is_off: manager.is_some_and(|manager| !manager.routes),
            audits: flow_log_directory.is_some(),
            is_exposed: gateway.is_some(),
            mirror_mac: Mac::MIRROR.0,
            uplink_mtu,
            uplink_mac: uplink_mac.unwrap_or_default(),
            tunnels_in_ipv6,
            mtu: uplink_mtu.saturating_sub(overhead),
            router_mac: Mac::ROUTER.0,
            source4,
            source6,
            nodes,
            muxes,
            hosted_muxes,
            gateway_mac: Mac::GATEWAY.0,
            mux_mac: Mac::MUX.0,
            can_seal: facts.seal_ifindex.is_some(),
        };
        Self {
            host: Arc::new(host),
            peers,
            routes: provider::routes(goal, &own),
            flow_log_directory,
            findings,
        }
    }

    /// The addresses that its tunnels leave from.
    pub fn sources(&self) -> Vec<IpAddr> {
        self.host.source4.map(IpAddr::V4).into_iter().chain(self.host.source6.map(IpAddr::V6)).collect()
    }

    /// Whether it can tunnel in IPv4, and in IPv6.
    pub fn families(&self) -> [bool; 2] {
        [self.host.source4.is_some(), self.host.source6.is_some()]
    }
}

/// The finding that says why this node cannot tunnel, if it cannot.
fn check(node: &ResourceRef, goal: &Goal, facts: &Facts, own: &[IpAddr], has_peers: bool) -> Vec<Finding> {
    let failure = |message| vec![Finding::failure(StateCode::PAAddressConfigurationFailure, message)];
    let name = &facts.uplink_name;
    let Some(uplink) = &facts.uplink else { return failure(format!("the uplink {name:?} does not exist")) };
    let is_absent = |ipv4| {
        let mut family = own.iter().filter(|address| address.is_ipv4() == ipv4);
        family.clone().next().filter(|_| !family.any(|address| facts.addresses.contains(address)))
    };
    if !uplink.is_running {
        failure(format!("the uplink {name:?} is down or has no carrier"))
    } else if goal.document(node).is_none() {
        let message = format!("the goal has no valid {node}; add it, or correct --node");
        vec![Finding::failure(StateCode::PolicyConfigurationFailure, message)]
    } else if let Some(address) = is_absent(true).or(is_absent(false)) {
        failure(format!(
            "the provider address {address} is not on this machine; add it to {name:?}, or correct {node}"
        ))
    } else if !own.is_empty() || !has_peers {
        Vec::new()
    } else if uplink.addresses.is_empty() {
        failure(format!("the uplink {name:?} has no address"))
    } else if facts.has_controller {
        vec![Finding::in_progress("the controller has not recorded this node's provider address yet")]
    } else {
        let node = goal.agent_of(node);
        let property = match node.kind {
            Kind::Servers => "networkInterfaces.ipConfiguration.ipAddress",
            Kind::Gateways => "externalIPAddress",
            _ if goal.get(node).is_some_and(Mux::is_layer2) => "localIPAddresses",
            _ => "localIPAddress",
        };
        failure(format!("{node} has no {property}; only a controller can learn it"))
    }
}
