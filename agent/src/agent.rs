//! The agent's state, and the one step from the goal to the kernel and on to status.

use std::collections::BTreeMap;

use southd_kernel::{Desired, Hooks, Kernel, LinkKind, TUNNEL_NAME};
use southd_protocol::channel::Position;
use southd_protocol::counters::{Counts, describe};
use southd_protocol::goal::{Changed, Goal, Ledger};
use southd_protocol::status::{Finding, Observed, Report, ResourceReport, StateCode};
use southd_protocol::{Kind, ResourceRef};
use southd_vswitch::{Hook, Port, Switch};

use crate::config::{Config, Origin};
use crate::journal::Journal;
use crate::plan::{Facts, PORT_ALIAS, Plan, PortFacts, Ports, Uplink};
use crate::source::Event;
use crate::status::{self, Findings, States};
use crate::{Error, counters};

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
    /// What has changed since the plan was made.
    changed: Vec<Changed>,
    facts: Facts,
    plan: Option<Plan>,
    kernel: Kernel,
    switch: Switch<ResourceRef>,
    /// Whether another build's programs may still be attached, and need their maps.
    is_taking_over: bool,
    states: States,
}

impl Agent {
    pub async fn start(config: &Config) -> Result<Self, Error> {
        let switch = Switch::load(Some(&config.directories.bpf), config.max_flows)?;
        let journal = Journal::new(&config.directories.state, &config.node);
        let (saved, unreadable_journal) =
            journal.load().map_or_else(|why| (None, Some(why)), |saved| (saved, None));
        let mut ledger = Ledger::default();
        let position = saved.map(|saved| {
            ledger.replace(saved.entries);
            saved.position
        });
        let has_controller = matches!(config.origin, Origin::Controller { .. });
        Ok(Self {
            node: config.node.clone(),
            ledger,
            position,
            supply: Supply::Awaited,
            source_findings: Vec::new(),
            journal,
            unreadable_journal,
            unsaved: None,
            changed: Vec::new(),
            facts: Facts { has_controller, uplink_name: config.uplink.clone(), ..Facts::default() },
            plan: None,
            kernel: Kernel::open().await?,
            switch,
            is_taking_over: true,
            states: States::new(),
        })
    }

    /// Takes news from the source. A new goal is saved before it is applied, so the disk is never behind the kernel.
    pub fn take(&mut self, event: Event) {
        let (changed, position) = match event {
            Event::Trouble(findings) => {
                (self.supply, self.source_findings) = (Supply::Troubled, findings);
                return;
            }
            Event::Whole { entries, position, notes } => {
                self.source_findings = notes;
                let changed = self.ledger.replace(entries).0;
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
        self.supply = Supply::Current;
        if self.position.replace(position) != self.position || !changed.is_empty() {
            self.save(&changed);
        }
        self.changed.extend(changed);
    }

    fn save(&mut self, changed: &[Changed]) {
        let saved =
            self.position.as_ref().map(|position| self.journal.save(self.ledger.goal(), changed, position));
        self.unsaved =
            saved.and_then(Result::err).map(|error| format!("{error}; a restart would use an older goal"));
    }

    pub fn is_waiting(&self) -> bool {
        self.supply == Supply::Awaited
    }

    /// Lets the saved goal be used.
    pub fn stop_waiting(&mut self) {
        self.supply = Supply::Late;
    }

    pub async fn links_changed(&mut self) {
        self.kernel.changed().await;
    }

    pub fn distrust_links(&mut self) {
        self.kernel.distrust();
    }

    pub fn distrust_all(&mut self) {
        self.kernel.distrust();
        self.switch.distrust();
        release_memory();
        if self.unsaved.is_some() {
            self.save(&[]);
        }
    }

    /// Makes the kernel match the goal, and records each resource's state. Returns false if work remains.
    pub async fn reconcile(&mut self, source_is_behind: bool) -> bool {
        let refreshed = self.kernel.refresh().await;
        let mut observed = self.apply().await;
        // The switch learns the tunnel's index only once the tunnel has been made.
        if self.kernel.tunnel().map(|link| link.index) != self.facts.tunnel_ifindex {
            observed = self.apply().await;
        }
        let mut findings = match &self.plan {
            Some(plan) => status::findings(&self.node, &self.ledger, plan, &observed),
            None => Findings::new(),
        };
        let own = findings.entry(self.node.clone()).or_default();
        own.extend(self.supply_findings(source_is_behind));
        own.extend(
            refreshed.as_ref().err().map(|error| Finding::failure(StateCode::Unknown, error.to_string())),
        );
        status::record(&mut self.states, findings, &self.ledger);

        let is_done = refreshed.is_ok() && observed.is_as_planned();
        if is_done && self.is_taking_over && self.plan.is_some() {
            self.is_taking_over = self.switch.unpin_others().is_err();
            release_memory();
        }
        is_done
    }

    async fn apply(&mut self) -> status::Observed {
        self.observe();
        let (goal, changed) = (self.ledger.goal(), std::mem::take(&mut self.changed));
        if let Some(plan) = &mut self.plan {
            plan.update(goal, &changed, &self.facts);
        } else if self.position.is_some() && !self.is_waiting() {
            self.plan = Some(Plan::new(&self.node, goal, &self.facts));
        }
        // The tables come first, so that a program finds its entries from its first packet.
        let switch = self.plan.as_ref().map(|plan| self.switch.apply(&plan.tables())).unwrap_or_default();
        let program = |hook| {
            let southd_vswitch::Program { name, id, fd } = self.switch.program(hook);
            Some(southd_kernel::Program { name, id, fd })
        };
        let hooks = Hooks { ingress: program(Hook::FromPort), egress: program(Hook::ToPort) };
        let links = match &self.plan {
            Some(plan) => plan.ports().iter().map(|index| (*index, hooks)).collect(),
            None => Ports::plan(goal, &self.facts).managed.into_iter().map(|index| (index, hooks)).collect(),
        };
        let tunnel = Some(Hooks { ingress: program(Hook::FromTunnel), egress: None });
        let kernel = self.kernel.apply(&Desired { tunnel, links, is_partial: self.plan.is_none() }).await;
        let ports = self.facts.ports.iter().map(|port| port.port.ifindex);
        let preceded = ports.filter(|index| self.kernel.is_preceded(*index)).collect();
        let unroutable =
            self.kernel.unroutable(self.plan.iter().flat_map(Plan::tunnels).map(|(_, host)| host)).await;
        status::Observed { switch, kernel, preceded, unroutable }
    }

    fn observe(&mut self) {
        let (kernel, facts) = (&self.kernel, &mut self.facts);
        facts.uplink = kernel.link_named(&facts.uplink_name).map(|link| Uplink {
            mtu: link.mtu,
            is_running: link.is_up && link.has_carrier,
            addresses: kernel
                .addresses()
                .iter()
                .filter(|(index, _)| *index == link.index)
                .map(|(_, net)| *net)
                .collect(),
        });
        facts.addresses = kernel.addresses().iter().map(|(_, address)| address.addr()).collect();
        facts.tunnel_ifindex = kernel.tunnel().map(|link| link.index);
        let candidates =
            kernel.links().filter(|link| link.name != facts.uplink_name && link.name != TUNNEL_NAME);
        let ports = candidates.filter_map(|link| {
            let nic = link.alias.strip_prefix(PORT_ALIAS)?;
            let named = nic.parse().map(|id| ResourceRef { kind: Kind::NetworkInterfaces, id });
            Some(PortFacts {
                nic: nic.to_owned(),
                is_refused: named.is_ok_and(|named| self.ledger.refusal(&named).is_some()),
                interface: link.name.clone(),
                mtu: (link.kind == LinkKind::Veth).then_some(link.mtu),
                port: Port { ifindex: link.index, has_peer: link.has_peer },
                is_running: link.is_up && link.has_carrier,
            })
        });
        facts.ports = ports.collect();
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
                Some(Finding::failure(code, "it has no goal, so new ports are blocked"))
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

    pub fn states(&self) -> &States {
        &self.states
    }

    pub fn counters(&self) -> BTreeMap<ResourceRef, Counts> {
        let repairs = self.kernel.repairs() + self.switch.repairs();
        let read = |plan| counters::read(&self.node, self.goal(), plan, &self.switch, repairs);
        self.plan
            .as_ref()
            .and_then(|plan| read(plan).inspect_err(|error| tracing::warn!("{error}")).ok())
            .unwrap_or_default()
    }

    pub fn report(&self) -> Report {
        let counters = self.counters();
        let resources = self.states.iter().map(|(reference, state)| {
            let counters = counters.get(reference).map(describe).unwrap_or_default();
            ResourceReport {
                resource_ref: reference.clone(),
                properties: Observed { configuration_state: state.clone(), counters },
            }
        });
        let revision = self.position.as_ref().map_or(0, |position| position.revision);
        Report { node: Some(self.node.clone()), revision, resources: resources.collect() }
    }
}

/// Gives back to the system what reading a goal or the maps needed for a moment.
fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and frees only what the allocator holds unused.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
