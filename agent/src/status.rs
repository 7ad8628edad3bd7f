//! Each resource's findings, from the goal, the plan and what the targets observed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_protocol::goal::Ledger;
use southd_protocol::status::{ConfigurationState, Finding, StateCode, Status};
use southd_protocol::text::{OneLine, counted};
use southd_protocol::{Kind, Problem, ResourceRef};

use crate::plan::{LocalNic, Plan};

pub type Findings = BTreeMap<ResourceRef, Vec<Finding>>;
pub type States = BTreeMap<ResourceRef, ConfigurationState>;

/// What the kernel does not hold, and what else in it stands in the way.
#[derive(Default)]
pub struct Observed {
    pub switch: southd_vswitch::Outcomes<ResourceRef>,
    pub kernel: southd_kernel::Outcomes,
    /// The ports whose packets another's filter gets first.
    pub preceded: BTreeSet<u32>,
    /// The other hosts to which there is no route.
    pub unroutable: BTreeSet<IpAddr>,
}

impl Observed {
    pub fn is_as_planned(&self) -> bool {
        self.switch.is_empty() && self.kernel == southd_kernel::Outcomes::default()
    }
}

fn not_programmed(cause: impl Into<String>) -> Finding {
    Finding::failure(StateCode::PolicyConfigurationFailureOnVfp, cause)
}

fn invalid(problem: &Problem) -> Finding {
    Finding::failure(StateCode::PolicyConfigurationFailure, problem.located())
}

/// The findings of every resource that this node reports on.
pub fn findings(node: &ResourceRef, ledger: &Ledger, plan: &Plan, observed: &Observed) -> Findings {
    let goal = ledger.goal();
    // What keeps the host from forwarding keeps each of its NICs and networks from it.
    let mut shared = plan.underlay_findings().to_vec();
    shared.extend(observed.kernel.tunnel.iter().chain(observed.switch.get(node)).map(not_programmed));

    let mut all = Findings::from([(node.clone(), [&shared, plan.port_findings()].concat())]);
    for (reference, findings) in plan.networks() {
        let dangling = goal.document(reference).map(|network| goal.dangling(network)).unwrap_or_default();
        all.insert(
            reference.clone(),
            dangling.iter().map(invalid).chain([findings, &shared].concat()).collect(),
        );
    }
    all.extend(plan.acls().into_keys().map(|acl| (acl.clone(), Vec::new())));
    let mut unowned = observed.kernel.links.clone();
    for (reference, nic) in plan.nics() {
        let mut findings = of_nic(nic, ledger, observed);
        findings.extend(nic.network.iter().flat_map(|_| shared.iter().cloned()));
        let unattached = nic.port.and_then(|port| unowned.remove(&port.ifindex));
        findings.extend(unattached.map(|cause| not_programmed(format!("its port is not filtered: {cause}"))));
        all.insert(reference.clone(), findings);
    }
    let unowned = unowned.iter().map(|(index, cause)| not_programmed(format!("interface {index}: {cause}")));
    all.entry(node.clone()).or_default().extend(unowned);

    for (owner, cause) in &observed.switch {
        // A NIC on another host has no state here, so its network speaks for it.
        let network = goal.get::<southd_protocol::resources::Nic>(owner).and_then(|nic| nic.network());
        match network.filter(|_| !all.contains_key(owner)) {
            Some(network) => {
                all.entry(network.clone()).or_default().push(not_programmed(format!("{owner}: {cause}")))
            }
            None => all.entry(owner.clone()).or_default().push(not_programmed(cause)),
        }
    }
    for (reference, problems) in ledger.refused() {
        let findings = all.entry(reference.clone()).or_default();
        findings.extend(problems.iter().filter(|problem| problem.is_error()).map(invalid));
        if goal.document(reference).is_some() {
            findings.push(Finding::warning(
                StateCode::PolicyConfigurationFailure,
                "its last good version stays in force",
            ));
        }
    }
    add_unroutable(node, plan, observed, &mut all);
    add_unenforced(ledger, &mut all);
    all
}

fn of_nic(nic: &LocalNic, ledger: &Ledger, observed: &Observed) -> Vec<Finding> {
    let mut findings = nic.findings.clone();
    if nic.port.is_some_and(|port| observed.preceded.contains(&port.ifindex)) {
        let message =
            "another tc filter on its port comes before southd's, and can take its packets past the switch";
        findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnVfp, message));
    }
    for acl in &nic.acls {
        let fault =
            ledger.refusal(acl).and_then(|problems| problems.iter().find(|problem| problem.is_error()));
        findings.extend(match (ledger.goal().document(acl), fault) {
            (Some(_), None) => None,
            (Some(_), Some(_)) => {
                let message = format!("its ACL {acl} is invalid, and the last good version filters it");
                Some(Finding::warning(StateCode::PolicyConfigurationFailure, message))
            }
            (None, Some(fault)) => Some(Finding::failure(
                StateCode::PortBlocked,
                format!("its ACL {acl} is invalid: {}", fault.cause()),
            )),
            (None, None) => {
                Some(Finding::failure(StateCode::PortBlocked, format!("its ACL {acl} is not in the goal")))
            }
        });
    }
    let unwritten =
        nic.acls.iter().chain(&nic.network).filter_map(|needed| observed.switch.get_key_value(needed));
    findings.extend(
        unwritten.map(|(needed, cause)| not_programmed(format!("{needed} is not in force: {cause}"))),
    );
    findings
}

fn add_unroutable(node: &ResourceRef, plan: &Plan, observed: &Observed, all: &mut Findings) {
    let mut lost = BTreeMap::<_, BTreeSet<_>>::new();
    for (network, host) in plan.tunnels().filter(|(_, host)| observed.unroutable.contains(host)) {
        lost.entry(network).or_default().insert(host);
    }
    let nics =
        plan.nics().iter().filter_map(|(reference, nic)| Some((reference, lost.get(nic.network.as_ref()?)?)));
    let networks = lost.iter().map(|(reference, hosts)| (*reference, hosts));
    for (reference, hosts) in nics.chain(networks).chain([(node, &observed.unroutable)]) {
        let Some(first) = hosts.first() else { continue };
        let message =
            format!("{node} has no route to {}, such as {first}", counted(hosts.len(), "other host"));
        all.entry(reference.clone()).or_default().push(Finding::warning(StateCode::HostUnreachable, message));
    }
}

/// Settings that are not enforced are reported on whatever is in force here, and on what is no one host's.
fn add_unenforced(ledger: &Ledger, all: &mut Findings) {
    let goal = ledger.goal();
    let per_host = [Kind::Servers, Kind::AccessControlLists, Kind::VirtualNetworks, Kind::NetworkInterfaces];
    for (reference, findings) in all.iter_mut().filter(|(reference, _)| per_host.contains(&reference.kind)) {
        findings
            .extend(goal.document(reference).into_iter().flat_map(|document| Finding::unenforced(document)));
    }
    for document in Kind::all().filter(|kind| !per_host.contains(kind)).flat_map(|kind| goal.of_kind(kind)) {
        for finding in Finding::unenforced(document) {
            all.entry(document.reference.clone()).or_default().push(finding);
        }
    }
}

/// Brings `states` up to date, and logs what changed. A state that says the same keeps its time.
pub fn record(states: &mut States, findings: Findings, ledger: &Ledger) {
    states.retain(|reference, _| findings.contains_key(reference));
    for (reference, findings) in findings {
        let document = ledger.goal().document(&reference).map(AsRef::as_ref);
        let state = ConfigurationState::new(reference.kind, document, findings);
        if states.get(&reference).is_some_and(|old| old.says_the_same(&state)) {
            continue;
        }
        let reasons = state.detailed_info.iter().map(|detail| format!("; {}", OneLine(&detail.message)));
        match state.status {
            Status::Failure | Status::Warning => {
                tracing::warn!("{reference}: {}{}", state.status, reasons.collect::<String>())
            }
            status => tracing::info!("{reference}: {status}"),
        }
        states.insert(reference, state);
    }
}
