//! Applies events from the goal's source, which is files or a controller, to the agent's copy of the goal and of the
//! back ends' health. Nothing reaches the kernel until the next `reconcile`.

use std::collections::BTreeSet;

use southd_protocol::channel::Position;
use southd_protocol::health::HostHealth;
use southd_protocol::{Kind, ResourceRef};

use super::agent::{Agent, FILES, SourceState, step};
use super::memory::release_memory;
use crate::role::Role;
use crate::source::event::Event;
use crate::source::follow_files;

impl Agent {
    /// Applies one event from the source to the goal or to the back ends' health.
    pub fn take(&mut self, event: Event) {
        let (changed, position) = match event {
            Event::Trouble(findings) => {
                (self.source_state, self.source_findings) = (SourceState::Troubled, findings);
                return;
            }
            Event::Health(servers) => {
                // The controller echoes this host's own last report. That is used only after a restart, until the host
                // has new results.
                for (server, mut health) in servers {
                    health.is_lost &= server != self.node;
                    if let Some(reported) = self.silent_servers.get_mut(&server) {
                        *reported = Some(health.clone());
                        health.is_lost = true;
                    }
                    if server != self.node || !self.role.has_reported_health() {
                        self.record_health(server, health);
                    }
                }
                return;
            }
            Event::Asked(_) => return,
            Event::Flows(handover) => {
                if let Some(host) = self.role.host() {
                    host.migration.arriving.push(handover);
                }
                return;
            }
            Event::Whole { entries, position, notes } => {
                self.source_findings = notes;
                let changed = match position {
                    Some(_) => self.validated.replace(entries).0,
                    None => follow_files(&mut self.validated, entries, &mut self.source_findings),
                };
                release_memory();
                (changed, position)
            }
            Event::Delta { entries, deleted, position } => {
                (self.validated.amend(entries, &deleted), Some(position))
            }
        };
        let position = position.unwrap_or_else(|| {
            let before = self.position.as_ref().filter(|before| before.store == FILES);
            let revision =
                before.map_or(1, |before| before.revision.saturating_add((!changed.is_empty()).into()));
            Position { store: FILES.into(), revision }
        });
        (self.source_state, self.position) = (SourceState::Current, Some(position));
        self.admission.inherited.clear();
        self.inherited_nics.clear();
        for gone in changed.iter().filter(|change| change.after.is_none() && change.reference != self.node) {
            if self.health.of(&gone.reference).is_some() {
                self.health.forget(&gone.reference);
                self.health_store.save(&gone.reference, None);
            }
        }
        self.news.changed.extend(changed);
    }

    /// Whether the agent is still waiting for its source's first goal.
    pub fn is_waiting(&self) -> bool {
        self.source_state == SourceState::Awaited
    }

    /// Stops waiting for the source, so that the saved goal is used.
    pub fn stop_waiting(&mut self) {
        self.source_state = SourceState::Late;
    }

    /// Takes the hosts of MUXes that have fallen silent for lost, and those that are heard again for what they were. So
    /// a dead machine's back ends leave rotation with no controller. Returns whether that changed anything.
    pub(super) fn follow_heartbeats(&mut self) -> bool {
        let Role::Mux(mux) = &self.role else { return false };
        let hosts = mux.silent_siblings().map(|sibling| self.validated.goal().agent_of(sibling));
        let silent: BTreeSet<_> = hosts.filter(|host| host.kind == Kind::Servers).cloned().collect();
        let back: Vec<_> = self.silent_servers.extract_if(.., |server, _| !silent.contains(server)).collect();
        let gone: Vec<_> =
            silent.into_iter().filter(|server| !self.silent_servers.contains_key(server)).collect();
        let has_changed = !back.is_empty() || !gone.is_empty();
        for (server, reported) in back {
            self.health.forget(&server);
            reported.into_iter().for_each(|health| _ = self.health.set(&server, health));
            self.news.health.insert(server);
        }
        for server in gone {
            let reported = self.health.of(&server).cloned();
            self.silent_servers.insert(server.clone(), reported.clone());
            self.record_health(server, HostHealth { is_lost: true, ..reported.unwrap_or_default() });
        }
        has_changed
    }

    /// Takes the changes of shared addresses' holders, for the next plan.
    pub(super) fn follow_holders(&mut self) {
        if step!(self).has_goal {
            let goal = self.validated.goal();
            self.holders.follow_goal(goal, &self.news.changed);
            for ((network, address), holder) in self.holders.take_changes() {
                self.news.record_holder(goal, &mut self.health, (&network, address), holder);
            }
        }
    }

    /// Records a server's health report. Returns whether it changed anything.
    pub(super) fn record_health(&mut self, server: ResourceRef, health: HostHealth) -> bool {
        let has_changed = self.news.record_health(&mut self.health, server.clone(), health);
        // After a restart, the heartbeats show anew whether a server is silent.
        if has_changed && !self.silent_servers.contains_key(&server) {
            self.health_store.save(&server, self.health.of(&server));
        }
        has_changed
    }
}
