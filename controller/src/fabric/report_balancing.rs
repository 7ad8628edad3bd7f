//! The state of a load balancer or of a public address, from its back ends' health and the nodes that carry it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use southd_protocol::resources::LoadBalancer;
use southd_protocol::status::{ConfigurationState, Finding, StateCode, Status};
use southd_protocol::vip_state::{Assessment, VipEndpointState};
use southd_protocol::{Document, Id, Kind, ResourceRef};

use super::Fabric;

/// One MUX that serves is enough, so the others' failures only warn. One that is away may still be serving.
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

impl Fabric {
    /// Also gives the nodes whose counters are its own.
    pub(super) fn of_offer<'a>(
        &'a self,
        document: &'a Document,
    ) -> (ConfigurationState, BTreeSet<&'a ResourceRef>) {
        let (goal, reference) = (&self.goal, &document.reference);
        // A front end's public address is as good as its part of the load balancer.
        let user = goal.referrers(reference).find(|user| user.kind == Kind::LoadBalancers);
        let owner = user.unwrap_or(reference);
        let mut offer = goal.offer(owner);
        if user.is_some() {
            offer.vips.retain(|vip| vip.public == Some(reference));
            offer.services.retain(|service| service.vip.public == Some(reference));
            offer.outlets.retain(|outlet| outlet.vip.public == Some(reference));
        }
        let Assessment { mut findings, endpoints } = Assessment::of(goal, owner, &offer, &self.health);
        findings.extend(Finding::unenforced(document));

        let clients =
            offer.vips.iter().filter_map(|vip| vip.network).flat_map(|network| goal.nics_of(network));
        let mut nodes: BTreeSet<_> = clients.filter_map(|(_, nic)| nic.server.as_ref()).collect();
        nodes.extend(offer.backends().filter_map(|backend| backend.server));
        if offer.vips.iter().any(|vip| vip.network.is_none()) {
            let before = nodes.len();
            nodes.extend(goal.of_kind(Kind::LoadBalancerMuxes).map(|mux| &mux.reference));
            if nodes.len() == before {
                let message = "there are no loadBalancerMuxes to bring traffic to it";
                findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnMux, message));
            }
        }
        let mut states: Vec<_> = nodes.iter().map(|node| (*node, self.on_host(node, document))).collect();
        findings.extend(weigh_muxes(&mut states));
        let mut state = self.merged(document, findings, states);
        state.set_endpoints(endpoints);
        (state, nodes)
    }

    /// The part of a load balancer's `state` that is about each of its front ends.
    pub fn of_frontends(
        &self,
        balancer: &ResourceRef,
        state: &ConfigurationState,
    ) -> Vec<(Id, ConfigurationState)> {
        let shared = ConfigurationState { id: None, vip_endpoint_states: Vec::new(), ..state.clone() };
        let by_vip = VipEndpointState::by_vip(&state.vip_endpoint_states);
        let part = |vip: IpAddr| {
            let vip_endpoint_states = by_vip.get(&vip).into_iter().flatten().copied().cloned().collect();
            let part = ConfigurationState { vip_endpoint_states, ..shared.clone() };
            let worst = part.vip_endpoint_states.iter().map(|endpoint| endpoint.status).max();
            ConfigurationState { status: part.status.max(worst.unwrap_or(Status::Success)), ..part }
        };
        let frontends = self.goal.get::<LoadBalancer>(balancer).into_iter().flat_map(|it| &it.frontends);
        frontends
            .filter_map(|frontend| Some((frontend.id.clone(), part(self.goal.vip_of(frontend)?.address))))
            .collect()
    }
}
