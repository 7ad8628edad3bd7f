//! A virtual network's names.

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::dns::is_label;
use southd_protocol::resources::{DnsServer, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_tables::dns::Zone;

/// Absent if the network's identifier cannot stand in a name.
pub(crate) fn domain(server: &DnsServer, network: &ResourceRef) -> Option<String> {
    is_label(network.id.as_str()).then(|| format!("{}.{}", network.id.folded(), server.zone))
}

/// Absent if the goal has no DNS server.
pub(crate) fn zone(
    goal: &Goal,
    reference: &ResourceRef,
    network: &VirtualNetwork,
    findings: &mut Vec<Finding>,
) -> Option<Zone> {
    let mut zone = Zone::new(domain(goal.single()?, reference), network.address_space.clone());
    for (_, nic) in goal.nics_of(reference) {
        let Some(label) = &nic.options().label else { continue };
        if zone.domain.is_none() {
            let message = "its NICs are not in DNS, as its resourceId cannot be a part of a name";
            findings.push(Finding::warning(StateCode::PolicyConfigurationFailure, message));
            break;
        }
        [true, false]
            .into_iter()
            .filter_map(|ipv4| nic.primary(ipv4)?.address)
            .for_each(|address| zone.add(label, address));
    }
    Some(zone)
}
