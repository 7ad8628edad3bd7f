//! The status findings of a gateway and of its virtual gateways: connections, BGP sessions and tunnel addresses.

use std::net::IpAddr;

use southd_bgp::{PeerSummary, Summary};
use southd_plan::tenant::ConnectionPlan;
use southd_protocol::Kind;
use southd_protocol::limits;
use southd_protocol::resources::bgp_peer::Peer;
use southd_protocol::resources::{self, VirtualGateway};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::text::counted;

use super::connection::{Condition, ConnectionStatus};
use super::node::Gateway;
use super::tenant::Tenant;
use crate::node::step::Step;
use crate::status::{Draft, invalid, lost_sessions};

const CODE: StateCode = StateCode::PolicyConfigurationFailure;

pub fn add_findings(step: &Step<'_>, gateway: &Gateway, draft: &mut Draft<'_>) {
    let node = &gateway.outside.node;
    if !gateway.is_planned {
        let message = "it leaves its tenants as they are until the controller says which are its own";
        if gateway.holds_back(step) {
            draft.add(node, [Finding::in_progress(message)]);
        }
        return;
    }
    gateway.instances.add_findings(draft);
    let (goal, sessions) = (step.validated.goal(), gateway.speaker.summary());
    let name = &gateway.outside.external_name;
    if *name != step.facts.uplink_name
        && gateway.outside.external.as_ref().is_none_or(|link| !link.is_running)
    {
        let message = format!("the external interface {name:?} is missing, down or without a carrier");
        draft.add(node, [Finding::failure(StateCode::PAAddressConfigurationFailure, message)]);
    }
    if gateway.fence.is_closed() {
        let message = "its link has been down, so it has given up its tenants until the controller says which are its own";
        draft.add(node, [Finding::in_progress(message)]);
    }
    if step.facts.tunnel_ifindex.is_none() {
        draft.add(
            node,
            [Finding::failure(StateCode::PAAddressConfigurationFailure, "it has no VXLAN device")],
        );
    }
    let bgp = goal.get::<resources::Gateway>(node).and_then(|own| own.bgp.as_ref());
    draft.add(node, of_sessions(&sessions, bgp.into_iter().flat_map(|(_, peers)| peers).collect()));
    draft.add(node, bgp.and_then(|(_, peers)| shared_session(step, peers)));
    draft.add(node, gateway.unswept.iter().map(|cause| Finding::warning(CODE, cause)));
    if !step.facts.has_controller {
        draft.add(node, [Finding::note("with --goal no other gateway takes over if it fails")]);
        for (reference, tenant) in goal.all::<VirtualGateway>() {
            tenant.unplaced().into_iter().for_each(|finding| draft.add(reference, [finding]));
        }
    }
    for (reference, tenant) in &gateway.tenants {
        let Some((document, resource)) = goal.document(reference).zip(goal.get(reference)) else { continue };
        draft.add(reference, of_tenant(step, resource, tenant));
        let mut addresses = tenant.plan.connections.iter().filter_map(|connection| connection.borrowed);
        draft.add(reference, addresses.find_map(|address| of_address(step, gateway, &sessions, address)));
        // A controller has checked this, and does not send all that the checks read.
        if !step.facts.has_controller {
            draft.add(reference, goal.dangling(document).iter().map(invalid));
        }
    }
}

fn of_sessions(sessions: &Summary, peers: Vec<&Peer>) -> Vec<Finding> {
    let is_passive = |address| peers.iter().any(|peer| peer.address == address && peer.is_passive);
    let messages = lost_sessions(sessions, is_passive).chain(sessions.problems.iter().cloned());
    messages.map(|message| Finding::warning(StateCode::RoutePublicationFailure, message)).collect()
}

/// The warning for a hosted gateway whose session would have the same two addresses as one of its host's MUX.
fn shared_session(step: &Step<'_>, peers: &[Peer]) -> Option<Finding> {
    let goal = step.validated.goal();
    let name = goal.role_of(step.node, Kind::LoadBalancerMuxes)?;
    let of_mux = &goal.get::<resources::Mux>(name)?.peers;
    let is_alike = |one: &Peer, other: &Peer| {
        one.address == other.address && one.local_address.zip(other.local_address).is_none_or(|(a, b)| a == b)
    };
    let peer = peers.iter().find(|peer| of_mux.iter().any(|other| is_alike(peer, other)))?;
    let message = format!(
        "{name} on the same machine peers with {} too, and a router takes one session from an address; give each its own localIPAddress",
        peer.address
    );
    Some(Finding::warning(StateCode::RoutePublicationFailure, message))
}

/// The finding for a tunnel address that sites may not be able to reach.
fn of_address(step: &Step<'_>, gateway: &Gateway, sessions: &Summary, address: IpAddr) -> Option<Finding> {
    let code = StateCode::RoutePublicationFailure;
    let carries = |peer: &PeerSummary| if address.is_ipv4() { peer.ipv4 } else { peer.ipv6 };
    match &gateway.unaddressed {
        Some(cause) => Some(Finding::failure(code, format!("a tunnel address is missing: {cause}"))),
        None if sessions.peers.iter().any(carries) => None,
        None if !gateway.has_peers => step.announcer_finding().or_else(|| {
            let subnets = step.facts.uplink.iter().chain(&gateway.outside.external).flat_map(|it| &it.addresses);
            let message = format!(
                "its gateway has no bgpConfig and no subnet with {address}, so that needs a static route to it, or to its link"
            );
            subnets.into_iter().all(|subnet| !subnet.contains(&address)).then(|| Finding::warning(code, message))
        }),
        None => Some(Finding::failure(
            code,
            format!("{address} is not announced: its gateway has no BGP session for that family"),
        )),
    }
}

pub(super) fn of_connection(plan: &ConnectionPlan, state: &ConnectionStatus) -> Vec<Finding> {
    let its = format!("its connection {:?}", plan.id.as_str());
    let unreachable = |what: String| Finding::warning(StateCode::HostUnreachable, format!("{its} {what}"));
    let condition = match &state.condition {
        Condition::Idle | Condition::Disabled => None,
        Condition::Up { .. } => {
            state.silent().next().map(|neighbour| unreachable(format!("has no answer from {neighbour}")))
        }
        Condition::Connecting => Some(Finding::in_progress(format!("{its} is coming up"))),
        Condition::Down(cause) => Some(unreachable(format!("is down: {cause}"))),
        Condition::Broken(cause) => Some(Finding::failure(CODE, format!("{its} cannot work: {cause}"))),
    };
    condition
        .into_iter()
        .chain(plan.doubts.iter().map(|warning| Finding::warning(CODE, format!("{its} {warning}"))))
        .collect()
}

fn of_tenant(step: &Step<'_>, resource: &VirtualGateway, tenant: &Tenant) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Some(cause) = &tenant.faults.whole {
        return vec![Finding::failure(CODE, format!("its namespace is not as planned: {cause}"))];
    }
    findings.extend((!tenant.netns.is_open).then(|| Finding::in_progress("its port is being made")));
    findings.extend(
        tenant
            .plan
            .connections
            .iter()
            .zip(&tenant.connection_states)
            .flat_map(|(plan, state)| of_connection(plan, state)),
    );
    if let Some(speaker) = &tenant.speaker {
        let (sessions, peers) = (speaker.summary(), resource.router.iter().flat_map(|router| &router.peers));
        findings
            .extend(sessions.peers.is_empty().then(|| Finding::in_progress("its BGP router is starting")));
        findings.extend(of_sessions(&sessions, peers.map(|peer| &peer.session).collect()));
        if !step.facts.has_controller {
            findings
                .push(Finding::warning(CODE, "with --goal, hosts hear nothing of the routes that it learns"));
        }
    }
    if tenant.routing.learned > limits::LEARNED_ROUTES {
        let (learned, limit) = (tenant.routing.learned, limits::LEARNED_ROUTES);
        findings.push(Finding::warning(
            CODE,
            format!("of its {learned} learned routes, hosts are told only the {limit} widest"),
        ));
    }
    if tenant.routing.excess > 0 {
        let (excess, limit) = (counted(tenant.routing.excess, "learned route"), limits::HELD_ROUTES);
        findings.push(Finding::warning(CODE, format!("it leaves out {excess} past the limit of {limit}")));
    }
    findings
}
