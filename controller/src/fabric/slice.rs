//! The part of the goal that one node needs, kept up to date at a cost that follows each change.

use std::collections::{BTreeMap, BTreeSet};

use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::{LogicalNetwork, Nic, Typed};
use southd_protocol::{Kind, ResourceRef};

use super::mux_slice;

pub struct Slice {
    node: ResourceRef,
    /// Of a host: its NICs' networks, the ACLs and logical networks that those and its NICs name, and the load
    /// balancers and public addresses of its NICs and networks.
    own: BTreeSet<ResourceRef>,
    /// Each resource in the slice, with the revision at which it came in or last changed.
    held: BTreeMap<ResourceRef, u64>,
}

impl Slice {
    pub fn new(node: &ResourceRef, goal: &Goal, revision: u64) -> Self {
        let mut slice = Self { node: node.clone(), own: BTreeSet::new(), held: BTreeMap::new() };
        let settings = [
            Kind::VirtualNetworkManager,
            Kind::VirtualSwitchManager,
            Kind::LogicalNetworks,
            Kind::LoadBalancerManager,
            Kind::LoadBalancerMuxes,
        ];
        let mut candidates = match slice.is_mux() {
            true => goal.documents().map(|found| found.reference.clone()).collect(),
            false => slice.find_own(goal),
        };
        candidates.extend(
            settings.into_iter().flat_map(|kind| goal.of_kind(kind)).map(|found| found.reference.clone()),
        );
        candidates.extend(goal.referrers(node).chain([node]).cloned());
        slice.held = candidates
            .into_iter()
            .filter(|found| slice.needs(goal, found))
            .map(|found| (found, revision))
            .collect();
        slice
    }

    fn is_mux(&self) -> bool {
        self.node.kind == Kind::LoadBalancerMuxes
    }

    pub fn references(&self) -> impl Iterator<Item = &ResourceRef> {
        self.held.keys()
    }

    /// The revision that a node must have applied to speak of this resource as it is now.
    pub fn since(&self, reference: &ResourceRef) -> Option<u64> {
        self.held.get(reference).copied()
    }

    /// Follows a change, and returns the resources that came, went or changed.
    pub fn update(&mut self, goal: &Goal, changed: &[Changed], revision: u64) -> Vec<ResourceRef> {
        let nics =
            || changed.iter().flat_map(Changed::versions).filter_map(|version| Nic::of(&version.resource));
        let mut candidates: BTreeSet<_> = nics().filter_map(|nic| nic.server.clone()).collect();
        let is_near = |reference: &ResourceRef| self.own.contains(reference) || *reference == self.node;
        // A load balancer comes to a host by what it names, too.
        let balancers = changed.iter().filter(|change| change.reference.kind == Kind::LoadBalancers);
        let mut named =
            balancers.flat_map(Changed::versions).flat_map(|version| version.resource.references());
        if self.is_mux() {
            candidates.extend(mux_slice::affected(goal, changed));
        } else if candidates.contains(&self.node)
            || changed.iter().any(|change| is_near(&change.reference))
            || named.any(|(_, named)| is_near(named) || self.held.contains_key(named))
        {
            candidates.extend(self.find_own(goal));
        }
        let edited: BTreeSet<_> = changed.iter().map(|change| &change.reference).collect();
        candidates.extend(edited.iter().copied().cloned());
        let mut touched = Vec::new();
        for reference in candidates {
            match (self.needs(goal, &reference), self.held.contains_key(&reference)) {
                (false, false) => continue,
                (true, true) if !edited.contains(&reference) => continue,
                (true, _) => self.held.insert(reference.clone(), revision),
                (false, true) => self.held.remove(&reference),
            };
            touched.push(reference);
        }
        touched
    }

    /// Finds `own` again, and returns the resources whose place in the slice may have changed with it.
    fn find_own(&mut self, goal: &Goal) -> BTreeSet<ResourceRef> {
        let named_by =
            |reference| goal.document(reference).into_iter().flat_map(|found| found.resource.references());
        let users = goal.referrers(&self.node).chain([&self.node]);
        let direct: BTreeSet<_> =
            users.flat_map(named_by).map(|(_, named)| named).filter(|named| **named != self.node).collect();
        let networks = direct.iter().copied().filter(|named| named.kind == Kind::VirtualNetworks);
        let naming = networks.chain(goal.referrers(&self.node)).flat_map(|named| goal.referrers(named));
        let direct: BTreeSet<_> =
            naming.filter(|user| user.kind == Kind::LoadBalancers).chain(direct.iter().copied()).collect();
        let indirect = direct.iter().copied().flat_map(|user| {
            let named = named_by(user).map(|(_, named)| named);
            named.filter(|named| user.kind != Kind::LoadBalancers || named.kind == Kind::PublicIpAddresses)
        });
        let own: BTreeSet<_> = indirect.chain(direct.iter().copied()).cloned().collect();
        let mut candidates = BTreeSet::new();
        for reference in own.symmetric_difference(&self.own) {
            if reference.kind == Kind::VirtualNetworks {
                candidates.extend(
                    goal.nics_of(reference)
                        .flat_map(|(nic, found)| found.server.iter().chain([nic]))
                        .cloned(),
                );
            }
            candidates.insert(reference.clone());
        }
        self.own = own;
        candidates
    }

    fn needs(&self, goal: &Goal, reference: &ResourceRef) -> bool {
        let Some(document) = goal.document(reference) else { return false };
        let is_neighbour = |nic: &Nic| {
            nic.server.is_some()
                && nic.network().is_some_and(|it| it.kind == Kind::VirtualNetworks && self.own.contains(it))
        };
        match reference.kind {
            _ if self.is_mux() => mux_slice::needs(&self.node, goal, reference),
            Kind::VirtualNetworkManager
            | Kind::VirtualSwitchManager
            | Kind::LoadBalancerManager
            | Kind::LoadBalancerMuxes => true,
            Kind::Servers => {
                *reference == self.node || goal.nics_of(reference).any(|(_, nic)| is_neighbour(nic))
            }
            Kind::NetworkInterfaces => Nic::of(&document.resource)
                .is_some_and(|nic| nic.server.as_ref() == Some(&self.node) || is_neighbour(nic)),
            // Provider networks say which of a server's addresses to tunnel to.
            _ => {
                self.own.contains(reference)
                    || LogicalNetwork::of(&document.resource).is_some_and(|it| it.virtualization)
            }
        }
    }
}

#[cfg(test)]
mod tests;
