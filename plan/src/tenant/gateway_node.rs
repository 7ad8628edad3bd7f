//! The gateway node that virtual gateways are planned on: its external interface, its addresses and its BGP sessions.

use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::goal::Goal;
use southd_protocol::resources::Gateway;
use southd_protocol::{Kind, ResourceRef};

use crate::{Uplink, bgp_sessions};

/// The gateway that tenants are planned on.
#[derive(Clone, Debug, PartialEq)]
pub struct GatewayNode {
    pub node: ResourceRef,
    pub external_name: String,
    pub external: Option<Uplink>,
}

impl GatewayNode {
    /// The gateway's addresses. Those that are both configured and on the external interface come first.
    pub(super) fn addresses(&self, goal: &Goal) -> Vec<IpAddr> {
        let given = match goal.get::<Gateway>(&self.node) {
            Some(gateway) if !gateway.addresses.is_empty() => gateway.addresses.clone(),
            _ => goal.addresses_of_node(&self.node),
        };
        let mut found: Vec<_> =
            self.external.iter().flat_map(|link| &link.addresses).map(IpNet::addr).collect();
        found.sort_by_key(|address| !given.contains(address));
        found.into_iter().chain(given.iter().copied()).collect()
    }

    /// Whether its pool has other gateways, to which its tenants may move.
    pub fn has_siblings(&self, goal: &Goal) -> bool {
        let users = goal.get::<Gateway>(&self.node).into_iter().flat_map(|own| goal.referrers(&own.pool));
        users.filter(|user| user.kind == Kind::Gateways).count() > 1
    }

    /// The BGP sessions over which it announces tunnel addresses, with no prefixes to announce yet.
    pub fn sessions(&self, goal: &Goal) -> southd_tables::bgp::Desired {
        let bgp = goal.get::<Gateway>(&self.node).and_then(|gateway| gateway.bgp.as_ref());
        bgp.map(|(asn, peers)| bgp_sessions::desired(&self.node, *asn, peers, &self.addresses(goal)))
            .unwrap_or_default()
    }
}
