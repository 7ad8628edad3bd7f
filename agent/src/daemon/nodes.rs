//! `Nodes`, the nodes that one agent runs: its own, and a MUX for as long as one names this host as its `server`.
//!
//! Such a MUX has its own goal, session with the controller, directories and control socket. The host's socket answers
//! for both.

use std::collections::BTreeMap;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;

use itertools::Itertools;
use southd_daemon::Metrics;
use southd_protocol::Kind;
use southd_protocol::status::{Finding, Report, StateCode};

use super::agent::{Agent, step};
use super::memory::release_memory;
use super::node_task::NodeTask;
use crate::Error;
use crate::control::messages::{Question, Request};
use crate::control::reports::underlay::UnderlayInfo;
use crate::node::announcer::Layer2Announcer;
use crate::node::counters;
use crate::node::held_addresses::HeldAddresses;
use crate::role::Role;
use crate::role::mux::hosted;
use crate::source::event::Event;

pub struct Nodes {
    pub main: NodeTask,
    mux: Option<NodeTask>,
    /// Whether a MUX's programs or files may be left on the machine.
    may_have_leftovers: bool,
    /// Why the MUX could not be started or removed. That is tried again at the next resync.
    mux_failure: Option<String>,
    announcer: Layer2Announcer,
}

impl Nodes {
    pub fn new(main: NodeTask) -> Self {
        let directories = main.config.directories.of_hosted_mux();
        let may_have_leftovers = directories.state.exists() || directories.bpf.exists();
        let announcer = Layer2Announcer::new(&main.config.directories.bpf);
        Self { announcer, main, mux: None, may_have_leftovers, mux_failure: None }
    }

    fn tasks(&mut self) -> impl Iterator<Item = &mut NodeTask> {
        [&mut self.main].into_iter().chain(&mut self.mux)
    }

    /// Whether it has loaded the programs of a MUX, of a gateway and of the announcer.
    fn loaded(&self) -> [bool; 3] {
        [self.mux.is_some(), self.main.agent.role.gateway().is_some(), self.announcer.is_loaded()]
    }

    /// Makes the kernel match the goal. Returns false if work remains.
    pub async fn reconcile(&mut self) -> bool {
        let loaded = self.loaded();
        let mut is_done = self.main.reconcile().await;
        if self.mux_failure.is_none() {
            self.mux_failure = self.follow_goal().await.err().map(|error| error.to_string());
        }
        if let Some(mux) = &mut self.mux {
            // With a controller, the host's health reaches the MUX by way of that.
            let host = &self.main.agent;
            if let Some(health) = host.health.of(&host.node).filter(|_| !host.facts.has_controller) {
                mux.agent.take(Event::Health(BTreeMap::from([(host.node.clone(), health.clone())])));
            }
            // The host may just have made the tunnel device.
            if mux.agent.facts.tunnel_ifindex != host.facts.tunnel_ifindex {
                mux.agent.reread_links();
            }
            is_done &= mux.reconcile().await;
        }
        let announcer_failure = self.announce().await.err().map(|error| error.to_string());
        // Loading a part's programs takes more memory than all the rest.
        if self.loaded() != loaded {
            release_memory();
        }
        let unstarted = self.mux_failure.iter().map(|cause| {
            Finding::failure(
                StateCode::PolicyConfigurationFailureOnMux,
                format!("its MUX does not run: {cause}"),
            )
        });
        let contested = self.announcer.contested.map(|address| {
            let message =
                format!("another machine on its segment announces {address}; take that address off it");
            Finding::warning(StateCode::HostUnreachable, message)
        });
        // The nodes report these at their next `reconcile`.
        let findings: Vec<_> = unstarted.chain(contested).collect();
        is_done &= std::mem::replace(&mut self.main.agent.process_findings, findings.clone()) == findings;
        for NodeTask { agent, .. } in self.tasks() {
            is_done &= std::mem::replace(&mut agent.announcer_failure, announcer_failure.clone()).is_none();
        }
        is_done && announcer_failure.is_none()
    }

    /// Announces what the nodes claim, on the provider network or else on another of the machine's outside links.
    async fn announce(&mut self) -> Result<(), Error> {
        let holding = self
            .tasks()
            .map(|NodeTask { agent, .. }| agent.role.held_addresses(&step!(agent)))
            .reduce(HeldAddresses::and);
        let Agent { facts, role, .. } = &self.main.agent;
        let external =
            role.gateway().and_then(|gateway| gateway.outside.external.as_ref()).map(|it| it.ifindex);
        let defaults = facts.wiring.default_routes.iter().flatten().map(|route| route.ifindex);
        let routed = || facts.wiring.routed.iter().map(|link| link.ifindex);
        // An address that is in no subnet is announced where the routers are.
        let by_routers = defaults.clone().filter(|index| routed().any(|other| other == *index));
        let links =
            by_routers.chain(facts.uplink.as_ref().map(|it| it.ifindex)).chain(routed()).chain(external);
        let links: Vec<_> = links
            .chain(defaults.filter(|_| self.mux.is_none() && matches!(role, Role::Host(..))))
            .unique()
            .collect();
        self.announcer.apply(holding.unwrap_or_default(), &links).await
    }

    /// Starts or removes the hosted MUX, as the host's goal says.
    async fn follow_goal(&mut self) -> Result<(), Error> {
        let NodeTask { config, agent, .. } = &self.main;
        if config.node.kind != Kind::Servers || !step!(agent).has_goal {
            return Ok(());
        }
        let wanted = agent.goal().role_of(&config.node, Kind::LoadBalancerMuxes);
        if let Some(old) = self.mux.take_if(|mux| Some(&mux.config.node) != wanted) {
            if let Role::Mux(mux) = &old.agent.role {
                mux.withdraw();
            }
            drop(old);
            self.may_have_leftovers = true;
            hosted::remove(&config.directories, false).await?;
        }
        match wanted {
            Some(node) if self.mux.is_none() => {
                let config = config.of_hosted_mux(node);
                for path in [&config.directories.state, &config.directories.run] {
                    DirBuilder::new()
                        .recursive(true)
                        .mode(0o700)
                        .create(path)
                        .map_err(Error::file("create", path))?;
                }
                self.may_have_leftovers = true;
                self.mux = Some(NodeTask::start(config).await?.0);
                tracing::info!("it also runs as {node}");
            }
            None if self.may_have_leftovers => {
                hosted::remove(&config.directories, false).await?;
                self.may_have_leftovers = false;
            }
            _ => {}
        }
        Ok(())
    }

    /// Waits until a `reconcile` is needed, or with `Some` for a request and whether it came to the MUX's socket. It is
    /// cancel safe.
    pub async fn next(&mut self) -> Option<(Request, bool)> {
        let of_mux = async {
            match &mut self.mux {
                Some(mux) => mux.next().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            request = self.main.next() => Some((request?, false)),
            request = of_mux => Some((request?, true)),
            () = self.announcer.changed() => None,
        }
    }

    /// Takes in a request. Returns whether it waits for a `reconcile`.
    pub async fn accept(&mut self, request: Request, is_for_mux: bool) -> bool {
        let is_for_mux = is_for_mux
            || matches!(&request.question, Question::Drain { .. })
            || matches!(&request.question, Question::Trace(packet) if packet.nic.is_none());
        if request.question.is_routine() {
            self.answer(request, is_for_mux).await;
            return false;
        }
        let task = self.mux.as_mut().filter(|_| is_for_mux).unwrap_or(&mut self.main);
        task.unanswered.extend(task.agent.prepare_for(request));
        self.tasks().for_each(NodeTask::look);
        true
    }

    /// Answers the requests that have waited for a `reconcile`.
    pub async fn answer_waiting(&mut self) {
        for request in std::mem::take(&mut self.main.unanswered) {
            self.answer(request, false).await;
        }
        for request in self.mux.as_mut().map(|mux| std::mem::take(&mut mux.unanswered)).unwrap_or_default() {
            self.answer(request, true).await;
        }
    }

    async fn answer(&mut self, request: Request, is_for_mux: bool) {
        let NodeTask { agent: host, config, .. } = &mut self.main;
        let Some(NodeTask { agent: mux, config: mux_config, .. }) = &mut self.mux else {
            return host.answer(request, config).await;
        };
        let Request { question, reply } = request;
        match question {
            _ if is_for_mux => mux.answer(Request { question, reply }, mux_config).await,
            Question::Status => reply.send(Ok(merged(host.report(), mux.report()))),
            Question::Counters => {
                let (of_host, of_mux) = (host.counters(), mux.counters());
                let mut all = counters::sorted(&of_host);
                all.extend(counters::sorted(&of_mux));
                reply.send(Ok(all));
            }
            Question::Bgp => {
                let of_gateway = host.bgp().await.ok();
                reply.send(mux.bgp().await.map(|mut report| {
                    of_gateway.into_iter().for_each(|other| {
                        report.peers.extend(other.peers);
                        report.routes.extend(other.routes);
                    });
                    report
                }));
            }
            Question::Metrics => {
                let mut metrics: Metrics = host.metrics(config);
                mux.add_role_metrics(&mut metrics);
                reply.send(Ok(metrics.encode()));
            }
            Question::UnderlayInfo => {
                let mut info = host.underlay_info(config);
                info.announced.extend(mux.underlay_info(mux_config).announced);
                reply.send(Ok(UnderlayInfo { hosts_mux: true, ..info }));
            }
            Question::Readiness => reply.send(host.readiness().and(mux.readiness())),
            _ => host.answer(Request { question, reply }, config).await,
        }
    }

    pub fn resync(&mut self, thorough: bool) {
        self.mux_failure = None;
        self.announcer.resync();
        self.tasks().for_each(|task| task.resync(thorough));
    }

    /// Does the work of each second. Returns whether a `reconcile` is needed.
    pub fn tick(&mut self) -> bool {
        let mut has_drifted = false;
        for task in self.tasks() {
            has_drifted |= task.tick();
        }
        has_drifted
    }
}

/// The status of a host and of its MUX as one. A resource that both carry has the reasons and the counters of both.
fn merged(mut all: Report, of_mux: Report) -> Report {
    let mut resources: BTreeMap<_, _> =
        all.resources.drain(..).map(|it| (it.resource_ref.clone(), it)).collect();
    for mut resource in of_mux.resources {
        if let Some(of_host) = resources.remove(&resource.resource_ref) {
            let (own, other) =
                (&mut resource.properties.configuration_state, of_host.properties.configuration_state);
            own.status = own.status.max(other.status);
            let reasons = other.detailed_info.into_iter().filter(|it| it.code != StateCode::Success);
            let reasons: Vec<_> =
                reasons.filter(|it| own.detailed_info.iter().all(|own| own.message != it.message)).collect();
            own.detailed_info.retain(|it| reasons.is_empty() || it.code != StateCode::Success);
            own.detailed_info.extend(reasons);
            resource.properties.counters.extend(of_host.properties.counters);
        }
        resources.insert(resource.resource_ref.clone(), resource);
    }
    Report { resources: resources.into_values().collect(), ..all }
}
