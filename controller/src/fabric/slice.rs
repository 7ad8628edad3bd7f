//! The part of the goal that one node needs, kept up to date at a cost that follows each change.

use std::collections::{BTreeMap, BTreeSet};

use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::network_interface::Allocation;
use southd_protocol::resources::{LogicalNetwork, Nic, Resource, Typed};
use southd_protocol::{Document, Kind, ResourceRef};

use super::mux_slice;

/// Past this many NICs, comparing them costs more than it can save.
const FEW: usize = 8;

pub struct Slice {
    node: ResourceRef,
    /// Of a host or a gateway: its networks and their peers, what those and its NICs or tenants name, and the load
    /// balancers, public addresses, mirrors and virtual gateways that name them.
    own: BTreeSet<ResourceRef>,
    /// The NICs that its mirrors copy to, with their networks and servers, but not their neighbours.
    collectors: BTreeSet<ResourceRef>,
    /// Copies for a collector may come from any server, and an unmanaged NIC must pass for none.
    needs_all_servers: bool,
    /// Each resource in the slice, with the revision at which it came in or last changed.
    held: BTreeMap<ResourceRef, u64>,
}

/// What a change touches, worked out once for all nodes.
#[derive(Default)]
pub struct Impact<'a> {
    changed: &'a [Changed],
    edited: BTreeSet<&'a ResourceRef>,
    /// The edited NICs and their hosts, before and after, by network.
    nics: BTreeMap<Option<&'a ResourceRef>, BTreeSet<&'a ResourceRef>>,
    hosts: BTreeSet<&'a ResourceRef>,
    /// The edited resources that are not NICs.
    others: BTreeSet<&'a ResourceRef>,
    /// Some resources come to a node by what they name.
    named: BTreeSet<&'a ResourceRef>,
    gateways: BTreeSet<&'a ResourceRef>,
}

impl<'a> Impact<'a> {
    pub fn of(changed: &'a [Changed]) -> Self {
        let mut impact = Self { changed, ..Self::default() };
        for version in changed.iter().flat_map(Changed::versions) {
            impact.edited.insert(&version.reference);
            match &version.resource {
                Resource::Nic(nic) => {
                    let affected = impact.nics.entry(nic.network()).or_default();
                    affected.extend(nic.server.iter().chain([&version.reference]));
                    impact.hosts.extend(&nic.server);
                    continue;
                }
                Resource::VirtualNetwork(network) => {
                    impact.named.extend(network.peerings.iter().map(|peering| &peering.remote))
                }
                Resource::VirtualGateway(tenant) => {
                    impact.gateways.extend(tenant.gateway());
                    impact.named.insert(&tenant.network);
                }
                naming @ (Resource::LoadBalancer(_) | Resource::Mirror(_)) => {
                    impact.named.extend(naming.references().into_iter().map(|(_, named)| named))
                }
                _ => {}
            }
            impact.others.insert(&version.reference);
        }
        impact
    }
}

impl Slice {
    pub fn new(node: &ResourceRef, goal: &Goal, revision: u64) -> Self {
        let mut slice = Self {
            node: node.clone(),
            own: BTreeSet::new(),
            collectors: BTreeSet::new(),
            needs_all_servers: false,
            held: BTreeMap::new(),
        };
        let settings = [
            Kind::VirtualNetworkManager,
            Kind::VirtualSwitchManager,
            Kind::LogicalNetworks,
            Kind::AuditingSettings,
            Kind::IDnsServer,
            Kind::LoadBalancerManager,
            Kind::LoadBalancerMuxes,
            Kind::Gateways,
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

    pub fn references(&self) -> impl ExactSizeIterator<Item = &ResourceRef> {
        self.held.keys()
    }

    /// The revision that a node must have applied to speak of this resource as it is now.
    pub fn since(&self, reference: &ResourceRef) -> Option<u64> {
        self.held.get(reference).copied()
    }

    /// Whether the node has no use for the secrets that a resource may hold.
    pub fn withholds_secrets_of(&self, document: &Document) -> bool {
        match &document.resource {
            Resource::Mux(_) | Resource::Gateway(_) => document.reference != self.node,
            Resource::VirtualGateway(tenant) => tenant.gateway() != Some(&self.node),
            Resource::Credential(_) => true,
            _ => false,
        }
    }

    /// Follows a change, and returns the resources that came, went or changed.
    pub fn update(&mut self, goal: &Goal, impact: &Impact<'_>, revision: u64) -> Vec<ResourceRef> {
        let is_near = |reference: &ResourceRef| {
            self.own.contains(reference) || self.collectors.contains(reference) || *reference == self.node
        };
        let names_others =
            |it: &ResourceRef| !matches!(it.kind, Kind::AccessControlLists | Kind::RouteTables);
        let is_moved = (impact.hosts.contains(&self.node) && !self.has_twins(goal, impact))
            || impact.others.iter().any(|edited| names_others(edited) && is_near(edited))
            || self.collectors.iter().any(|collector| impact.edited.contains(collector))
            || impact.gateways.contains(&self.node)
            || impact.named.iter().any(|named| is_near(named) || self.held.contains_key(named));
        let mut candidates = BTreeSet::new();
        if self.is_mux() {
            candidates.extend(mux_slice::affected(goal, impact.changed));
            candidates.extend(impact.hosts.iter().chain(&impact.edited).copied().cloned());
        } else {
            // A NIC of a network that was not its own, and is not now, is nothing to it; nor is that NIC's host.
            let near = |own: &BTreeSet<_>| {
                let near =
                    impact.nics.iter().filter(|(network, _)| network.is_none_or(|it| own.contains(it)));
                near.flat_map(|(_, affected)| affected).copied().cloned().collect::<Vec<_>>()
            };
            candidates.extend(near(&self.own));
            if is_moved {
                candidates.extend(self.find_own(goal));
                candidates.extend(near(&self.own));
                candidates.extend(self.collectors.iter().filter(|it| impact.edited.contains(it)).cloned());
            }
            candidates.extend(impact.others.iter().copied().cloned());
        }
        let mut touched = Vec::new();
        for reference in candidates {
            match (self.needs(goal, &reference), self.held.contains_key(&reference)) {
                (false, false) => continue,
                (true, true) if !impact.edited.contains(&reference) => continue,
                (true, _) => self.held.insert(reference.clone(), revision),
                (false, true) => self.held.remove(&reference),
            };
            touched.push(reference);
        }
        touched
    }

    /// Whether each edited NIC of this host needs only what an unchanged one does, so that `own` stays as it is.
    fn has_twins(&self, goal: &Goal, impact: &Impact<'_>) -> bool {
        let has_twin = |document: &Document, nic: &Nic| {
            let is_twin = |other: &ResourceRef| {
                !impact.edited.contains(other)
                    && goal
                        .document(other)
                        .is_some_and(|it| it.resource.references() == document.resource.references())
            };
            goal.referrers(&document.reference).next().is_none()
                && nic.ip_configurations.iter().all(|ip| ip.method != Allocation::Unmanaged)
                && nic
                    .network()
                    .is_some_and(|it| goal.referrers_of_both(&self.node, it).take(FEW).any(is_twin))
        };
        impact.changed.len() <= FEW
            && impact.changed.iter().flat_map(Changed::versions).all(|version| {
                let own = Nic::of(&version.resource).filter(|nic| nic.server.as_ref() == Some(&self.node));
                own.is_none_or(|nic| has_twin(version, nic))
            })
    }

    /// Finds `own` and `collectors` again, and returns the resources whose place in the slice may have changed.
    fn find_own(&mut self, goal: &Goal) -> BTreeSet<ResourceRef> {
        let named_by = |reference| {
            goal.document(reference)
                .into_iter()
                .flat_map(|found| found.resource.references())
                .map(|(_, named)| named)
        };
        let of_kind = |kind| move |reference: &&ResourceRef| reference.kind == kind;
        let nics: Vec<_> = goal.referrers(&self.node).collect();
        let mut own: BTreeSet<_> = nics.iter().copied().chain([&self.node]).flat_map(named_by).collect();
        own.remove(&self.node);
        let pools: Vec<_> = own.iter().copied().filter(of_kind(Kind::GatewayPools)).collect();
        own.extend(pools.into_iter().flat_map(named_by));
        let networks: Vec<_> = own.iter().copied().filter(of_kind(Kind::VirtualNetworks)).collect();
        let peers: Vec<_> = networks.iter().flat_map(|network| goal.mutual_peers(network)).collect();
        own.extend(networks.iter().copied().flat_map(named_by));
        // A peer's routes may make one of this host's NICs an appliance. Its ACLs apply elsewhere.
        own.extend(
            peers
                .iter()
                .copied()
                .flat_map(named_by)
                .filter(|named| matches!(named.kind, Kind::RouteTables | Kind::Credentials))
                .chain(peers.iter().copied()),
        );
        let naming = networks.iter().chain(&peers).chain(&nics).flat_map(|named| goal.referrers(named));
        own.extend(naming.filter(|user| {
            matches!(user.kind, Kind::LoadBalancers | Kind::ServiceInsertions | Kind::VirtualGateways)
        }));
        let balancers: Vec<_> = own.iter().copied().filter(of_kind(Kind::LoadBalancers)).collect();
        own.extend(balancers.into_iter().flat_map(named_by).filter(of_kind(Kind::PublicIpAddresses)));

        let mut collectors = BTreeSet::new();
        let mut addresses =
            nics.iter().filter_map(|nic| goal.get::<Nic>(nic)).flat_map(|nic| &nic.ip_configurations);
        let has_unmanaged = addresses.any(|ip| ip.method == Allocation::Unmanaged);
        let needed_all_servers = std::mem::replace(&mut self.needs_all_servers, has_unmanaged);
        for collector in own.iter().copied().filter(of_kind(Kind::ServiceInsertions)).flat_map(named_by) {
            collectors.insert(collector.clone());
            let Some(nic) = goal.get::<Nic>(collector) else { continue };
            self.needs_all_servers |= nic.server.as_ref() == Some(&self.node);
            collectors.extend(nic.server.iter().chain(nic.network()).cloned());
        }
        let own: BTreeSet<_> = own.into_iter().cloned().collect();
        let mut candidates: BTreeSet<_> =
            collectors.symmetric_difference(&self.collectors).cloned().collect();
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
        if needed_all_servers != self.needs_all_servers {
            candidates.extend(goal.of_kind(Kind::Servers).map(|server| server.reference.clone()));
        }
        (self.own, self.collectors) = (own, collectors);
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
            _ if self.collectors.contains(reference) => true,
            Kind::VirtualNetworkManager
            | Kind::AuditingSettings
            | Kind::IDnsServer
            | Kind::VirtualSwitchManager
            | Kind::LoadBalancerManager
            | Kind::LoadBalancerMuxes
            | Kind::Gateways => true,
            Kind::Servers => {
                *reference == self.node
                    || self.needs_all_servers
                    || goal.nics_of(reference).any(|(_, nic)| is_neighbour(nic))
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
