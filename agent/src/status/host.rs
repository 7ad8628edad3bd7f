//! The status findings of a host, and of the NICs, networks, ACLs and load balancers on it.

use std::collections::{BTreeMap, BTreeSet};

use southd_plan::{HostPlan, LocalNic};
use southd_protocol::resources::{Acl, Nic};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::text::counted;
use southd_protocol::{Kind, ResourceRef};

use super::draft::Findings;
use super::findings::{invalid, misconfigured};
use super::{Draft, Observed, SharedInputs};
use crate::node::due::Due;
use crate::node::step::Step;

fn not_programmed(cause: impl Into<String>) -> Finding {
    Finding::failure(StateCode::PolicyConfigurationFailureOnVfp, cause)
}

/// The faults that keep the whole host from forwarding. Each of its NICs and networks reports them too.
fn shared_findings(node: &ResourceRef, plan: &HostPlan, observed: &Observed) -> Vec<Finding> {
    let unprogrammed = observed.kernel.tunnel.iter().chain(observed.tables.get(node)).map(not_programmed);
    plan.underlay_findings().iter().cloned().chain(unprogrammed).collect()
}

/// The inputs that any state on a host may depend on. It is `None` while a map entry, a route or an IPsec tunnel may be
/// missing, because a change of one NIC can then alter another's state.
pub fn shared_inputs(
    node: &ResourceRef,
    plan: &HostPlan,
    observed: &Observed,
    is_warm: bool,
) -> Option<SharedInputs> {
    let is_lost = |(_, host)| observed.unroutable.contains(&host);
    let is_plain = observed.is_as_planned()
        && plan.encryption().dependants.is_empty()
        && (observed.unroutable.is_empty() || !plan.tunnels().any(is_lost));
    let (observed, shared) = (observed.clone(), shared_findings(node, plan, observed));
    is_plain.then(|| SharedInputs {
        observed,
        shared,
        flags: vec![is_warm, plan.uses_nvgre(), plan.lacks_mux()],
    })
}

/// Collects the findings of the resources that are `due`.
pub fn findings<'a>(
    step: &Step<'_>,
    plan: &'a HostPlan,
    observed: &Observed,
    is_warm: bool,
    due: Due,
) -> Draft<'a> {
    let (node, goal) = (step.node, step.validated.goal());
    let shared = shared_findings(node, plan, observed);

    let mut all = Findings::from([(node.clone(), [shared.clone(), plan.port_findings()].concat())]);
    for (reference, findings) in plan.networks().filter(|(reference, _)| due.includes(reference)) {
        let dangling = goal.document(reference).map(|network| goal.dangling(network)).unwrap_or_default();
        all.insert(
            reference.clone(),
            dangling.iter().map(invalid).chain([findings, &shared].concat()).collect(),
        );
    }
    for acl in plan.acls().into_keys().filter(|acl| due.includes(acl)) {
        let dangling = goal.document(acl).map(|acl| goal.dangling(acl)).unwrap_or_default();
        all.insert(acl.clone(), dangling.iter().map(invalid).collect());
    }
    let mut unowned = observed.kernel.links.clone();
    let wiring = &step.facts.wiring;
    let mut uplinks =
        wiring.routed.iter().map(|link| link.ifindex).chain(wiring.untagged).chain(wiring.trunk);
    let uplink = uplinks.find_map(|index| unowned.get(&index)).cloned();
    for (reference, nic) in due.select(plan.nics()) {
        let mut findings = of_nic(nic, step, observed);
        findings.extend(nic.network.iter().flat_map(|_| shared.iter().cloned()));
        let needs_uplink = nic.vlan.is_some() || plan.uses_nvgre();
        findings.extend(
            uplink
                .iter()
                .filter(|_| needs_uplink)
                .map(|cause| not_programmed(format!("the uplink is not ready: {cause}"))),
        );
        if plan.directory().is_some() && nic.vlan.is_none() {
            findings.extend(
                observed.kernel.annex.iter().map(|cause| not_programmed(format!("it has no DNS: {cause}"))),
            );
        }
        let has_links = goal.get::<Nic>(reference).is_some_and(|nic| {
            nic.balancers().next().is_some() || nic.ip_configurations.iter().any(|ip| ip.mirror().is_some())
        });
        let loose =
            goal.document(reference).filter(|_| has_links).map(|nic| goal.dangling(nic)).unwrap_or_default();
        findings.extend(
            loose
                .iter()
                .filter(|problem| {
                    // A host is not sent the application gateways whose back ends it has.
                    !["ipConfigurations.accessControlList", "securityTags"].contains(&&*problem.property)
                        && !problem.property.ends_with("applicationGatewayBackendAddressPools")
                })
                .map(misconfigured),
        );
        let unattached = nic.port.and_then(|port| unowned.remove(&port.ifindex));
        findings.extend(unattached.map(|cause| not_programmed(format!("its port is not filtered: {cause}"))));
        all.insert(reference.clone(), findings);
    }
    let unowned = unowned.iter().map(|(index, cause)| not_programmed(format!("interface {index}: {cause}")));
    let unrouted = observed
        .kernel
        .routes
        .iter()
        .map(|cause| not_programmed(format!("a provider route is missing: {cause}")));
    all.entry(node.clone()).or_default().extend(unowned.chain(unrouted));

    for (owner, cause) in &observed.tables {
        // A NIC on another host has no state here, so the failure is reported on its network.
        let network = goal.get::<Nic>(owner).and_then(|nic| nic.network());
        match network.filter(|_| !all.contains_key(owner)) {
            Some(network) => {
                all.entry(network.clone()).or_default().push(not_programmed(format!("{owner}: {cause}")))
            }
            None => all.entry(owner.clone()).or_default().push(not_programmed(cause)),
        }
    }
    add_unroutable(node, plan, observed, &mut all);
    let mut draft = Draft { findings: all, ..Draft::new(due) };
    draft.add(node, observed.upkeep_finding());
    add_lb_services(step, plan, observed, &shared, is_warm, &mut draft);
    draft.add_refused(step);
    draft
}

fn of_nic(nic: &LocalNic, step: &Step<'_>, observed: &Observed) -> Vec<Finding> {
    let (validated, mut findings) = (step.validated, nic.findings.clone());
    if nic.port.is_some_and(|port| observed.preceded.contains(&port.ifindex)) {
        let message =
            "another tc filter on its port comes before southd's, and can take its packets past the switch";
        findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnVfp, message));
    }
    let inbound = nic.port.and_then(|port| observed.kernel.shapes.get(&port.ifindex));
    let unshaped = inbound.into_iter().chain(observed.kernel.shaper.as_ref().filter(|_| nic.queue.is_some()));
    findings.extend(unshaped.map(|cause| not_programmed(format!("its port is not shaped: {cause}"))));
    for acl in &nic.acls {
        let mut tags = validated.goal().get::<Acl>(acl).into_iter().flat_map(|acl| &acl.tags);
        findings.extend(tags.find(|tag| validated.goal().document(tag).is_none()).map(|tag| {
            let message = format!(
                "its ACL {acl} names {tag}, which is missing or invalid; a rule with it allows no member, or denies every address"
            );
            Finding::warning(StateCode::PolicyConfigurationFailure, message)
        }));
        let fault =
            validated.refusal(acl).and_then(|problems| problems.iter().find(|problem| problem.is_error()));
        let withheld = step.admission.withheld().get(acl);
        let is = if withheld.is_some() { "does not fit" } else { "is invalid" };
        findings.extend(match (validated.goal().document(acl), fault) {
            (Some(_), None) => None,
            (Some(_), Some(_)) => {
                let message = format!("its ACL {acl} {is}, and the last good version filters it");
                Some(Finding::warning(StateCode::PolicyConfigurationFailure, message))
            }
            (None, Some(fault)) => Some(Finding::failure(
                StateCode::PortBlocked,
                format!(
                    "its ACL {acl} {is}: {}",
                    withheld.map_or(fault.cause(), |it| it.shortage.to_string())
                ),
            )),
            (None, None) => {
                Some(Finding::failure(StateCode::PortBlocked, format!("its ACL {acl} is not in the goal")))
            }
        });
    }
    let unwritten = nic
        .acls
        .iter()
        .chain(&nic.mirrors)
        .chain(&nic.network)
        .filter_map(|needed| observed.tables.get_key_value(needed));
    findings.extend(
        unwritten.map(|(needed, cause)| not_programmed(format!("{needed} is not in force: {cause}"))),
    );
    findings
}

fn add_unroutable(node: &ResourceRef, plan: &HostPlan, observed: &Observed, all: &mut Findings) {
    if observed.unroutable.is_empty() {
        return;
    }
    let mut lost = BTreeMap::<_, BTreeSet<_>>::new();
    for (network, host) in plan.tunnels().filter(|(_, host)| observed.unroutable.contains(host)) {
        lost.entry(network).or_default().insert(host);
    }
    let nics =
        plan.nics().iter().filter_map(|(reference, nic)| Some((reference, lost.get(nic.network.as_ref()?)?)));
    let networks = lost
        .iter()
        .filter(|(reference, _)| all.contains_key(**reference))
        .map(|(reference, hosts)| (*reference, hosts));
    let networks: Vec<_> = networks.collect();
    let any = lost.values().flatten().copied().collect();
    for (reference, hosts) in nics.chain(networks).chain([(node, &any)]) {
        let Some(first) = hosts.first() else { continue };
        let message =
            format!("{node} has no route to {}, such as {first}", counted(hosts.len(), "other host"));
        all.entry(reference.clone()).or_default().push(Finding::warning(StateCode::HostUnreachable, message));
    }
}

fn add_lb_services<'a>(
    step: &Step<'_>,
    plan: &'a HostPlan,
    observed: &Observed,
    shared: &[Finding],
    is_warm: bool,
    draft: &mut Draft<'a>,
) {
    let probed: BTreeSet<_> =
        plan.checks().filter(|(_, probe)| probe.is_some()).map(|(check, _)| &check.resource_ref).collect();
    for (owner, summary) in Vec::from_iter(plan.lb_services().filter(|(owner, _)| draft.due.includes(owner)))
    {
        let mut findings = shared.to_vec();
        if probed.contains(owner) {
            findings.extend(
                observed
                    .kernel
                    .annex
                    .iter()
                    .map(|cause| not_programmed(format!("its health checks do not run: {cause}"))),
            );
            findings
                .extend((!is_warm).then(|| Finding::in_progress("its first health checks are under way")));
        }
        if plan.lacks_mux() && owner.kind == Kind::PublicIpAddresses {
            findings.extend(step.announcer_finding());
        }
        let mut outside = summary.vips.iter().filter(|vip| !vip.is_internal).map(|vip| vip.address);
        findings.extend(outside.find(|vip| observed.unroutable.contains(vip)).map(|vip| {
            let message = format!(
                "{} has no route to {vip}, so it may have none to the clients; give it a default route",
                step.node
            );
            Finding::warning(StateCode::HostUnreachable, message)
        }));
        draft.add_lb_service(step, owner, summary, findings);
    }
}
