//! The state of a load balancer or of a public address, from its back ends' health and the nodes that carry it.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use southd_protocol::goal::{Goal, Vip};
use southd_protocol::resources::LoadBalancer;
use southd_protocol::status::{ConfigurationState, Finding, StateCode, Status};
use southd_protocol::vip_state::VipEndpointState;
use southd_protocol::{Document, Kind, ResourceRef};

use super::deferred::{BalancerSnapshot, NodeReports, ResourceState, lb_service_of};
use super::reader::StatusReader;

/// A state has an endpoint for each back end of each rule. With more than this many, it is worked out without the lock.
const FEW_ENDPOINTS: usize = 512;

/// The part of a load balancer's `state` that is about the front end with this VIP.
pub fn of_frontend(state: &ConfigurationState, vip: IpAddr) -> ConfigurationState {
    let own = VipEndpointState::by_vip(&state.vip_endpoint_states).remove(&vip).unwrap_or_default();
    ConfigurationState {
        status: own.iter().map(|endpoint| endpoint.status).fold(state.status, Status::max),
        detailed_info: state.detailed_info.clone(),
        last_updated_time: state.last_updated_time.clone(),
        id: None,
        host_errors: state.host_errors.clone(),
        virtual_network_interface_errors: Vec::new(),
        vip_endpoint_states: own.into_iter().cloned().collect(),
    }
}

/// Gives a failure if no MUX serves the resource. If one does, it lowers the other MUXes' failures to warnings.
/// A MUX that is disconnected counts as serving, since its data path may still be running.
fn weigh_muxes(states: &mut [(&ResourceRef, ConfigurationState)]) -> Option<Finding> {
    let muxes = states.iter_mut().filter(|(node, _)| node.kind == Kind::LoadBalancerMuxes);
    let muxes: Vec<_> = muxes.map(|(_, state)| state).collect();
    let is_out = |state: &&mut ConfigurationState| {
        state.status == Status::Failure
            || state.detailed_info.iter().any(|detail| detail.code == StateCode::RoutePublicationFailure)
    };
    if muxes.iter().all(is_out) {
        return muxes
            .first()
            .map(|_| Finding::failure(StateCode::RoutePublicationFailure, "no MUX serves all of it"));
    }
    muxes
        .into_iter()
        .filter(|state| state.status == Status::Failure)
        .for_each(|state| state.status = Status::Warning);
    None
}

impl<'a> StatusReader<'a> {
    /// Of the connected MUXes, the one with the oldest model of resources, and that model's version.
    fn oldest_mux(&self) -> Option<(&'a ResourceRef, u32)> {
        let muxes = self.goal.of_kind(Kind::LoadBalancerMuxes).map(|mux| &mux.reference);
        muxes.filter_map(|mux| Some((mux, self.sessions.facts(mux)?.model_version))).min_by_key(|it| it.1)
    }
}

/// The state, and the nodes that carry the resource.
pub(super) fn of_balancer<'a>(
    reader: StatusReader<'a>,
    document: &'a Arc<Document>,
) -> (ResourceState, BTreeSet<&'a ResourceRef>) {
    let (goal, reference) = (reader.goal, &document.reference);
    let balancer = (reference.kind == Kind::PublicIpAddresses)
        .then(|| goal.referrers(reference).find(|user| user.kind == Kind::LoadBalancers));
    let owner = balancer.flatten().unwrap_or(reference);
    let (lb_service, mut findings) =
        (lb_service_of(goal, owner, reference), Vec::from_iter(Finding::unenforced(document)));

    let mut seen = HashSet::new();
    let pools =
        lb_service.services.iter().map(|it| &it.backends).filter(|pool| seen.insert(Rc::as_ptr(pool)));
    let backends = pools.flat_map(|pool| pool.iter()).chain(lb_service.outlets.iter().map(|it| &it.backend));
    let hosts: BTreeSet<_> = backends.filter_map(|backend| backend.server).collect();
    let networks: BTreeSet<_> = lb_service.vips.iter().filter_map(|vip| vip.network).collect();
    // An internal VIP is balanced on every host of its network.
    let mut nodes: BTreeSet<_> =
        networks.into_iter().flat_map(|network| reader.nics.hosts_of(network)).collect();
    nodes.extend(&hosts);
    if lb_service.vips.iter().any(|vip| vip.network.is_none()) {
        let before = nodes.len();
        nodes.extend(goal.of_kind(Kind::LoadBalancerMuxes).map(|mux| &mux.reference));
        // A NIC's host announces its public address, if no MUX does.
        if nodes.len() == before && owner.kind == Kind::LoadBalancers {
            let message = "there are no loadBalancerMuxes to bring traffic to it";
            findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnMux, message));
        }
    }
    findings.extend(reader.oldest_mux().filter(|(mux, _)| nodes.contains(mux)).and_then(|(mux, version)| {
        let message = format!(
            "the agent of {mux} is too old to enforce {}; upgrade it",
            lb_service.ignored_by_version(version)?
        );
        Some(Finding::warning(StateCode::PolicyConfigurationFailureOnMux, message))
    }));
    let mut states: Vec<_> = nodes.iter().map(|node| (*node, reader.host_entry(node, document))).collect();
    findings.extend(weigh_muxes(&mut states));
    let states = states.into_iter().map(|(_, state)| state).collect();
    let health = reader.health.by_host();
    let reports = NodeReports { document: document.clone(), owner: owner.clone(), findings, states };
    let endpoints =
        lb_service.outlets.len() + lb_service.services.iter().map(|it| it.backends.len()).sum::<usize>();
    let state = match endpoints <= FEW_ENDPOINTS {
        true => ResourceState::Known(reports.assess(goal, &lb_service, health)),
        false => ResourceState::Deferred(Box::new(BalancerSnapshot::new(goal, health, reports, &hosts))),
    };
    (state, nodes)
}

/// The VIPs of a load balancer or of a NIC's public address, without the cost of finding the back ends.
pub fn vips_of<'a>(goal: &'a Goal, owner: &ResourceRef) -> Vec<Vip<'a>> {
    match goal.get::<LoadBalancer>(owner) {
        Some(balancer) => balancer.frontends.iter().filter_map(|it| goal.vip_of(it)).collect(),
        None => goal.lb_service(owner).vips,
    }
}
