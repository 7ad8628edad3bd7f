//! Each resource's findings, from the goal, the plan and what the targets observed.

pub mod encryption;
pub mod gateway;
pub mod host;
pub mod mux;
mod shares;
mod tenant;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_plan::Summary;
use southd_protocol::goal::Goal;
use southd_protocol::status::{ConfigurationState, Finding, StateCode, Status};
use southd_protocol::text::OneLine;
use southd_protocol::vip_state::VipEndpointState;
use southd_protocol::{Kind, Problem, ResourceRef, limits};
use tracing::field::display;

pub use self::tenant::tenant_state;
use crate::role::Step;

type Findings = BTreeMap<ResourceRef, Vec<Finding>>;
pub type States = BTreeMap<ResourceRef, ConfigurationState>;

/// What the kernel does not hold, and what else in it stands in the way.
#[derive(Default)]
pub struct Observed {
    pub tables: southd_vswitch::Outcomes<ResourceRef>,
    /// Why the last audit could not renew the pins or remove old flows. Forwarding goes on.
    pub upkeep: Option<String>,
    pub kernel: southd_kernel::Outcomes,
    /// The links whose packets another's filter gets first.
    pub preceded: BTreeSet<u32>,
    /// The addresses to which there is no route.
    pub unroutable: BTreeSet<IpAddr>,
}

impl Observed {
    fn upkeep_finding(&self) -> Option<Finding> {
        self.upkeep.as_ref().map(|cause| Finding::warning(StateCode::Unknown, cause))
    }

    pub fn is_as_planned(&self) -> bool {
        self.tables.is_empty() && self.kernel == southd_kernel::Outcomes::default()
    }
}

/// Why each of a speaker's sessions that is not established is not. `is_passive` tells those that it does not dial.
fn lost_sessions(
    sessions: &southd_bgp::Summary,
    is_passive: impl Fn(IpAddr) -> bool,
) -> impl Iterator<Item = String> {
    let down = sessions.peers.iter().filter(|peer| peer.state != southd_bgp::State::Established);
    down.map(move |peer| {
        let silence = match is_passive(peer.address) {
            true => "the session is passive; check that the peer dials, and with the same password or none",
            false => "it has not answered yet",
        };
        format!(
            "there is no BGP session with {}: {}",
            peer.address,
            peer.last_error.as_deref().unwrap_or(silence)
        )
    })
}

fn invalid(problem: &Problem) -> Finding {
    Finding::failure(StateCode::PolicyConfigurationFailure, problem.located())
}

/// For a fault that leaves the rest of its resource in force.
fn misconfigured(problem: &Problem) -> Finding {
    Finding { status: Status::Warning, ..invalid(problem) }
}

/// The states of the resources that a node reports on, while they are put together.
#[derive(Default)]
pub struct Draft<'a> {
    findings: Findings,
    endpoints: BTreeMap<&'a ResourceRef, Vec<&'a VipEndpointState>>,
}

impl<'a> Draft<'a> {
    pub fn add(&mut self, reference: &ResourceRef, findings: impl IntoIterator<Item = Finding>) {
        self.findings.entry(reference.clone()).or_default().extend(findings);
    }

    /// A front end's public address is as good as its load balancer.
    fn add_offer(
        &mut self,
        step: &Step<'_>,
        owner: &'a ResourceRef,
        summary: &'a Summary,
        mut findings: Vec<Finding>,
    ) {
        let (goal, assessment) = (step.ledger.goal(), &summary.assessment);
        findings.extend(assessment.findings.iter().cloned());
        // A controller has checked this, and does not send all that the checks read.
        let document = goal.document(owner).filter(|_| !step.facts.has_controller);
        findings.extend(
            document
                .iter()
                .flat_map(|document| goal.dangling(document))
                .map(|problem| misconfigured(&problem)),
        );
        self.add(owner, findings);
        self.endpoints.insert(owner, assessment.endpoints.iter().collect());
        let findings = Finding::shortlist(self.findings[owner].clone(), limits::FINDINGS - 1);
        let endpoints = VipEndpointState::by_vip(&assessment.endpoints);
        for (vip, public) in summary.vips.iter().filter_map(|vip| Some((vip.address, vip.public.as_ref()?))) {
            if public != owner {
                self.add(public, findings.clone());
                self.endpoints.insert(public, endpoints.get(&vip).cloned().unwrap_or_default());
            }
        }
    }

    /// Adds what was refused, and the settings that are not enforced.
    fn add_refused(&mut self, step: &Step<'_>) {
        let (ledger, goal) = (step.ledger, step.ledger.goal());
        for (reference, problems) in ledger.refused() {
            match shares::of_withheld(step, reference) {
                Some(finding) => self.add(reference, [finding]),
                None => {
                    self.add(reference, problems.iter().filter(|problem| problem.is_error()).map(invalid))
                }
            }
            let kept = Finding::warning(
                StateCode::PolicyConfigurationFailure,
                "its last good version stays in force",
            );
            self.add(reference, goal.document(reference).map(|_| kept));
        }
        // Those of whatever is in force here, and of what is no one node's.
        use Kind::*;
        let per_node =
            [Servers, AccessControlLists, VirtualNetworks, NetworkInterfaces, LoadBalancers, VirtualGateways];
        for (reference, findings) in
            self.findings.iter_mut().filter(|(reference, _)| per_node.contains(&reference.kind))
        {
            findings.extend(
                goal.document(reference).into_iter().flat_map(|document| Finding::unenforced(document)),
            );
        }
        for document in
            Kind::all().filter(|kind| !per_node.contains(kind)).flat_map(|kind| goal.of_kind(kind))
        {
            Finding::unenforced(document).for_each(|finding| self.add(&document.reference, [finding]));
        }
    }

    /// Brings `states` up to date, and logs what changed. A state that says the same keeps its time.
    pub fn record(self, states: &mut States, goal: &Goal) {
        states.retain(|reference, _| self.findings.contains_key(reference));
        for (reference, findings) in self.findings {
            let endpoints = self.endpoints.get(&reference).map_or(&[][..], Vec::as_slice);
            let mut state = ConfigurationState::new(
                reference.kind,
                goal.document(&reference).map(AsRef::as_ref),
                findings,
            );
            if states.get(&reference).is_some_and(|old| old.says_the_same(&state, endpoints)) {
                continue;
            }
            state.set_endpoints(endpoints.iter().copied().cloned().collect());
            let reasons: String =
                state.detailed_info.iter().map(|detail| format!("; {}", OneLine(&detail.message))).collect();
            let (resource, status) = (display(&reference), display(state.status));
            let code = state.detailed_info.first().map(|detail| display(detail.code));
            match state.status {
                Status::Failure | Status::Warning => {
                    tracing::warn!(resource, status, code, "{reference}: {status:?}{reasons}")
                }
                Status::Success => tracing::info!(resource, status, "{reference}: Success{reasons}"),
                _ => tracing::info!(resource, status, "{reference}: {status:?}"),
            }
            states.insert(reference, state);
        }
    }
}
