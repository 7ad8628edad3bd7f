//! Plans a virtual network's DNS zone, and updates it one NIC at a time.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::goal::Goal;
use southd_protocol::resources::dns::is_label;
use southd_protocol::resources::{DnsServer, Nic, Typed, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Document, ResourceRef};
use southd_tables::dns::Zone;

/// The DNS domain of a network. It is `None` if the network's identifier is not a valid DNS label.
pub(crate) fn domain(server: &DnsServer, network: &ResourceRef) -> Option<String> {
    is_label(network.id.as_str()).then(|| format!("{}.{}", network.id.folded(), server.zone))
}

/// A NIC's label, with its primary address of each family.
fn records(nic: &Nic) -> impl Iterator<Item = (&str, IpAddr)> {
    [true, false]
        .into_iter()
        .filter_map(|ipv4| Some((nic.options().label.as_deref()?, nic.primary(ipv4)?.address?)))
}

#[derive(Debug, PartialEq)]
pub(crate) struct ZonePlan {
    pub zone: Arc<Zone>,
    /// The NICs that have a label, if the network has no domain to put it in.
    left_out: BTreeSet<ResourceRef>,
}

impl ZonePlan {
    /// Plans the zone, or keeps `old` if that is still right. It is `None` if the goal has no DNS server.
    pub fn plan(
        goal: &Goal,
        reference: &ResourceRef,
        network: &VirtualNetwork,
        old: Option<Self>,
    ) -> Option<Self> {
        let domain = domain(goal.single()?, reference);
        old.filter(|old| old.zone.domain == domain && old.zone.address_space == network.address_space)
            .or_else(|| {
                let zone = Arc::new(Zone::new(domain, network.address_space.clone()));
                let mut names = Self { zone, left_out: BTreeSet::new() };
                goal.nics_of(reference).for_each(|(owner, nic)| names.add(owner, nic));
                Some(names)
            })
    }

    fn add(&mut self, owner: &ResourceRef, nic: &Nic) {
        match self.zone.domain {
            Some(_) => {
                records(nic).for_each(|(label, address)| Arc::make_mut(&mut self.zone).add(label, address))
            }
            None => self.left_out.extend(nic.options().label.as_ref().map(|_| owner.clone())),
        }
    }

    /// Follows changes of the network's NICs. `versions` has every version of them that was or is in `network`.
    pub fn update(&mut self, goal: &Goal, network: &ResourceRef, versions: &[&Document]) {
        // All old records are removed before any is added, because two NICs may have swapped names or addresses.
        for version in versions {
            self.left_out.remove(&version.reference);
            for (label, address) in Nic::of(&version.resource).into_iter().flat_map(records) {
                Arc::make_mut(&mut self.zone).remove(label, address);
            }
        }
        for owner in BTreeSet::from_iter(versions.iter().map(|version| &version.reference)) {
            if let Some(nic) = goal.get::<Nic>(owner).filter(|nic| nic.network() == Some(network)) {
                self.add(owner, nic);
            }
        }
    }

    pub fn finding(&self) -> Option<Finding> {
        let message = "its NICs are not in DNS, as its resourceId cannot be a part of a name";
        (!self.left_out.is_empty()).then(|| Finding::warning(StateCode::PolicyConfigurationFailure, message))
    }
}
