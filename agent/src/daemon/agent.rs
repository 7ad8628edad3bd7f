//! `Agent`, the state of the running agent: its goal, its machine's facts, its role and its resources' states.
//!
//! The other files of this directory drive it: `updates` takes in the goal, `admit` plans it, `reconcile` applies it,
//! and `requests` answers commands.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_kernel::{Kernel, Priority};
use southd_plan::{Admission, Facts, News};
use southd_protocol::ResourceRef;
use southd_protocol::channel::{self, Handover, Position};
use southd_protocol::goal::{Goal, ValidatedGoal};
use southd_protocol::health::{Health, HostHealth, Verdict};
use southd_protocol::metering::Meters;
use southd_protocol::status::Finding;
use southd_protocol::tenant_state::{LearnedRoutes, TenantState};

use super::memory::tune_allocator;
use crate::Error;
use crate::config::{Config, Origin};
use crate::diagnosis::drops::RecentDrops;
use crate::holders::HolderSync;
use crate::node::counters::Counters;
use crate::node::shares::{Networks, TablePressure};
use crate::role::Role;
use crate::role::gateway::tenant_state::tenant_state;
use crate::role::host::{Activity, Host};
use crate::status::{BriefStates, Invalidation, StateTable};
use crate::store::health::HealthStore;
use crate::store::journal::Journal;
use crate::store::left_out::LeftOut;

/// The store name in the `Position` of a goal that came from files.
pub(super) const FILES: &str = "";

/// The state of the goal's source.
#[derive(PartialEq)]
pub(super) enum SourceState {
    /// The source has given no goal yet, and the saved goal is not used yet.
    Awaited,
    /// The source has still given no goal, so the saved one is in use.
    Late,
    /// The goal is the source's latest.
    Current,
    /// The source is unreachable or unreadable, and the last goal stays in force.
    Troubled,
}

/// Makes a `Step` from the agent. It is a macro so that it borrows only those fields, and leaves the role free to
/// change.
macro_rules! step {
    ($agent:expr) => {
        $crate::node::step::Step {
            node: &$agent.node,
            validated: &$agent.validated,
            has_goal: $agent.position.is_some()
                && $agent.source_state != $crate::daemon::agent::SourceState::Awaited,
            is_current: $agent.source_state == $crate::daemon::agent::SourceState::Current,
            revision: $agent.position.as_ref().map_or(0, |position| position.revision),
            facts: &$agent.facts,
            health: &$agent.health,
            admission: &$agent.admission,
            announcer_failure: $agent.announcer_failure.as_deref(),
        }
    };
}
pub(super) use step;

pub struct Agent {
    pub(super) node: ResourceRef,
    pub(super) validated: ValidatedGoal,
    /// The goal's revision. It is `None` until there has been a whole goal, and until then nothing is removed from the
    /// kernel.
    pub(super) position: Option<Position>,
    pub(super) source_state: SourceState,
    pub(super) source_findings: Vec<Finding>,
    /// The node's findings that come from the other parts of its process.
    pub(super) process_findings: Vec<Finding>,
    pub(super) announcer_failure: Option<String>,
    pub(super) is_hosted: bool,
    pub(super) journal: Journal,
    pub(super) unreadable_journal: Option<String>,
    pub(super) unsaved: Option<String>,
    /// What is on disk: the saved goal's position, and what that goal leaves out.
    pub(super) saved: (Option<Position>, LeftOut),
    /// The names of the NICs that are refused now.
    pub(super) refused_nics: BTreeSet<String>,
    /// The NICs that were refused before the restart. They stay blocked until the source gives a goal.
    pub(super) inherited_nics: BTreeSet<String>,
    pub(super) state_dir: PathBuf,
    pub(super) admission: Admission,
    /// The earliest time at which withheld resources are tried again.
    pub(super) retry_at: Instant,
    pub(super) networks: Networks,
    pub(super) table_pressure: TablePressure,
    /// The changes of the goal and of health that have not been planned yet.
    pub(super) news: News,
    pub(super) facts: Facts,
    /// The value of `Kernel::readings` when `facts.ports` was last built.
    pub(super) ports_read_at: Option<u64>,
    /// The names of the uplinks.
    pub(super) uplinks: Vec<String>,
    /// The configured speed of the uplink, which overrides the driver's.
    pub(super) uplink_mbps: Option<u32>,
    pub(super) health: Health,
    pub(super) health_store: HealthStore,
    /// The servers whose MUX's heartbeats have stopped, each with its last reported health. They count as lost.
    pub(super) silent_servers: BTreeMap<ResourceRef, Option<HostHealth>>,
    pub(super) holders: HolderSync,
    pub(super) kernel: Kernel,
    pub(super) role: Role,
    pub(super) states: StateTable,
    pub(super) invalidation: Invalidation,
    pub(super) drops: RecentDrops,
    /// How often `reconcile` has run, and for how long in all.
    pub(super) reconcile_totals: (u64, Duration),
}

impl Agent {
    /// Loads the role's programs and the saved goal. It changes nothing in the data path.
    pub async fn start(config: &Config) -> Result<Self, Error> {
        tune_allocator();
        let priority = if config.is_hosted { Priority::HostedMux } else { Priority::Main };
        let kernel = Kernel::open_at(priority, southd_mux::is_own_xdp).await?;
        let (holders, heard) = HolderSync::new(&config.node, &config.directories.state);
        let role = Role::load(config, &kernel, heard)?;
        let journal = Journal::new(&config.directories.state, &config.node);
        let (saved, unreadable_journal) =
            journal.load().map_or_else(|why| (None, Some(why)), |saved| (saved, None));
        let mut validated = ValidatedGoal::default();
        let position = saved.map(|saved| {
            validated.replace(saved.entries);
            saved.position
        });
        let has_controller = matches!(config.origin, Origin::Controller { .. });
        let mut admission = Admission::new(config.table_sizes.capacities(config.node.kind));
        let left_out = LeftOut::load(&config.directories.state)
            .inspect_err(|error| tracing::warn!("{error}"))
            .unwrap_or_default();
        let (health_store, mut health) = (HealthStore::new(&config.directories.run), Health::default());
        for (server, saved) in health_store.load() {
            // With no controller, nothing would ever correct another host's reports.
            let is_heard = has_controller || server == *validated.goal().agent_of(&config.node);
            match is_heard && validated.goal().document(&server).is_some() {
                true => _ = health.set(&server, saved),
                false => health_store.save(&server, None),
            }
        }
        admission.inherited = left_out.networks.clone();
        Ok(Self {
            node: config.node.clone(),
            validated,
            refused_nics: BTreeSet::new(),
            inherited_nics: left_out.nics.clone(),
            saved: (position.clone(), left_out),
            state_dir: config.directories.state.clone(),
            admission,
            retry_at: Instant::now(),
            networks: Networks::default(),
            table_pressure: TablePressure::default(),
            position,
            source_state: SourceState::Awaited,
            source_findings: Vec::new(),
            process_findings: Vec::new(),
            announcer_failure: None,
            silent_servers: BTreeMap::new(),
            is_hosted: config.is_hosted,
            journal,
            unreadable_journal,
            unsaved: None,
            news: News::default(),
            facts: Facts { has_controller, uplink_name: config.uplink.clone(), ..Facts::default() },
            ports_read_at: None,
            uplinks: config.uplinks.clone(),
            uplink_mbps: config.uplink_mbps.map(u32::from),
            health,
            health_store,
            holders,
            kernel,
            role,
            states: StateTable::new(has_controller),
            invalidation: Invalidation::default(),
            drops: RecentDrops::default(),
            reconcile_totals: Default::default(),
        })
    }

    /// Waits until a link, a health check, a peer or a shared address's holder changes, or until withheld resources should be tried again. It is
    /// cancel safe.
    pub async fn changed(&mut self) {
        tokio::select! {
            () = tokio::time::sleep_until(self.retry_at.into()), if self.admission.may_fit() => {}
            () = self.kernel.changed() => {}
            () = self.role.changed() => {}
            () = self.holders.changed(self.validated.goal()) => {}
        }
    }

    pub fn goal(&self) -> &Goal {
        self.validated.goal()
    }

    /// What a controller is told of this machine.
    pub fn facts_for_controller(&self) -> channel::Facts {
        let mut facts = self.facts.for_controller();
        if let Role::Host(host, _) = &self.role {
            let arrived = self.facts.ports.iter().filter(|port| host.migration.awaits_nic(port.port.ifindex));
            facts.arrived.extend(arrived.map(|port| port.nic.clone()));
        }
        facts
    }

    /// The goal's position, if it came from a controller.
    pub fn position(&self) -> Option<&Position> {
        self.position.as_ref().filter(|position| position.store != FILES)
    }

    /// Whether the goal is the source's latest, as far as is known.
    pub fn is_current(&self) -> bool {
        self.source_state == SourceState::Current
    }

    /// The states that a controller is sent.
    pub fn brief_states(&self) -> Option<&BriefStates> {
        self.states.brief()
    }

    /// The results of this host's own health checks, once all have run.
    pub fn verdicts(&self) -> Option<&[Verdict]> {
        self.health.of(&self.node).filter(|_| self.role.has_reported_health())?.backends.as_deref()
    }

    pub fn meters(&mut self) -> Option<&Meters> {
        self.role.host()?.metering.meters()
    }

    /// The state of each virtual gateway on this node: its connections and its BGP peers.
    pub fn tenant_states(&self) -> BTreeMap<ResourceRef, TenantState> {
        let state = |(name, tenant): (&ResourceRef, _)| {
            Some((name.clone(), tenant_state(self.goal().get(name)?, tenant)))
        };
        self.role.tenants().filter_map(state).collect()
    }

    /// The routes learned by BGP, for each virtual gateway whose routes the controller does not have yet.
    pub fn unreported_routes(&self) -> BTreeMap<ResourceRef, Arc<LearnedRoutes>> {
        self.role
            .tenants()
            .filter_map(|(name, tenant)| Some((name.clone(), tenant.unreported_routes.clone()?)))
            .collect()
    }

    /// Takes the exported flows of the NICs that have migrated away.
    pub fn take_handovers(&mut self) -> Vec<Handover> {
        self.role.host().map(|host| std::mem::take(&mut host.migration.departing)).unwrap_or_default()
    }

    /// Does the work of each second that needs no `reconcile`, such as writing flow logs.
    pub fn tick(&mut self) {
        self.drops.tick();
        self.role.host().into_iter().for_each(|host| host.write_flow_log(&step!(self)));
    }

    /// Saves flow logs and meters before the agent exits, because the machine may be about to stop too.
    pub fn finish(&mut self) {
        self.tick();
        self.role.host().into_iter().for_each(Host::save_meters);
    }

    /// A cheap summary of the traffic so far. While it is `Some` and unchanged, `counters` are unchanged too.
    pub fn activity(&self) -> Option<Activity> {
        self.role.activity(self.kernel.repairs())
    }

    pub fn counters(&mut self) -> Counters {
        let counters = self.role.counters(&step!(self), self.kernel.repairs());
        counters.inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default()
    }
}
