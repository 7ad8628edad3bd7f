//! The status findings of a MUX, and of the load balancers and public addresses on it.

use std::net::IpAddr;

use southd_bgp::{PeerSummary, State, Summary};
use southd_plan::MuxPlan;
use southd_protocol::resources::Mux;
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::text::counted;

use super::{Draft, Observed, SharedInputs, lost_sessions};
use crate::node::due::Due;
use crate::node::step::Step;

/// The state of a MUX that announces its VIPs by ARP and neighbour discovery.
pub struct Layer2 {
    /// What keeps it from holding VIPs for now.
    pub obstacle: Option<Finding>,
    pub of_siblings: Vec<Finding>,
}

/// The state of a MUX's announcements.
pub struct Publication<'a> {
    /// It is `None` if the MUX uses BGP.
    pub layer2: Option<Layer2>,
    /// The findings about XDP on each uplink.
    pub of_uplinks: &'a [Finding],
    pub sessions: &'a Summary,
    pub is_ready: &'a dyn Fn(IpAddr) -> bool,
    pub is_drained: bool,
}

fn not_programmed(cause: impl Into<String>) -> Finding {
    Finding::failure(StateCode::PolicyConfigurationFailureOnMux, cause)
}

/// What keeps the whole MUX from forwarding.
pub fn faults(step: &Step<'_>, plan: &MuxPlan, observed: &Observed) -> Vec<Finding> {
    let mut faults = plan.underlay_findings().to_vec();
    faults.extend(observed.kernel.tunnel.iter().chain(observed.tables.get(step.node)).map(not_programmed));
    faults.extend(step.facts.wiring.routed.iter().filter_map(|link| {
        let cause = [link.ifindex, link.lower].iter().find_map(|index| observed.kernel.links.get(index))?;
        Some(not_programmed(format!("the uplink {:?}: {cause}", link.name)))
    }));
    faults
}

pub fn shared_inputs(
    step: &Step<'_>,
    plan: &MuxPlan,
    observed: &Observed,
    publication: &Publication<'_>,
) -> SharedInputs {
    let any_peer = |holds: fn(&PeerSummary) -> bool| publication.sessions.peers.iter().any(holds);
    let flags = vec![
        any_peer(|peer| peer.state == State::Established),
        any_peer(|peer| peer.ipv4),
        any_peer(|peer| peer.ipv6),
        publication.of_uplinks.is_empty(),
        publication.is_drained,
        publication.layer2.is_some(),
    ];
    SharedInputs {
        observed: observed.clone(),
        shared: shared_findings(step, plan, observed, publication),
        flags,
    }
}

/// The findings that the MUX and each of its VIPs report.
fn shared_findings(
    step: &Step<'_>,
    plan: &MuxPlan,
    observed: &Observed,
    publication: &Publication<'_>,
) -> Vec<Finding> {
    let mut shared = faults(step, plan, observed);
    if let Some(layer2) = &publication.layer2 {
        shared.extend(layer2.obstacle.iter().cloned().chain(step.announcer_finding()));
    }
    shared
}

pub fn findings<'a>(
    step: &Step<'_>,
    plan: &'a MuxPlan,
    observed: &Observed,
    publication: &Publication<'_>,
    due: Due,
) -> Draft<'a> {
    let (node, peers) = (step.node, &publication.sessions.peers);
    let (mut shared, is_layer2) =
        (shared_findings(step, plan, observed, publication), publication.layer2.is_some());
    let has_session = peers.iter().any(|peer| peer.state == State::Established);
    if publication.is_drained {
        let message = format!("{node} is drained, and announces nothing; `southd drain --undo` ends that");
        shared.push(Finding::warning(StateCode::RoutePublicationFailure, message));
    }
    let mut draft = Draft::new(due.clone());
    for (owner, lb_service) in due.select(plan.lb_services()) {
        let mut findings = shared.clone();
        findings.extend(observed.tables.get(owner).map(not_programmed));
        if let Some(host) = lb_service.hosts.intersection(&observed.unroutable).next() {
            findings.push(Finding::warning(
                StateCode::HostUnreachable,
                format!("{node} has no route to the host {host}"),
            ));
        }
        for vip in lb_service.summary.vips.iter().map(|vip| vip.address) {
            let carries = |peer: &PeerSummary| if vip.is_ipv4() { peer.ipv4 } else { peer.ipv6 };
            let cause = match (is_layer2 || has_session, is_layer2 || peers.iter().any(carries)) {
                (false, _) => "it has no BGP session",
                (true, false) => {
                    "no session carries that family, or the uplink has no address in it for a next hop"
                }
                _ if lb_service.is_cut_off(&observed.unroutable) => "it reaches none of its back ends' hosts",
                (true, true) if (publication.is_ready)(vip) || !lb_service.awaited.contains(&vip) => continue,
                (true, true) => {
                    findings
                        .push(Finding::in_progress(format!("{vip} is announced once a back end is ready")));
                    continue;
                }
            };
            findings.push(Finding::failure(
                StateCode::RoutePublicationFailure,
                format!("{node} cannot announce {vip}: {cause}"),
            ));
        }
        draft.add_lb_service(step, owner, &lb_service.summary, findings);
    }

    match &publication.layer2 {
        Some(layer2) => {
            shared.extend(layer2.of_siblings.iter().cloned());
            shared.push(Finding::note(
                "it has no BGP peer, so it announces VIPs by ARP and neighbour discovery",
            ));
        }
        None => shared.extend(of_sessions(step, publication.sessions, has_session)),
    }
    shared.extend_from_slice(publication.of_uplinks);
    if !step.facts.has_controller {
        shared.push(Finding::note(
            match step.validated.goal().agent_of(node) == node {
                true => "with --goal it hears nothing of back ends' health, and takes all for healthy",
                false => "with --goal it hears the health of its own host's back ends, and takes all others for healthy",
            },
        ));
    }
    if let Some(first) = observed.unroutable.first() {
        let message =
            format!("it has no route to {}, such as {first}", counted(observed.unroutable.len(), "host"));
        shared.push(Finding::warning(StateCode::HostUnreachable, message));
    }
    if !observed.preceded.is_empty() {
        let message =
            "another tc filter on the uplink comes before southd's, and can take VIPs' packets from it";
        shared.push(Finding::warning(StateCode::PolicyConfigurationFailureOnMux, message));
    }
    draft.add(node, shared.into_iter().chain(observed.upkeep_finding()));
    draft.add_refused(step);
    draft
}

fn of_sessions(step: &Step<'_>, sessions: &Summary, has_session: bool) -> Vec<Finding> {
    let finding = if has_session { Finding::warning } else { Finding::failure };
    let finding = |message: String| finding(StateCode::RoutePublicationFailure, message);
    let configured = step.validated.goal().get::<Mux>(step.node).map_or(&[][..], |mux| &mux.peers);
    let is_passive = |address| configured.iter().any(|it| it.address == address && it.is_passive);
    let mut findings: Vec<_> = lost_sessions(sessions, is_passive).map(finding).collect();
    if sessions.peers.is_empty() {
        findings.push(finding("it has no BGP session yet".into()));
    }
    findings.extend(
        sessions.problems.iter().map(|problem| Finding::warning(StateCode::RoutePublicationFailure, problem)),
    );
    findings
}
