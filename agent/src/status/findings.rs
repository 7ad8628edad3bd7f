//! The status findings that hosts, MUXes and gateways have in common.

use std::net::IpAddr;

use southd_protocol::status::{Finding, StateCode, Status};
use southd_protocol::{Kind, Problem, ResourceRef};

use crate::node::step::Step;

/// A message for each BGP session that is not established. `is_passive` says which peers the speaker does not connect
/// to.
pub fn lost_sessions(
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

/// The finding for a problem that keeps its resource out of force.
pub fn invalid(problem: &Problem) -> Finding {
    Finding::failure(StateCode::PolicyConfigurationFailure, problem.located())
}

/// The finding for a problem that leaves the rest of its resource in force.
pub fn misconfigured(problem: &Problem) -> Finding {
    Finding { status: Status::Warning, ..invalid(problem) }
}

/// The code for what a node could not program.
pub(super) fn code(node: &ResourceRef) -> StateCode {
    match node.kind {
        Kind::LoadBalancerMuxes => StateCode::PolicyConfigurationFailureOnMux,
        _ => StateCode::PolicyConfigurationFailureOnVfp,
    }
}

/// The finding of a resource that admission withholds, if it does.
pub(super) fn of_withheld(step: &Step<'_>, reference: &ResourceRef) -> Option<Finding> {
    let shortage = &step.admission.withheld().get(reference)?.shortage;
    Some(Finding::failure(code(step.node), format!("it does not fit on {}: {shortage}", step.node)))
}
