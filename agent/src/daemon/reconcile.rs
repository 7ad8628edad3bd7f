//! The one step that touches the kernel: read the machine, plan, apply, and record each resource's state.
//!
//! The periodic resync, which makes the next step read the kernel back, is here too.

use std::sync::Arc;
use std::time::Instant;

use southd_kernel::{LinkKind, PORT_PREFIX, is_named, is_own_link};
use southd_plan::{PORT_ALIAS, PortFacts};
use southd_protocol::health::HostHealth;
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Id, Kind};
use southd_tables::kernel::PortTags;
use southd_vswitch::Port;

use super::agent::{Agent, SourceState, step};
use super::memory::release_memory;
use crate::node::machine;
use crate::node::shares::Reading;
use crate::role::Role;
use crate::store::left_out::refused_nics;

impl Agent {
    /// Makes the kernel match the goal, and records each resource's state. Returns false if work remains.
    pub async fn reconcile(&mut self, source_is_behind: bool) -> bool {
        let started = Instant::now();
        let (refreshed, was_taking_over) = (self.kernel.refresh().await, self.role.is_taking_over());
        let mut is_done = self.apply().await;
        // The tables learn a device's index only once the device has been made.
        if self.devices() != self.facts.devices() {
            is_done = self.apply().await;
        }
        // This host's own health checks also decide which back ends its internal VIPs use.
        if let Some(verdicts) = self.role.verdicts(&self.node)
            && self.record_health(self.node.clone(), HostHealth { is_lost: false, backends: Some(verdicts) })
        {
            is_done = self.apply().await;
        }
        if self.follow_heartbeats() {
            is_done = self.apply().await;
        }
        if self.holders.take_has_new_findings() {
            self.invalidation.invalidate_all();
        }
        let due = self.invalidation.take(&step!(self), self.role.shared_inputs(&step!(self)));
        let mut draft = self.role.findings(&step!(self), due);
        draft.add_shortages(&step!(self), &self.networks, &self.table_pressure);
        draft.add(&self.node, self.process_findings.iter().cloned().chain(self.misplacement()));
        self.holders
            .findings(self.validated.goal())
            .for_each(|(resource, finding)| draft.add(resource, [finding]));
        draft.add(&self.node, machine::lost_uplinks(&self.facts));
        draft.add(&self.node, self.goal_source_findings(source_is_behind));
        draft.add(
            &self.node,
            refreshed.as_ref().err().map(|error| Finding::failure(StateCode::Unknown, error.to_string())),
        );
        self.states.record(draft, self.validated.goal());

        if was_taking_over && step!(self).has_goal {
            release_memory();
        }
        self.reconcile_totals = (self.reconcile_totals.0 + 1, self.reconcile_totals.1 + started.elapsed());
        is_done && refreshed.is_ok()
    }

    async fn apply(&mut self) -> bool {
        self.observe();
        self.follow_holders();
        let changed = self.admit();
        let is_done = self.role.apply(&step!(self), &changed, &mut self.kernel).await;
        self.role.host().into_iter().for_each(|host| host.announce_moves(self.validated.goal(), &changed));
        self.holders.listen(self.validated.goal(), || self.role.sources());
        self.invalidation.note(&step!(self), &changed, self.role.take_replanned());
        is_done
    }

    /// The interface indexes of southd's own devices as the kernel has them now, in the order of `Facts::devices`.
    fn devices(&self) -> [Option<u32>; 4] {
        let kernel = &self.kernel;
        [
            kernel.tunnel().map(|link| link.index),
            kernel.service_netns().map(|(_, index)| *index),
            kernel.shaper().map(|link| link.index),
            kernel.xfrm_link().map(|link| link.index),
        ]
    }

    /// Updates `facts` from the kernel's links and addresses.
    pub(super) fn observe(&mut self) {
        [
            self.facts.tunnel_ifindex,
            self.facts.service_ifindex,
            self.facts.shaper_ifindex,
            self.facts.seal_ifindex,
        ] = self.devices();
        let wiring = self.kernel.wiring(&self.uplinks);
        let working = self.uplinks.iter().filter(|name| !wiring.broken.contains(name));
        let mbps = self
            .uplink_mbps
            .or_else(|| working.filter_map(|name| self.kernel.speed_of(name)).reduce(u32::saturating_add));
        let (kernel, facts) = (&self.kernel, &mut self.facts);
        (facts.uplink, facts.wiring) = (machine::uplinks(&wiring, mbps), wiring);
        facts.addresses = kernel.addresses().iter().map(|(_, address)| address.addr()).collect();
        let mut refused = refused_nics(&self.validated, &self.admission);
        refused.extend(self.inherited_nics.iter().cloned());
        if self.ports_read_at == Some(kernel.readings()) && refused == self.refused_nics {
            return;
        }
        (self.ports_read_at, self.refused_nics) = (Some(kernel.readings()), refused);
        let of_tenants = kernel.links().filter(|link| {
            is_named(&link.name, PORT_PREFIX) && link.has_peer && !link.alias.starts_with(PORT_ALIAS)
        });
        facts.tenant_ports = of_tenants
            .map(|link| (link.name.clone(), Port { ifindex: link.index, has_peer: true }))
            .collect();
        let candidates =
            kernel.links().filter(|link| !self.uplinks.contains(&link.name) && !is_own_link(&link.name));
        let ports = candidates.filter_map(|link| {
            let nic = link.alias.strip_prefix(PORT_ALIAS)?;
            Some(PortFacts {
                nic: nic.to_owned(),
                is_refused: nic.parse().is_ok_and(|name: Id| self.refused_nics.contains(&*name.folded())),
                interface: link.name.clone(),
                mtu: (link.kind == LinkKind::Veth).then_some(link.mtu),
                // Redirecting straight into a veth's peer would bypass a port that has been set down.
                port: Port { ifindex: link.index, has_peer: link.has_peer && link.is_up },
                is_running: link.is_up && link.has_carrier,
            })
        });
        facts.ports = Arc::new(ports.collect());
        let tags = kernel
            .links()
            .filter(|link| !link.tags.is_empty())
            .map(|link| (link.index, PortTags::parse(&link.tags)));
        facts.port_tags = tags.filter(|(_, tags)| *tags != PortTags::default()).collect();
    }

    /// The failure of an agent that was started as a node whose role belongs to a host's agent.
    fn misplacement(&self) -> Option<Finding> {
        let server =
            Some(self.goal().agent_of(&self.node)).filter(|it| **it != self.node && !self.is_hosted)?;
        let message = format!(
            "the agent of its server, {server}, takes this role; stop this agent, or remove `server`"
        );
        Some(Finding::failure(StateCode::PolicyConfigurationFailure, message))
    }

    /// The node's findings about its goal's source and its saved goal.
    fn goal_source_findings(&self, source_is_behind: bool) -> Vec<Finding> {
        let warning = |message: &String| Finding::warning(StateCode::Unknown, message);
        let mut findings = self.source_findings.clone();
        let unreadable = self.unreadable_journal.iter().filter(|_| self.journal.has_set_aside());
        findings.extend(unreadable.chain(&self.unsaved).map(warning));
        let code = StateCode::PolicyConfigurationFailure;
        findings.extend(match (&self.source_state, &self.position) {
            (SourceState::Awaited | SourceState::Late, _) => {
                Some(Finding::in_progress("it is waiting for its goal"))
            }
            _ if source_is_behind => {
                Some(Finding::in_progress("the goal's files are changing, or are open for writing"))
            }
            (SourceState::Current, _) => None,
            (SourceState::Troubled, None) => {
                let result = if self.node.kind == Kind::Servers {
                    "new ports are blocked"
                } else {
                    "it announces nothing"
                };
                Some(Finding::failure(code, format!("it has no goal, so {result}")))
            }
            (SourceState::Troubled, Some(position)) => Some(Finding::warning(
                code,
                format!("the goal of revision {} stays in force", position.revision),
            )),
        });
        findings
    }

    /// Makes the next `reconcile` read the links again.
    pub fn reread_links(&mut self) {
        self.kernel.invalidate();
    }

    /// Makes the next `reconcile` read the kernel back. Unless it is `thorough`, what is slow to read is left to a
    /// later resync.
    pub fn resync(&mut self, thorough: bool) {
        match thorough {
            true => self.kernel.invalidate(),
            false => self.kernel.resync(),
        }
        self.role.request_resync(thorough);
        if matches!(self.role, Role::Mux(_)) {
            // A MUX's rates are measured between two readings, so it must be read regularly.
            self.counters();
        }
        let before = self.table_pressure.lately.clone();
        self.table_pressure.note(&self.usage());
        if thorough || before != self.table_pressure.lately {
            self.invalidation.invalidate_all();
        }
        release_memory();
        if self.unsaved.is_some() {
            self.save(&[]);
        }
    }

    /// Returns whether someone has emptied a BPF map. If so, the next `reconcile` reads all maps back.
    pub fn check_for_drift(&mut self) -> bool {
        let has_drifted = self.role.has_drifted();
        if has_drifted {
            self.role.request_resync(true);
        }
        has_drifted
    }

    pub(super) fn usage(&self) -> Reading {
        self.role.usage().inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default()
    }
}
