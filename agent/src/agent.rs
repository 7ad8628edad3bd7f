//! The agent's state, and the one step from the goal to the kernel and on to status.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_kernel::{Kernel, LinkKind, PORT_PREFIX, is_named, is_own_link};
use southd_plan::{Admission, Facts, News, PORT_ALIAS, PortFacts};
use southd_protocol::channel::{Handover, Position};
use southd_protocol::egress::Meters;
use southd_protocol::goal::{Goal, Ledger};
use southd_protocol::health::{Health, HostHealth, Verdict};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::tenant_state::{LearnedRoutes, TenantState};
use southd_protocol::{Id, Kind, ResourceRef};
use southd_vswitch::Port;

use crate::Error;
use crate::config::{Config, Origin};
use crate::counters::Counters;
use crate::diagnosis::drops::Recent;
use crate::journal::Journal;
use crate::left_out::{LeftOut, refused_nics};
use crate::memory::{release_memory, tune_allocator};
use crate::role::tenant_state;
use crate::role::{Activity, Host, Role};
use crate::shares::{Crowding, Networks, Reading};
use crate::source::Event;
use crate::status::{BriefStates, Invalidation, StateTable};
use crate::step::Step;

/// The store that a goal from files counts its revisions in.
const FILES: &str = "";

/// How the goal's source is doing.
#[derive(PartialEq)]
enum Supply {
    /// It has not been heard from, and the saved goal is held back.
    Awaited,
    Late,
    Current,
    Troubled,
}

/// What the agent's role works from. As a macro it borrows only those fields.
macro_rules! step {
    ($agent:expr) => {
        Step {
            node: &$agent.node,
            ledger: &$agent.ledger,
            has_goal: $agent.position.is_some() && $agent.supply != Supply::Awaited,
            is_current: $agent.supply == Supply::Current,
            revision: $agent.position.as_ref().map_or(0, |position| position.revision),
            facts: &$agent.facts,
            health: &$agent.health,
            admission: &$agent.admission,
        }
    };
}

mod admit;
mod requests;

pub struct Agent {
    node: ResourceRef,
    ledger: Ledger,
    /// Absent until there has been a whole goal. Until then nothing is swept.
    position: Option<Position>,
    supply: Supply,
    source_findings: Vec<Finding>,
    journal: Journal,
    unreadable_journal: Option<String>,
    unsaved: Option<String>,
    /// The position that the disk has, and what it says is left out.
    saved: (Option<Position>, LeftOut),
    /// The names of the NICs that are refused, and those of the agent before this one.
    refused_nics: BTreeSet<String>,
    inherited_nics: BTreeSet<String>,
    state_dir: PathBuf,
    admission: Admission,
    /// What is withheld is not tried again before this.
    retry_at: Instant,
    networks: Networks,
    crowding: Crowding,
    /// What has happened since the plan was made.
    news: News,
    facts: Facts,
    /// The kernel's `readings` that the ports among them are from.
    ports_read_at: Option<u64>,
    /// It stands in for what the uplink's driver says.
    uplink_mbps: Option<u32>,
    health: Health,
    kernel: Kernel,
    role: Role,
    states: StateTable,
    invalidation: Invalidation,
    drops: Recent,
    /// How often `reconcile` has run, and for how long in all.
    effort: (u64, Duration),
}

impl Agent {
    pub async fn start(config: &Config) -> Result<Self, Error> {
        tune_allocator();
        let kernel = Kernel::open(southd_mux::is_own_xdp).await?;
        let role = Role::load(config, &kernel)?;
        let journal = Journal::new(&config.directories.state, &config.node);
        let (saved, unreadable_journal) =
            journal.load().map_or_else(|why| (None, Some(why)), |saved| (saved, None));
        let mut ledger = Ledger::default();
        let position = saved.map(|saved| {
            ledger.replace(saved.entries);
            saved.position
        });
        let has_controller = matches!(config.origin, Origin::Controller { .. });
        let mut admission = Admission::new(config.table_sizes.capacities(config.node.kind));
        let left_out = LeftOut::load(&config.directories.state)
            .inspect_err(|error| tracing::warn!("{error}"))
            .unwrap_or_default();
        admission.inherited = left_out.networks.clone();
        Ok(Self {
            node: config.node.clone(),
            ledger,
            refused_nics: BTreeSet::new(),
            inherited_nics: left_out.nics.clone(),
            saved: (position.clone(), left_out),
            state_dir: config.directories.state.clone(),
            admission,
            retry_at: Instant::now(),
            networks: Networks::default(),
            crowding: Crowding::default(),
            position,
            supply: Supply::Awaited,
            source_findings: Vec::new(),
            journal,
            unreadable_journal,
            unsaved: None,
            news: News::default(),
            facts: Facts { has_controller, uplink_name: config.uplink.clone(), ..Facts::default() },
            ports_read_at: None,
            uplink_mbps: config.uplink_mbps.map(u32::from),
            health: Health::default(),
            kernel,
            role,
            states: StateTable::new(has_controller),
            invalidation: Invalidation::default(),
            drops: Recent::default(),
            effort: Default::default(),
        })
    }

    /// Takes news from the source.
    pub fn take(&mut self, event: Event) {
        let (changed, position) = match event {
            Event::Trouble(findings) => {
                (self.supply, self.source_findings) = (Supply::Troubled, findings);
                return;
            }
            Event::Health(servers) => {
                // The controller repeats a host's own last word, for the time after a restart.
                for (server, mut health) in servers {
                    health.is_lost &= server != self.node;
                    if server != self.node || !self.role.has_spoken() {
                        self.hear(server, health);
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
                    Some(_) => self.ledger.replace(entries).0,
                    None => crate::source::follow_files(&mut self.ledger, entries, &mut self.source_findings),
                };
                release_memory();
                (changed, position)
            }
            Event::Delta { entries, deleted, position } => {
                (self.ledger.amend(entries, &deleted), Some(position))
            }
        };
        let position = position.unwrap_or_else(|| {
            let before = self.position.as_ref().filter(|before| before.store == FILES);
            let revision =
                before.map_or(1, |before| before.revision.saturating_add((!changed.is_empty()).into()));
            Position { store: FILES.into(), revision }
        });
        (self.supply, self.position) = (Supply::Current, Some(position));
        self.admission.inherited.clear();
        self.inherited_nics.clear();
        for gone in changed.iter().filter(|change| change.after.is_none() && change.reference != self.node) {
            self.health.forget(&gone.reference);
        }
        self.news.changed.extend(changed);
    }

    pub fn is_waiting(&self) -> bool {
        self.supply == Supply::Awaited
    }

    /// Lets the saved goal be used.
    pub fn stop_waiting(&mut self) {
        self.supply = Supply::Late;
    }

    /// Waits for news of a link, a probe or a peer, or until what is withheld should be tried again.
    /// Nothing is lost if the wait is given up.
    pub async fn changed(&mut self) {
        tokio::select! {
            () = tokio::time::sleep_until(self.retry_at.into()), if self.admission.may_fit() => {}
            () = self.kernel.changed() => {}
            () = self.role.changed() => {}
        }
    }

    pub fn distrust_links(&mut self) {
        self.kernel.distrust();
    }

    /// Unless it is `thorough`, what takes long to read is left to one of the next.
    pub fn audit(&mut self, thorough: bool) {
        match thorough {
            true => self.kernel.distrust(),
            false => self.kernel.audit(),
        }
        self.role.distrust(thorough);
        if matches!(self.role, Role::Mux(_)) {
            // Its rates are measured from one reading to the next.
            self.counters();
        }
        let before = self.crowding.lately.clone();
        self.crowding.note(&self.usage());
        if thorough || before != self.crowding.lately {
            self.invalidation.invalidate_all();
        }
        release_memory();
        if self.unsaved.is_some() {
            self.save(&[]);
        }
    }

    /// Says whether a map has been emptied. If so, the next `reconcile` reads them all back.
    pub fn looks_for_drift(&mut self) -> bool {
        let has_drifted = self.role.has_drifted();
        if has_drifted {
            self.role.distrust(true);
        }
        has_drifted
    }

    /// Makes the kernel match the goal, and records each resource's state. Returns false if work remains.
    pub async fn reconcile(&mut self, source_is_behind: bool) -> bool {
        let started = Instant::now();
        let (refreshed, was_taking_over) = (self.kernel.refresh().await, self.role.is_taking_over());
        let mut is_done = self.apply().await;
        // The tables learn a device's index only once the device has been made.
        if self.devices() != self.facts.devices() {
            is_done = self.apply().await;
        }
        // What this host makes of its own back ends decides its internal VIPs' tables too.
        if let Some(verdicts) = self.role.verdicts(&self.node)
            && self.hear(self.node.clone(), HostHealth { is_lost: false, backends: Some(verdicts) })
        {
            is_done = self.apply().await;
        }
        let due = self.invalidation.take(&step!(self), self.role.circumstances(&step!(self)));
        let mut draft = self.role.findings(&step!(self), due);
        draft.add_shortages(&step!(self), &self.networks, &self.crowding);
        draft.add(&self.node, self.supply_findings(source_is_behind));
        draft.add(
            &self.node,
            refreshed.as_ref().err().map(|error| Finding::failure(StateCode::Unknown, error.to_string())),
        );
        self.states.record(draft, self.ledger.goal());

        if was_taking_over && step!(self).has_goal {
            release_memory();
        }
        self.effort = (self.effort.0 + 1, self.effort.1 + started.elapsed());
        is_done && refreshed.is_ok()
    }

    async fn apply(&mut self) -> bool {
        self.observe();
        let changed = self.admit();
        let is_done = self.role.apply(&step!(self), &changed, &mut self.kernel).await;
        self.invalidation.note(&step!(self), &changed, self.role.take_replanned());
        is_done
    }

    fn usage(&self) -> Reading {
        self.role.usage().inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default()
    }

    /// What `Facts::devices` should be.
    fn devices(&self) -> [Option<u32>; 4] {
        let kernel = &self.kernel;
        [
            kernel.tunnel().map(|link| link.index),
            kernel.annex().map(|(_, index)| *index),
            kernel.shaper().map(|link| link.index),
            kernel.seal().map(|link| link.index),
        ]
    }

    /// Says whether that was news.
    fn hear(&mut self, server: ResourceRef, health: HostHealth) -> bool {
        self.news.hear(&mut self.health, server, health)
    }

    fn observe(&mut self) {
        [
            self.facts.tunnel_ifindex,
            self.facts.service_ifindex,
            self.facts.shaper_ifindex,
            self.facts.seal_ifindex,
        ] = self.devices();
        let mbps = self.uplink_mbps.or_else(|| self.kernel.speed_of(&self.facts.uplink_name));
        let (kernel, facts) = (&self.kernel, &mut self.facts);
        facts.uplink = crate::uplink::named(kernel, &facts.uplink_name, mbps);
        facts.addresses = kernel.addresses().iter().map(|(_, address)| address.addr()).collect();
        let mut refused = refused_nics(&self.ledger, &self.admission);
        refused.extend(self.inherited_nics.iter().cloned());
        if self.ports_read_at == Some(kernel.readings()) && refused == self.refused_nics {
            return;
        }
        (self.ports_read_at, self.refused_nics) = (Some(kernel.readings()), refused);
        let of_tenants = kernel.links().filter(|link| is_named(&link.name, PORT_PREFIX) && link.has_peer);
        facts.tenant_ports = of_tenants
            .map(|link| (link.name.clone(), Port { ifindex: link.index, has_peer: true }))
            .collect();
        let candidates =
            kernel.links().filter(|link| link.name != facts.uplink_name && !is_own_link(&link.name));
        let ports = candidates.filter_map(|link| {
            let nic = link.alias.strip_prefix(PORT_ALIAS)?;
            Some(PortFacts {
                nic: nic.to_owned(),
                is_refused: nic.parse().is_ok_and(|name: Id| self.refused_nics.contains(&*name.folded())),
                interface: link.name.clone(),
                mtu: (link.kind == LinkKind::Veth).then_some(link.mtu),
                // The short cut into a veth's peer would pass a port that has been set down.
                port: Port { ifindex: link.index, has_peer: link.has_peer && link.is_up },
                is_running: link.is_up && link.has_carrier,
            })
        });
        facts.ports = Arc::new(ports.collect());
    }

    fn supply_findings(&self, source_is_behind: bool) -> Vec<Finding> {
        let warning = |message: &String| Finding::warning(StateCode::Unknown, message);
        let mut findings = self.source_findings.clone();
        let unreadable = self.unreadable_journal.iter().filter(|_| self.journal.has_set_aside());
        findings.extend(unreadable.chain(&self.unsaved).map(warning));
        let code = StateCode::PolicyConfigurationFailure;
        findings.extend(match (&self.supply, &self.position) {
            (Supply::Awaited | Supply::Late, _) => Some(Finding::in_progress("it is waiting for its goal")),
            _ if source_is_behind => {
                Some(Finding::in_progress("the goal's files are changing, or are open for writing"))
            }
            (Supply::Current, _) => None,
            (Supply::Troubled, None) => {
                let result = if self.node.kind == Kind::Servers {
                    "new ports are blocked"
                } else {
                    "it announces nothing"
                };
                Some(Finding::failure(code, format!("it has no goal, so {result}")))
            }
            (Supply::Troubled, Some(position)) => Some(Finding::warning(
                code,
                format!("the goal of revision {} stays in force", position.revision),
            )),
        });
        findings
    }

    pub fn goal(&self) -> &Goal {
        self.ledger.goal()
    }

    pub fn facts(&self) -> &Facts {
        &self.facts
    }

    /// The goal's position, if it came from a controller.
    pub fn position(&self) -> Option<&Position> {
        self.position.as_ref().filter(|position| position.store != FILES)
    }

    /// Whether the goal is the source's latest, as far as is known.
    pub fn is_current(&self) -> bool {
        self.supply == Supply::Current
    }

    /// The states that a controller is sent.
    pub fn brief_states(&self) -> Option<&BriefStates> {
        self.states.brief()
    }

    pub fn verdicts(&self) -> Option<&[Verdict]> {
        self.health.of(&self.node).filter(|_| self.role.has_spoken())?.backends.as_deref()
    }

    pub fn meters(&mut self) -> Option<&Meters> {
        self.role.host()?.egress.meters()
    }

    /// What is observed of a gateway's tenants.
    pub fn tenant_states(&self) -> BTreeMap<ResourceRef, TenantState> {
        let state = |(name, tenant): (&ResourceRef, _)| {
            Some((name.clone(), tenant_state(self.goal().get(name)?, tenant)))
        };
        self.role.tenants().filter_map(state).collect()
    }

    /// The learned routes of the tenants for which the controller has others.
    pub fn route_news(&self) -> BTreeMap<ResourceRef, Arc<LearnedRoutes>> {
        self.role.tenants().filter_map(|(name, tenant)| Some((name.clone(), tenant.news.clone()?))).collect()
    }

    pub fn take_handovers(&mut self) -> Vec<Handover> {
        self.role.host().map(|host| std::mem::take(&mut host.migration.departing)).unwrap_or_default()
    }

    /// What is done every second, and needs no `reconcile`.
    pub fn tick(&mut self) {
        self.drops.tick();
        self.role.host().into_iter().for_each(|host| host.write_records(&step!(self)));
    }

    /// The machine may be about to stop too.
    pub fn finish(&mut self) {
        self.tick();
        self.role.host().into_iter().for_each(Host::save_meters);
    }

    /// While this is some and stays the same, so do `counters`. It costs far less to read.
    pub fn activity(&self) -> Option<Activity> {
        self.role.activity(self.kernel.repairs())
    }

    pub fn counters(&mut self) -> Counters {
        let counters = self.role.counters(&step!(self), self.kernel.repairs());
        counters.inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default()
    }
}
