//! A host: the switch on its ports, and the probes of its back ends.

use std::collections::BTreeMap;

use southd_kernel::{Desired, Hooks, Kernel};
use southd_protocol::ResourceRef;
use southd_protocol::counters::Counts;
use southd_protocol::health::{Check, Verdict};
use southd_protocol::status::Status;
use southd_vswitch::{Error, Hook, Switch};

use super::{Step, attachable, host_counters};
use crate::config::Config;
use crate::plan::{HostPlan, News, Ports};
use crate::prober::{Prober, Target};
use crate::status::{self, Draft, Observed};

pub struct Host {
    switch: Switch<ResourceRef>,
    plan: Option<HostPlan>,
    observed: Observed,
    prober: Prober,
    /// Whether every probe has had a result since the start. Until then, what was said before the restart stands.
    pub(super) is_warm: bool,
}

impl Host {
    pub fn load(config: &Config) -> Result<Self, Error> {
        let switch = Switch::load(Some(&config.directories.bpf), config.max_flows)?;
        Ok(Self {
            switch,
            plan: None,
            observed: Observed::default(),
            prober: Prober::default(),
            is_warm: false,
        })
    }

    pub async fn apply(&mut self, step: &Step<'_>, news: &News, kernel: &mut Kernel) -> bool {
        let goal = step.ledger.goal();
        if let Some(plan) = &mut self.plan {
            plan.update(goal, news, step.facts, step.health);
        } else if step.has_goal {
            self.plan = Some(HostPlan::new(step.node, goal, step.facts, step.health));
        }
        // The tables come first, so that a program finds its entries from its first packet.
        let tables = self.plan.as_ref().map(|plan| self.switch.apply(&plan.tables())).unwrap_or_default();
        let program = |hook| Some(attachable(self.switch.program(hook)));
        let hooks = Hooks { ingress: program(Hook::FromPort), egress: program(Hook::ToPort) };
        let links = match &self.plan {
            Some(plan) => plan.ports().iter().map(|index| (*index, hooks)).collect(),
            None => Ports::plan(goal, step.facts).managed.into_iter().map(|index| (index, hooks)).collect(),
        };
        let addresses = southd_vswitch::service_addresses();
        let service = Hooks { ingress: program(Hook::FromService), ..hooks };
        let desired = Desired {
            tunnel: Some(Hooks { ingress: program(Hook::FromTunnel), egress: None }),
            annex: self.plan.as_ref().filter(|plan| plan.has_probes()).map(|_| (&addresses[..], service)),
            xdp: None,
            links,
            is_partial: self.plan.is_none(),
        };
        let outcomes = kernel.apply(&desired).await;
        let ports = step.facts.ports.iter().map(|port| port.port.ifindex);
        let preceded = ports.filter(|index| kernel.is_preceded(*index)).collect();
        let unroutable = kernel.unroutable(self.plan.iter().flat_map(HostPlan::destinations)).await;
        self.observed = Observed {
            tables,
            upkeep: self.switch.audit.failure.clone(),
            kernel: outcomes,
            preceded,
            unroutable,
        };
        // The switch must know the link before the first probe leaves by it.
        let annex = kernel.annex().filter(|(_, index)| step.facts.service_ifindex == Some(*index));
        if annex.is_some() || kernel.annex().is_none() {
            let was_passing = |check: &Check| !self.is_warm && step.health.passes(step.node, check);
            self.prober.apply(annex.map(|(annex, _)| annex), self.targets(step.node), was_passing);
        }
        self.observed.is_as_planned()
    }

    fn targets(&self, node: &ResourceRef) -> BTreeMap<Check, Target> {
        let Some(plan) = &self.plan else { return BTreeMap::new() };
        let open = plan.checks().filter(|(check, _)| self.obstacle(node, plan, check).is_none());
        let targets = open.filter_map(|(check, probe)| {
            let (probe, alias) = probe?;
            Some((check.clone(), Target { probe: probe.clone(), alias }))
        });
        targets.collect()
    }

    /// What keeps a back end from taking traffic, whatever its guest does.
    fn obstacle(&self, node: &ResourceRef, plan: &HostPlan, check: &Check) -> Option<&'static str> {
        let Observed { tables, kernel, .. } = &self.observed;
        let Some((nic, port)) = plan.nics().get(&check.nic).and_then(|nic| Some((nic, nic.port?))) else {
            return Some("its VM is off");
        };
        let mut owners =
            [node, &check.resource_ref, &check.nic].into_iter().chain(&nic.network).chain(&nic.acls);
        if nic.blocked || !nic.is_running {
            Some("its port is down or blocked")
        } else if plan.underlay_findings().iter().any(|finding| finding.status == Status::Failure) {
            Some("its host's uplink does not work")
        } else if owners.any(|owner| tables.contains_key(owner))
            || kernel.tunnel.is_some()
            || kernel.links.contains_key(&port.ifindex)
        {
            Some("its host cannot program it")
        } else {
            None
        }
    }

    pub fn verdicts(&mut self, node: &ResourceRef) -> Option<Vec<Verdict>> {
        let plan = self.plan.as_ref()?;
        let verdicts = plan.checks().filter_map(|(check, probe)| {
            let failure = match self.obstacle(node, plan, check) {
                Some(obstacle) => Some(obstacle.to_owned()),
                // One that cannot be probed is not known to fail, and its load balancer's state says why.
                None if probe.is_none() || self.observed.kernel.annex.is_some() => None,
                None => self.prober.result(check)?,
            };
            Some(Verdict { check: check.clone(), failure })
        });
        let verdicts: Vec<_> = verdicts.collect();
        self.is_warm |= verdicts.len() == plan.checks().count();
        self.is_warm.then_some(verdicts)
    }

    pub fn findings(&self, step: &Step<'_>) -> Draft<'_> {
        let findings = |plan| status::host::findings(step, plan, &self.observed, self.is_warm);
        self.plan.as_ref().map(findings).unwrap_or_default()
    }

    pub async fn changed(&self) {
        self.prober.changed().await;
    }

    pub fn distrust(&mut self) {
        self.switch.audit.is_due = true;
    }

    pub fn unpin_others(&self) -> Result<(), Error> {
        self.switch.unpin_others()
    }

    pub fn counters(&self, step: &Step<'_>, repairs: u64) -> Result<BTreeMap<ResourceRef, Counts>, Error> {
        let Some(plan) = &self.plan else { return Ok(BTreeMap::new()) };
        host_counters::read(
            step.node,
            step.ledger.goal(),
            plan,
            &self.switch,
            repairs + self.switch.audit.repairs,
        )
    }
}
