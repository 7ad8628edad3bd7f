//! Chooses a node's provider addresses from those that its agent finds on the uplink.

use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::Document;
use southd_protocol::channel::Facts;

use crate::state::goal::{Learned, Put, StoredGoal, node_addresses};

/// A node's resource with one uplink address of each family. It is `None` if the operator has given addresses.
///
/// An address that is in use is kept for as long as the uplink has it.
pub fn with_uplink_addresses(goal: &StoredGoal, node: &Document, facts: &Facts) -> Option<Put> {
    let in_use = node_addresses(&node.resource)?;
    let found: Vec<IpAddr> = facts.addresses.iter().map(IpNet::addr).collect();
    let usable = goal.provider_addresses(&found);
    let choose = |ipv4| {
        let fits = |net: &&IpNet| net.addr().is_ipv4() == ipv4 && usable.contains(&net.addr());
        facts.addresses.iter().filter(fits).min_by_key(|net| !in_use.contains(&net.addr())).copied()
    };
    let addresses: Vec<_> = [true, false].into_iter().filter_map(choose).collect();
    let is_open = in_use.is_empty() || goal.learned(&node.reference).is_some();
    (is_open && !addresses.is_empty()).then(|| Learned::Addresses(addresses).put_into(node))?
}
