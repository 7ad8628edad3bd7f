//! Passes each host's word on its back ends to the nodes that balance over them, and says when a host is lost.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use southd_protocol::channel::{Down, line};
use southd_protocol::goal::Goal;
use southd_protocol::health::{Health, HostHealth, Verdict};
use southd_protocol::resources::{LoadBalancer, Nic, Server};
use southd_protocol::{Kind, ResourceRef, limits, size};

use super::Fabric;
use super::slice::Slice;

/// A host that is silent for this long may have died. It is long enough for an agent to restart and dial again.
const LOST_AFTER: Duration = Duration::from_secs(10);

/// What one node has been told.
#[derive(Default)]
pub(super) struct Tidings {
    sent: HashMap<ResourceRef, HostHealth>,
    /// The servers whose health may differ from that.
    pub stale: BTreeSet<ResourceRef>,
    pub is_all_stale: bool,
}

impl Tidings {
    pub(super) fn new() -> Self {
        Self { is_all_stale: true, ..Self::default() }
    }

    /// The lines that bring `node` up to date.
    pub(super) fn lines(
        &mut self,
        node: &ResourceRef,
        slice: &Slice,
        goal: &Goal,
        health: &Health,
    ) -> String {
        let mut stale = std::mem::take(&mut self.stale);
        if std::mem::take(&mut self.is_all_stale) {
            self.sent.retain(|server, _| slice.since(server).is_some());
            stale.extend(slice.references().filter(|reference| reference.kind == Kind::Servers).cloned());
        }
        let is_internal = |owner: &ResourceRef| {
            goal.get::<LoadBalancer>(owner)
                .is_some_and(|it| it.frontends.iter().any(|it| it.network().is_some()))
        };
        let mut news = Vec::new();
        for server in stale.into_iter().filter(|server| slice.since(server).is_some()) {
            let Some(known) = health.of(&server) else { continue };
            let is_needed = |verdict: &&Verdict| {
                let owner = &verdict.check.resource_ref;
                slice.since(owner).is_some()
                    && (node.kind == Kind::LoadBalancerMuxes || *node == server || is_internal(owner))
            };
            let backends = known.backends.as_ref().map(|all| all.iter().filter(is_needed).cloned().collect());
            let told = HostHealth { is_lost: known.is_lost, backends };
            // A node may know more than a controller that has just started, so "nothing known" is not sent.
            if self.sent.insert(server.clone(), told.clone()).unwrap_or_default() != told {
                news.push((server, told));
            }
        }
        size::batches(news).into_iter().map(|servers| line(&Down::Health { servers })).collect()
    }
}

impl Fabric {
    /// A host is heard only on its own NICs.
    pub(super) fn take_verdicts(&mut self, host: &ResourceRef, mut backends: Vec<Verdict>) {
        backends.retain(|verdict| {
            self.goal.get::<Nic>(&verdict.check.nic).is_some_and(|nic| nic.server.as_ref() == Some(host))
        });
        // It is passed on, and a line that is too long would end the channels of others.
        if size::bytes(&backends) > limits::HEALTH_BYTES {
            return self.dismiss(
                host,
                &format!("its health has more than the limit of {} MiB", limits::HEALTH_BYTES >> 20),
            );
        }
        self.set_health(host, HostHealth { is_lost: false, backends: Some(backends) });
    }

    /// Marks the hosts that have fallen silent. One that comes back may have rebooted, so it is lost until it speaks.
    pub(super) fn count_losses(&mut self) {
        if self.fleet.is_blind() {
            return;
        }
        let is_silent =
            |server: &&ResourceRef| !self.is_connected(server) && self.silent_for(server) > LOST_AFTER;
        let silent = self.goal.all::<Server>().map(|(server, _)| server).filter(is_silent);
        let lost = silent.filter(|server| self.health.of(server).is_none_or(|known| !known.is_lost));
        for server in lost.cloned().collect::<Vec<_>>() {
            self.set_health(&server, HostHealth { is_lost: true, backends: None });
        }
    }

    fn set_health(&mut self, server: &ResourceRef, health: HostHealth) {
        if self.health.set(server, health) {
            self.pass_on_health(server);
        }
    }
}
