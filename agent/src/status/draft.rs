//! `Draft` collects the findings of one reconcile step, by resource. A finding is one reason for a resource's status.

use std::collections::BTreeMap;

use southd_plan::Summary;
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::vip_state::VipEndpointState;
use southd_protocol::{Kind, ResourceRef, limits};

use super::findings::{invalid, misconfigured, of_withheld};
use crate::node::due::Due;
use crate::node::step::Step;

pub(super) type Findings = BTreeMap<ResourceRef, Vec<Finding>>;

/// The findings of one step, by resource.
pub struct Draft<'a> {
    /// The resources whose states are wanted. Findings about others may be left out, and are not recorded.
    pub(super) due: Due,
    pub(super) findings: Findings,
    pub(super) endpoints: BTreeMap<&'a ResourceRef, Vec<&'a VipEndpointState>>,
}

impl<'a> Draft<'a> {
    pub fn new(due: Due) -> Self {
        Self { due, findings: Findings::new(), endpoints: BTreeMap::new() }
    }

    pub fn add(&mut self, reference: &ResourceRef, findings: impl IntoIterator<Item = Finding>) {
        self.findings.entry(reference.clone()).or_default().extend(findings);
    }

    /// Adds the findings of a load balancer or public address. The public address of a front end gets its load
    /// balancer's findings too.
    pub(super) fn add_lb_service(
        &mut self,
        step: &Step<'_>,
        owner: &'a ResourceRef,
        summary: &'a Summary,
        mut findings: Vec<Finding>,
    ) {
        let (goal, assessment) = (step.validated.goal(), &summary.assessment);
        findings.extend(assessment.findings.iter().cloned());
        // Dangling references are looked for only without a controller. A controller has checked them itself, and does
        // not send every resource that they may name.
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

    /// Adds the findings of refused resources, and of settings that are not enforced.
    pub(super) fn add_refused(&mut self, step: &Step<'_>) {
        let (validated, goal) = (step.validated, step.validated.goal());
        for (reference, problems) in validated.refused() {
            match of_withheld(step, reference) {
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
        // These kinds are reported only by the nodes where they are in force. Every node reports on the other kinds.
        use Kind::*;
        let per_node = [
            Servers,
            AccessControlLists,
            VirtualNetworks,
            NetworkInterfaces,
            LoadBalancers,
            VirtualGateways,
            ApplicationGateways,
        ];
        for (reference, findings) in
            self.findings.iter_mut().filter(|(reference, _)| per_node.contains(&reference.kind))
        {
            findings.extend(
                goal.document(reference).into_iter().flat_map(|document| Finding::unenforced(document)),
            );
        }
        let documents: Vec<_> = match &self.due {
            Due::All => Kind::all()
                .filter(|kind| !per_node.contains(kind))
                .flat_map(|kind| goal.of_kind(kind))
                .collect(),
            Due::Only(due) => due
                .iter()
                .filter(|it| !per_node.contains(&it.kind))
                .filter_map(|it| goal.document(it))
                .collect(),
        };
        for document in documents {
            Finding::unenforced(document).for_each(|finding| self.add(&document.reference, [finding]));
        }
    }
}
