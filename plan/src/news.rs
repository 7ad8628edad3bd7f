//! `News`, the pending changes of the goal and of the back ends' health, which the plan has yet to take in.

use std::collections::BTreeSet;
use std::net::IpAddr;

use itertools::EitherOrBoth::Both;
use itertools::Itertools;
use southd_protocol::dependencies::{Dirty, Scope};
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::health::{Health, HostHealth};
use southd_protocol::holders::Holder;
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::{Kind, ResourceRef};

#[derive(Default)]
pub struct News {
    pub changed: Vec<Changed>,
    /// The load balancers, public addresses and route tables whose back ends' health has changed. A server stands for all that
    /// have a back end on it. A network is here if one of its shared addresses has another holder.
    pub health: BTreeSet<ResourceRef>,
}

impl News {
    pub fn is_empty(&self) -> bool {
        self.changed.is_empty() && self.health.is_empty()
    }

    /// Puts a server's report into `health`, and notes the services that it affects. Returns whether it changed
    /// anything.
    pub fn record_health(&mut self, health: &mut Health, server: ResourceRef, report: HostHealth) -> bool {
        let before = health.of(&server).cloned().unwrap_or_default();
        if !health.set(&server, report) {
            return false;
        }
        let after = health.of(&server).filter(|after| after.is_lost == before.is_lost);
        match before.backends.as_ref().zip(after.and_then(|after| after.backends.as_ref())) {
            Some((before, after)) => {
                let pairs =
                    before.iter().merge_join_by(after, Ord::cmp).filter(|pair| !matches!(pair, Both(..)));
                self.health.extend(pairs.map(|pair| pair.into_left().check.resource_ref.clone()));
            }
            None => _ = self.health.insert(server),
        }
        true
    }

    /// Puts the holder of a shared address into `health`, and notes what that affects.
    pub fn record_holder(
        &mut self,
        goal: &Goal,
        health: &mut Health,
        (network, address): (&ResourceRef, IpAddr),
        holder: Option<Holder>,
    ) {
        health.holders.set(network, address, holder);
        self.health.extend(goal.public_ip_of(network, address).into_iter().chain([network]).cloned());
    }

    /// The load balancers and public addresses that must be planned again, or `None` for all.
    pub(crate) fn lb_services(&self, goal: &Goal, dirty: &Dirty<'_>) -> Option<BTreeSet<ResourceRef>> {
        let mut owners = dirty.lb_services()?;
        for reference in &self.health {
            match reference.kind {
                Kind::LoadBalancers | Kind::PublicIpAddresses => _ = owners.insert(reference.clone()),
                Kind::Servers | Kind::Gateways => {
                    owners.extend(goal.referrers(reference).flat_map(|nic| goal.balancers_of(nic)).cloned())
                }
                _ => {}
            }
        }
        // No reference leads from a public address to the NICs that may hold its shared address.
        let versions = self.changed.iter().flat_map(Changed::versions).filter_map(|it| Nic::of(&it.resource));
        let nics = dirty.of_kind(Scope::Backend, Kind::NetworkInterfaces).filter_map(|nic| goal.get(nic));
        owners.extend(versions.chain(nics).flat_map(|nic| goal.shared_public_ips(nic)).cloned());
        Some(owners)
    }
}
