//! Plans a virtual gateway as the switch sees it: a port that forwards, and the next hop for its sites' prefixes.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use southd_protocol::goal::{Goal, Peer};
use southd_protocol::resources::{VirtualGateway, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Kind, ResourceRef};
use southd_tables::kernel::PORT_PREFIX;

use crate::{Facts, LocalNic, nic};

/// Makes an interface name from a prefix of four letters and a hash.
pub(crate) fn link_name(prefix: &str, hash: u64) -> String {
    format!("{prefix}{:011x}", hash >> 20)
}

pub fn port_name(tenant: &ResourceRef) -> String {
    link_name(PORT_PREFIX, tenant.fingerprint(&[]))
}

/// The addresses of a network and of its peers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AddressSpace(pub(crate) Vec<IpNet>);

impl AddressSpace {
    pub fn of(network: &VirtualNetwork, peers: &[Peer<'_>]) -> Self {
        let all = peers.iter().map(|peer| peer.network).chain([network]);
        Self(all.flat_map(|network| &network.address_space).copied().collect())
    }

    /// Whether the prefix lies outside this space, so that a site may have it. IPv4-mapped prefixes never do, because
    /// the maps store IPv4 there.
    pub fn excludes(&self, prefix: &IpNet) -> bool {
        let mapped = IpNet::new_assert(IpAddr::V6(Ipv6Addr::from_bits(0xffff << 32)), 96);
        !self.0.iter().chain([&mapped]).any(|own| own.contains(prefix))
    }
}

/// The prefixes that a network reaches by a virtual gateway, each with that gateway's address.
pub(crate) fn routes<'a>(
    tenant: &'a VirtualGateway,
    space: &'a AddressSpace,
) -> impl Iterator<Item = (IpNet, IpAddr)> {
    let prefixes = tenant.enabled().flat_map(|connection| connection.reach()).filter(|it| space.excludes(it));
    prefixes.filter_map(|prefix| Some((prefix, tenant.address_like(prefix.addr())?)))
}

/// The virtual gateways that are placed on this node, as its switch sees them.
pub(crate) fn ports<'a>(
    node: &ResourceRef,
    goal: &'a Goal,
    facts: &'a Facts,
) -> impl Iterator<Item = (ResourceRef, Arc<LocalNic>)> + use<'a> {
    let gateway = goal.role_of(node, Kind::Gateways).cloned();
    gateway.into_iter().flat_map(|gateway| goal.tenants_of(&gateway)).map(|(reference, tenant)| {
        let network = goal.get::<VirtualNetwork>(&tenant.network);
        let subnets = tenant.subnets.iter().filter_map(|id| network?.subnet(id));
        let port = facts.tenant_ports.get(&port_name(reference)).copied();
        let mut local = LocalNic {
            id: nic::id(reference, Some(&tenant.network)),
            network: network.map(|_| tenant.network.clone()),
            is_running: port.is_some(),
            port,
            acls: subnets.filter_map(|subnet| subnet.acl.clone()).collect(),
            ..LocalNic::default()
        };
        local.blocked = network.is_none() || local.acls.iter().any(|acl| goal.document(acl).is_none());
        local.findings.extend(
            network
                .is_none()
                .then(|| Finding::failure(StateCode::PortBlocked, "its network is not in the goal")),
        );
        (reference.clone(), Arc::new(local))
    })
}
