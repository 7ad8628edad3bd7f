//! `TenantPlan`: what one virtual gateway needs on its gateway node, worked out from the goal.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::goal::Goal;
use southd_protocol::resources::{VirtualGateway, VirtualNetwork};
use southd_protocol::{Mac, ResourceRef};
use southd_tables::kernel::TenantNetns;

use super::connection::ConnectionPlan;
use super::gateway_node::GatewayNode;
use super::{router, warnings};
use crate::sites::{AddressSpace, port_name};

/// The plan of one virtual gateway.
#[derive(Debug, Default, PartialEq)]
pub struct TenantPlan {
    /// The name of its namespace, and of its port.
    pub name: String,
    /// Its addresses in its network, each with its subnet's prefix length.
    pub(super) addresses: BTreeSet<IpNet>,
    pub(super) on_loopback: BTreeSet<IpNet>,
    pub(super) space: AddressSpace,
    /// The prefixes of its network and of the peers that use it, each with that network and its router's address.
    pub(super) served: Vec<(IpNet, ResourceRef, IpAddr)>,
    pub(super) network: Option<ResourceRef>,
    pub connections: Vec<ConnectionPlan>,
    /// Its BGP router, if it has peers. The next hops that it can resolve are filled in later.
    pub speaker: Option<southd_tables::bgp::Desired>,
}

impl TenantPlan {
    pub fn new(reference: &ResourceRef, tenant: &VirtualGateway, goal: &Goal, outside: &GatewayNode) -> Self {
        let mut plan = Self { name: port_name(reference), ..Self::default() };
        if let Some(network) = goal.get::<VirtualNetwork>(&tenant.network) {
            plan.join(tenant, network, goal);
        }
        plan.connections =
            tenant.connections.iter().map(|it| ConnectionPlan::new(reference, it, goal, outside)).collect();
        let has_spares = outside.has_siblings(goal);
        for (connection, planned) in
            tenant.connections.iter().zip(&mut plan.connections).filter(|it| it.0.is_enabled)
        {
            planned.doubts = warnings::of(connection, tenant, &plan.space, has_spares);
        }
        if let Some(router) = tenant.router.as_ref().filter(|router| !router.peers.is_empty()) {
            let on_links =
                tenant.enabled().flat_map(|connection| &connection.addresses).chain(&plan.addresses);
            let held: Vec<_> = on_links.map(IpNet::addr).collect();
            plan.on_loopback =
                router.addresses.iter().filter(|it| !held.contains(it)).copied().map(IpNet::from).collect();
            let announce = plan.served.iter().map(|(prefix, ..)| *prefix).collect();
            plan.speaker =
                Some(southd_tables::bgp::Desired { announce, ..router::sessions(reference, tenant, router) });
        }
        plan
    }

    fn join(&mut self, tenant: &VirtualGateway, network: &VirtualNetwork, goal: &Goal) {
        let peers = goal.peers(&tenant.network);
        let borrowers = peers
            .iter()
            .filter(|peer| peer.uses_transit() && goal.tenants_of(peer.reference).next().is_none());
        let served: Vec<_> = borrowers
            .map(|peer| (peer.reference, peer.network))
            .chain([(&tenant.network, network)])
            .collect();
        for subnet in tenant.subnets.iter().filter_map(|id| network.subnet(id)) {
            let Some(address) = tenant.addresses.iter().find(|it| subnet.prefix.contains(*it)) else {
                continue;
            };
            self.addresses.insert(IpNet::new_assert(*address, subnet.prefix.prefix_len()));
            for (name, served) in &served {
                let prefixes =
                    served.address_space.iter().filter(|it| it.addr().is_ipv4() == address.is_ipv4());
                self.served.extend(prefixes.map(|prefix| (*prefix, (*name).clone(), subnet.router())));
            }
        }
        (self.space, self.network) = (AddressSpace::of(network, &peers), Some(tenant.network.clone()));
    }

    /// Its namespace, without routes. `mtu` is the MTU of its network.
    pub fn netns(&self, mtu: u32) -> TenantNetns {
        let ways = self.connections.iter().filter_map(|it| Some((it.link.clone(), it.way.clone()?)));
        TenantNetns {
            mac: Mac::GATEWAY.0,
            mtu,
            addresses: self.addresses.clone(),
            on_loopback: self.on_loopback.clone(),
            ways: ways.collect(),
            ..TenantNetns::default()
        }
    }
}
