//! `News`, the pending changes of the goal and of the back ends' health, which the plan has yet to take in.

use std::collections::BTreeSet;

use itertools::EitherOrBoth::Both;
use itertools::Itertools;
use southd_protocol::dependencies::Dirty;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::health::{Health, HostHealth};
use southd_protocol::{Kind, ResourceRef};

#[derive(Default)]
pub struct News {
    pub changed: Vec<Changed>,
    /// The load balancers and public addresses whose back ends' health has changed. A server stands for all that
    /// have a back end on it.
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

    /// The load balancers and public addresses that must be planned again, or `None` for all.
    pub(crate) fn lb_services(&self, goal: &Goal, dirty: &Dirty<'_>) -> Option<BTreeSet<ResourceRef>> {
        let mut owners = dirty.lb_services()?;
        for reference in &self.health {
            match reference.kind {
                Kind::LoadBalancers | Kind::PublicIpAddresses => _ = owners.insert(reference.clone()),
                _ => owners.extend(goal.referrers(reference).flat_map(|nic| goal.balancers_of(nic)).cloned()),
            }
        }
        Some(owners)
    }
}
