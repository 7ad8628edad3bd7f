//! Decides which resources' states must be worked out again after a step.
//!
//! Usually those are the few that changed or were planned again. All are due when something changes that any state
//! may depend on, such as the uplink, a BGP session or the list of refused resources.

use southd_protocol::goal::Changed;
use southd_protocol::status::Finding;
use southd_protocol::{Kind, Problem, ResourceRef};

use super::Observed;
use crate::node::due::Due;
use crate::node::step::Step;

/// What the state of any resource on a node may depend on, besides the goal and the plan.
#[derive(PartialEq)]
pub struct SharedInputs {
    pub observed: Observed,
    /// The findings that all resources share.
    pub shared: Vec<Finding>,
    /// The role's other conditions, such as whether a MUX is drained. They are only compared.
    pub flags: Vec<bool>,
}

#[derive(Default)]
pub struct Invalidation {
    due: Due,
    shared_inputs: Option<SharedInputs>,
    refusals: Vec<(ResourceRef, Vec<Problem>)>,
}

fn is_service(reference: &&ResourceRef) -> bool {
    matches!(reference.kind, Kind::LoadBalancers | Kind::PublicIpAddresses)
}

impl Invalidation {
    pub fn invalidate_all(&mut self) {
        self.due = Due::All;
    }

    /// Notes changes of the goal, and the resources that were planned again.
    pub fn note(
        &mut self,
        step: &Step<'_>,
        changed: &[Changed],
        replanned: impl IntoIterator<Item = ResourceRef>,
    ) {
        use Kind::*;
        let is_frequent = |change: &Changed| {
            matches!(
                change.reference.kind,
                NetworkInterfaces | AccessControlLists | LoadBalancers | PublicIpAddresses | Servers
            )
        };
        // With files, the node itself checks each resource against all others.
        if !changed.iter().all(|change| step.facts.has_controller && is_frequent(change)) {
            return self.invalidate_all();
        }
        for version in changed.iter().flat_map(Changed::versions) {
            let named = version.resource.references().into_iter().map(|(_, named)| named);
            self.due.add(named.filter(is_service).chain([&version.reference]).cloned());
        }
        self.due.add(replanned);
    }

    /// Returns the resources that are due, and resets them. All are due if `shared_inputs` is `None` or has changed.
    pub fn take(&mut self, step: &Step<'_>, shared_inputs: Option<SharedInputs>) -> Due {
        let refusals = self.refusals.iter().map(|(reference, problems)| (reference, problems.as_slice()));
        if shared_inputs.is_none()
            || shared_inputs != self.shared_inputs
            || !step.validated.refused().eq(refusals)
        {
            self.refusals =
                step.validated.refused().map(|(it, problems)| (it.clone(), problems.to_vec())).collect();
            (self.due, self.shared_inputs) = (Due::All, shared_inputs);
        }
        let mut due = self.due.take();
        if let Due::Only(resources) = &mut due {
            // A public address has its load balancer's state, and a NIC's state names what is amiss with either.
            for kind in [Kind::LoadBalancers, Kind::NetworkInterfaces] {
                let services = resources.iter().filter(is_service);
                let users =
                    services.flat_map(|service| step.validated.goal().referrers_of_kind(service, kind));
                resources.extend(Vec::from_iter(users.cloned()));
            }
            resources.insert(step.node.clone());
        }
        due
    }
}
