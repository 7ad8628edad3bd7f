//! The findings that every role words in the same way.

use std::net::IpAddr;

use southd_protocol::status::{Finding, StateCode, Status};
use southd_protocol::{Kind, Problem, ResourceRef};

use crate::node::step::Step;

/// Why each of a speaker's sessions that is not established is not. `is_passive` tells those that it does not dial.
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

/// For a fault that keeps its resource out of force.
pub fn invalid(problem: &Problem) -> Finding {
    Finding::failure(StateCode::PolicyConfigurationFailure, problem.located())
}

/// For a fault that leaves the rest of its resource in force.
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

/// What a resource that admission withholds says of itself.
pub(super) fn of_withheld(step: &Step<'_>, reference: &ResourceRef) -> Option<Finding> {
    let shortage = &step.admission.withheld().get(reference)?.shortage;
    Some(Finding::failure(code(step.node), format!("it does not fit on {}: {shortage}", step.node)))
}
