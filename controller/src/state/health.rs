//! The health of load balancers' back ends: each host's health check results, and which hosts are lost.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use southd_protocol::goal::{Changed, Goal};
use southd_protocol::health::{Health, HostHealth, Verdict};
use southd_protocol::resources::Nic;
use southd_protocol::{Kind, ResourceRef, limits, size};

/// A host that is silent for this long may have died. It is long enough for an agent to restart and dial again.
const LOST_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct BackendHealth {
    by_host: Health,
    /// For each load balancer or public address, the hosts whose last report has a result for it.
    reporters: HashMap<ResourceRef, BTreeSet<ResourceRef>>,
    /// The hosts that may be disconnected, and are not yet marked as lost. The tick looks only at these.
    watched: BTreeSet<ResourceRef>,
}

impl BackendHealth {
    pub fn by_host(&self) -> &Health {
        &self.by_host
    }

    /// The hosts that report on back ends of this load balancer or public address.
    pub fn reporters_of(&self, owner: &ResourceRef) -> impl Iterator<Item = &ResourceRef> {
        self.reporters.get(owner).into_iter().flatten()
    }

    /// Follows a change of the goal: it watches new hosts, and forgets deleted ones.
    pub fn follow(&mut self, changed: &[Changed]) {
        for Changed { reference, after, .. } in changed {
            if after.is_some() {
                self.watch(reference);
            } else {
                self.index(reference, false);
                self.by_host.forget(reference);
            }
        }
    }

    /// Begins to check whether a node is lost. It does nothing for a MUX, which has no back ends.
    pub fn watch(&mut self, node: &ResourceRef) {
        self.watched.extend(matches!(node.kind, Kind::Servers | Kind::Gateways).then(|| node.clone()));
    }

    /// Replaces a host's results, and says whether they have changed. The error says why the report is refused.
    ///
    /// Results about NICs on other hosts are ignored.
    pub fn take_report(
        &mut self,
        goal: &Goal,
        host: &ResourceRef,
        mut backends: Vec<Verdict>,
    ) -> Result<bool, String> {
        backends.retain(|verdict| {
            goal.get::<Nic>(&verdict.check.nic).is_some_and(|nic| nic.server.as_ref() == Some(host))
        });
        // The report is passed on, and a line that is too long would end the sessions of other nodes.
        if size::bytes(&backends) > limits::HEALTH_BYTES {
            return Err(format!("its health has more than the limit of {} MiB", limits::HEALTH_BYTES >> 20));
        }
        self.index(host, false);
        let has_changed = self.by_host.set(host, HostHealth { is_lost: false, backends: Some(backends) });
        self.index(host, true);
        Ok(has_changed)
    }

    /// Adds the owners in a host's current report to `reporters`, or removes them.
    fn index(&mut self, host: &ResourceRef, is_added: bool) {
        let results = self.by_host.of(host).and_then(|it| it.backends.as_ref()).into_iter().flatten();
        for owner in results.map(|verdict| &verdict.check.resource_ref) {
            if is_added {
                self.reporters.entry(owner.clone()).or_default().insert(host.clone());
            } else if self.reporters.get_mut(owner).is_some_and(|all| all.remove(host) && all.is_empty()) {
                self.reporters.remove(owner);
            }
        }
    }

    /// Marks the hosts that have been silent for too long as lost, and gives those that were not lost before.
    ///
    /// `silence` gives how long a host has been silent, or `None` if it is connected. A lost host that reconnects may
    /// have rebooted, so it stays lost until its next report.
    pub fn mark_lost(
        &mut self,
        goal: &Goal,
        silence: impl Fn(&ResourceRef) -> Option<Duration>,
    ) -> Vec<ResourceRef> {
        self.watched.retain(|host| goal.document(host).is_some() && silence(host).is_some());
        let overdue = self.watched.extract_if(.., |host| silence(host) > Some(LOST_AFTER));
        overdue.filter(|host| self.by_host.set(host, HostHealth { is_lost: true, backends: None })).collect()
    }
}
