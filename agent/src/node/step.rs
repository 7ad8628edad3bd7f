//! `Step`, the inputs of one reconcile step, in which the agent makes the kernel match the goal.

use southd_plan::{Admission, Facts};
use southd_protocol::ResourceRef;
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::health::Health;
use southd_protocol::status::{Finding, StateCode};

/// A view of the agent's goal and of its machine, which roles, status and diagnosis read.
pub struct Step<'a> {
    pub node: &'a ResourceRef,
    pub validated: &'a ValidatedGoal,
    /// Whether there is a whole goal. Until there is, nothing is removed from the kernel.
    pub has_goal: bool,
    /// Whether the goal is its source's latest, as far as is known.
    pub is_current: bool,
    pub revision: u64,
    pub facts: &'a Facts,
    pub health: &'a Health,
    pub admission: &'a Admission,
    /// Why the node's claims could not be announced.
    pub announcer_failure: Option<&'a str>,
}

impl Step<'_> {
    /// The finding for whatever relies on ARP and neighbour discovery, while that fails.
    pub fn announcer_finding(&self) -> Option<Finding> {
        let message = format!("{} cannot announce addresses by ARP: {}", self.node, self.announcer_failure?);
        Some(Finding::failure(StateCode::RoutePublicationFailure, message))
    }
}
