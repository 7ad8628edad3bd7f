//! The back ends' health that one node has been sent, so that it is sent only the hosts whose health has changed.

use std::collections::{BTreeSet, HashMap};

use southd_protocol::channel::{Down, line};
use southd_protocol::dependencies::Slice;
use southd_protocol::goal::Goal;
use southd_protocol::health::HostHealth;
use southd_protocol::resources::LoadBalancer;
use southd_protocol::{Kind, ResourceRef, size};

use crate::state::health::BackendHealth;

#[derive(Default)]
pub(super) struct SentHealth {
    /// By host. Each has only the results that this node needs.
    sent: HashMap<ResourceRef, HostHealth>,
    /// The hosts whose health may differ from what was sent.
    stale_hosts: BTreeSet<ResourceRef>,
    /// The load balancers, public addresses and route tables whose results the node may have begun or ceased to need.
    stale_owners: BTreeSet<ResourceRef>,
}

impl SentHealth {
    pub fn mark_stale(&mut self, host: &ResourceRef) {
        self.stale_hosts.insert(host.clone());
    }

    /// Notes that the node is being sent a resource, or its deletion.
    pub fn follow(&mut self, slice: &Slice, reference: &ResourceRef) {
        match reference.kind {
            Kind::Servers | Kind::Gateways if slice.since(reference).is_some() => self.mark_stale(reference),
            Kind::Servers | Kind::Gateways => _ = self.sent.remove(reference),
            Kind::LoadBalancers | Kind::PublicIpAddresses | Kind::RouteTables => {
                _ = self.stale_owners.insert(reference.clone())
            }
            _ => {}
        }
    }

    /// Whether what was sent of a host has a result for this load balancer or public address.
    fn has_results(&self, host: &ResourceRef, owner: &ResourceRef) -> bool {
        let results = self.sent.get(host).and_then(|it| it.backends.as_ref());
        results.is_some_and(|all| all.binary_search_by(|it| it.check.resource_ref.cmp(owner)).is_ok())
    }

    /// Takes the lines that bring `node` up to date.
    pub fn take_lines(
        &mut self,
        node: &ResourceRef,
        slice: &Slice,
        goal: &Goal,
        health: &BackendHealth,
    ) -> String {
        let is_internal = |owner: &ResourceRef| {
            goal.get::<LoadBalancer>(owner)
                .is_some_and(|it| it.frontends.iter().any(|it| it.network().is_some()))
        };
        // A MUX balances over all hosts' back ends. A host does so only for internal VIPs and for routes' next hops.
        let is_needed = |host: &ResourceRef, owner: &ResourceRef| {
            slice.since(owner).is_some()
                && (node.kind == Kind::LoadBalancerMuxes
                    || node == host
                    || owner.kind == Kind::RouteTables
                    || is_internal(owner))
        };
        let mut stale = std::mem::take(&mut self.stale_hosts);
        for owner in std::mem::take(&mut self.stale_owners) {
            let differs = |host: &&ResourceRef| self.has_results(host, &owner) != is_needed(host, &owner);
            stale.extend(health.reporters_of(&owner).filter(differs).cloned());
        }
        let mut changes = Vec::new();
        for host in stale.into_iter().filter(|host| slice.since(host).is_some()) {
            let Some(known) = health.by_host().of(&host) else { continue };
            let backends = (known.backends.as_ref()).map(|all| {
                all.iter().filter(|it| is_needed(&host, &it.check.resource_ref)).cloned().collect()
            });
            let latest = HostHealth { is_lost: known.is_lost, backends };
            // A node may know more than a controller that has just started, so "nothing is known" is not sent.
            if self.sent.insert(host.clone(), latest.clone()).unwrap_or_default() != latest {
                changes.push((host, latest));
            }
        }
        size::batches(changes).into_iter().map(|servers| line(&Down::Health { servers })).collect()
    }
}
