//! The instances of application gateways on this node: their plans, their proxies, and what status says of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_haproxy::{Proxies, Report, Totals};
use southd_kernel::{Faults, TenantNetns};
use southd_plan::application_gateway::InstancePlan;
use southd_protocol::counters::{Counts, of_backend};
use southd_protocol::dependencies::{Dirty, Scope};
use southd_protocol::goal::Goal;
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Kind, ResourceRef, limits};

use crate::role::host::Host;
use crate::status::Draft;

const CODE: StateCode = StateCode::PolicyConfigurationFailure;

pub struct Instances {
    /// The plans, by the instances' NICs.
    plans: BTreeMap<ResourceRef, InstancePlan>,
    pub proxies: Proxies,
    /// Why an instance's namespace could not be made, by its NIC.
    faults: BTreeMap<ResourceRef, String>,
}

impl Instances {
    pub fn new(proxies: Proxies) -> Self {
        Self { plans: BTreeMap::new(), proxies, faults: BTreeMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.plans.is_empty()
    }

    /// Plans the instances that are on `node`. One whose application gateway is not `dirty` keeps its plan.
    pub fn replan(&mut self, goal: &Goal, node: &ResourceRef, dirty: &Dirty<'_>) {
        let mut before = std::mem::take(&mut self.plans);
        let all = goal.of_kind(Kind::ApplicationGateways).flat_map(|it| goal.instances_of(&it.reference));
        for (nic, _) in all.filter(|(_, at)| *at == node) {
            let plan = match before.remove(nic) {
                Some(old) if !dirty.has(Scope::ApplicationGateway, &old.owner) => Some(old),
                old => InstancePlan::new(nic, goal).map(|new| old.filter(|old| *old == new).unwrap_or(new)),
            };
            self.plans.extend(plan.map(|plan| (nic.clone(), plan)));
        }
    }

    /// The instances' namespaces, by name.
    pub fn namespaces(&self, host: &Host) -> impl Iterator<Item = (String, Arc<TenantNetns>)> {
        self.plans.iter().map(|(nic, plan)| {
            let (mtu, is_open) = host.port_of(nic);
            (plan.name.clone(), Arc::new(TenantNetns { mtu, is_open, ..plan.netns.clone() }))
        })
    }

    /// Stops the proxies that are no longer planned. The error says why one could not be.
    pub async fn sweep(&mut self) -> Result<(), String> {
        let plans = &self.plans;
        let swept = self.proxies.retain(|name| plans.values().any(|plan| plan.name == name)).await;
        swept.map_err(|error| format!("a proxy that has left cannot be removed: {error}"))
    }

    /// Runs the proxy of each instance whose namespace is ready, and tells `host` which serve. It takes their `faults`.
    pub fn apply(&mut self, host: &mut Host, faults: &mut BTreeMap<String, Faults>) {
        self.faults.clear();
        for (nic, plan) in &self.plans {
            match faults.remove(&plan.name).and_then(|faults| faults.whole) {
                Some(fault) => _ = self.faults.insert(nic.clone(), fault),
                // Until its port passes traffic, every health check would fail.
                None if host.passes_traffic(nic) => self.proxies.apply(&plan.name, &plan.proxy),
                None => {}
            }
        }
        let is_serving = |plan: &InstancePlan| {
            self.proxies.report(&plan.name).and_then(|it| it.tried.as_ref().and(Some(it.is_running)))
        };
        host.proxies = self.plans.iter().map(|(nic, plan)| (nic.clone(), is_serving(plan))).collect();
    }

    pub fn add_findings(&self, draft: &mut Draft<'_>) {
        for (nic, plan) in &self.plans {
            let mut findings = Vec::from_iter(plan.gaps.iter().map(|gap| Finding::warning(CODE, gap)));
            match (self.faults.get(nic), self.proxies.report(&plan.name)) {
                (Some(fault), _) => {
                    findings.push(Finding::failure(CODE, format!("its namespace cannot be made: {fault}")))
                }
                (None, Some(report))
                    if report.tried.as_ref().is_some_and(|it| Arc::ptr_eq(it, &plan.proxy)) =>
                {
                    findings.extend(of_report(plan, &report));
                }
                (None, Some(_)) => {
                    findings.push(Finding::in_progress("HAProxy is loading its configuration"))
                }
                (None, None) => findings.push(Finding::warning(
                    StateCode::PortBlocked,
                    format!("it waits for the port of {nic}"),
                )),
            }
            draft.add(&plan.owner, Finding::shortlist(findings, limits::FINDINGS - 1));
        }
    }

    pub fn add_counters(&self, all: &mut BTreeMap<ResourceRef, Counts>) {
        for plan in self.plans.values() {
            let Some(report) = self.proxies.report(&plan.name) else { continue };
            let counts = all.entry(plan.owner.clone()).or_default();
            counts.extend(Totals::NAMES.map(String::from).into_iter().zip(report.totals.0));
            counts.insert("CurrentConnections".into(), report.client_connections);
            // A NIC may be a member with several addresses, and is drained once all of them are.
            let mut members = BTreeMap::new();
            for address in BTreeSet::from_iter(servers(plan)) {
                let name = plan.nics.get(&address).map_or(address.to_string(), |nic| nic.id.as_str().into());
                let (open, is_drained) = members.entry(name).or_insert((0, true));
                *open += report.connections.get(&address).unwrap_or(&0);
                *is_drained &= report.drained.contains(&address);
            }
            for (name, (open, is_drained)) in members {
                counts.extend(of_backend(&name, open, is_drained));
            }
        }
    }
}

fn servers(plan: &InstancePlan) -> impl Iterator<Item = IpAddr> {
    plan.proxy.pools.values().flat_map(|pool| pool.servers.keys().map(|server| server.ip()))
}

fn of_report(plan: &InstancePlan, report: &Report) -> Vec<Finding> {
    let mut findings = Vec::from_iter(report.failure.iter().map(|cause| Finding::failure(CODE, cause)));
    match (&report.failure, report.is_running) {
        (Some(_), true) => {
            findings.push(Finding::warning(CODE, "its last good configuration stays in force"));
            let missing = plan.proxy.frontends.keys().filter(|address| !report.listening.contains(address));
            findings.extend(
                missing.map(|address| Finding::failure(CODE, format!("nothing listens on {address}"))),
            );
        }
        (None, false) => findings.push(Finding::failure(CODE, "HAProxy does not answer")),
        _ => {}
    }
    for ((key, pool), id) in plan.proxy.pools.iter().zip(plan.pools.values()) {
        let is_usable =
            |(server, weight): (&_, &u16)| *weight > 0 && !report.down.contains_key(&(*key, *server));
        if !pool.servers.iter().any(is_usable) {
            findings.push(Finding::warning(
                CODE,
                format!("the pool {:?} has no back end that takes requests", id.as_str()),
            ));
        }
    }
    findings.extend(report.down.iter().map(|((_, server), cause)| {
        let nic = plan.nics.get(&server.ip()).map_or("the back end".into(), ToString::to_string);
        Finding::warning(CODE, format!("{nic} at {server} is out of rotation: {cause}"))
    }));
    findings
}
