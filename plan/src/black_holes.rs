//! Black-hole routes for the destinations behind a withheld network or virtual gateway.
//!
//! With no route at all, packets for those destinations would leave by SNAT.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use southd_protocol::goal::Goal;
use southd_protocol::resources::{Resource, VirtualGateway, VirtualNetwork};
use southd_protocol::{Document, ResourceRef};

/// The most prefixes into which a withheld gateway's routes are summarized. The routes themselves did not fit.
const SUMMARY_PREFIXES: usize = 32;

/// The black holes, by the network that is withheld or whose gateway is.
pub type BlackHoles = BTreeMap<ResourceRef, BlackHole>;

/// The prefixes whose packets are dropped on behalf of one network.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BlackHole {
    /// The address space of a withheld network.
    pub addresses: Vec<IpNet>,
    /// Prefixes that cover the sites behind its gateway.
    pub sites: Vec<IpNet>,
}

/// Summarizes a virtual gateway's routes, by shortening the prefixes until they are few.
fn summary(tenant: &VirtualGateway) -> Vec<IpNet> {
    let mut prefixes =
        IpNet::aggregate(&tenant.enabled().flat_map(|connection| connection.reach()).collect());
    for eighths in (0..8).rev() {
        if prefixes.len() > SUMMARY_PREFIXES {
            let shorten = |prefix: &IpNet| {
                let length = prefix.prefix_len().min(prefix.max_prefix_len() / 8 * eighths);
                IpNet::new_assert(prefix.addr(), length).trunc()
            };
            prefixes = IpNet::aggregate(&prefixes.iter().map(shorten).collect());
        }
    }
    prefixes
}

impl BlackHole {
    /// The black holes of the withheld resources that have no version in the goal.
    pub(crate) fn of<'a>(goal: &Goal, absent: impl Iterator<Item = &'a Document>) -> BlackHoles {
        let mut holes = BlackHoles::new();
        for document in absent {
            match &document.resource {
                Resource::VirtualNetwork(network) => {
                    let hole = holes.entry(document.reference.clone()).or_default();
                    hole.addresses.clone_from(&network.address_space);
                    hole.sites.extend(goal.tenants_of(&document.reference).flat_map(|(_, it)| summary(it)));
                }
                Resource::VirtualGateway(tenant) => {
                    holes.entry(tenant.network.clone()).or_default().sites.extend(summary(tenant))
                }
                _ => {}
            }
        }
        holes
    }

    /// The black holes that one network would reach, by its own gateway and by its peerings.
    pub(crate) fn seen_from(holes: &BlackHoles, reference: &ResourceRef, network: &VirtualNetwork) -> Self {
        let mut all = holes.get(reference).cloned().unwrap_or_default();
        for (peering, hole) in network.peerings.iter().filter_map(|it| Some((it, holes.get(&it.remote)?))) {
            all.addresses.extend(&hole.addresses);
            all.sites.extend(hole.sites.iter().filter(|_| peering.uses_remote_gateways));
        }
        all
    }
}
