//! The state of a load balancer or of a public address, from its back ends' health and the nodes that carry it.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use southd_protocol::goal::{Goal, Offer, Vip};
use southd_protocol::health::{Health, HostHealth};
use southd_protocol::resources::{LoadBalancer, Nic};
use southd_protocol::status::{ConfigurationState, Finding, StateCode, Status};
use southd_protocol::vip_state::{Assessment, VipEndpointState};
use southd_protocol::{Document, Kind, ResourceRef};

use super::Fabric;
use super::report::{State, merged};

/// A state has an entry for each back end of each rule. With more than these it is worked out while the fabric is free.
const FEW_ENDPOINTS: usize = 512;

/// What the nodes say of a load balancer or of a public address.
struct Said {
    document: Arc<Document>,
    /// The load balancer of a front end's public address, or else the resource itself.
    owner: ResourceRef,
    findings: Vec<Finding>,
    states: Vec<ConfigurationState>,
}

/// A copy of the part of the fabric that a load balancer's state follows from.
pub struct Excerpt {
    said: Said,
    documents: Vec<Arc<Document>>,
    health: Vec<(ResourceRef, HostHealth)>,
}

/// A front end's public address is as good as its part of the load balancer.
fn offer_of<'a>(goal: &'a Goal, owner: &ResourceRef, reference: &ResourceRef) -> Offer<'a> {
    let mut offer = goal.offer(owner);
    if owner != reference {
        offer.vips.retain(|vip| vip.public == Some(reference));
        offer.services.retain(|service| service.vip.public == Some(reference));
        offer.outlets.retain(|outlet| outlet.vip.public == Some(reference));
    }
    offer
}

impl Said {
    fn assess(self, goal: &Goal, offer: &Offer<'_>, health: &Health) -> ConfigurationState {
        let Assessment { mut findings, endpoints } = Assessment::of(goal, &self.owner, offer, health);
        findings.extend(self.findings);
        let mut state = merged(&self.document, findings, self.states);
        state.set_endpoints(endpoints);
        state
    }
}

impl Excerpt {
    /// Unless it `is_whole`, only the status is right.
    pub(super) fn assess(self, is_whole: bool) -> ConfigurationState {
        let (mut goal, mut health) = (Goal::default(), Health::default());
        goal.impose(self.documents.into_iter().map(|it| (it.reference.clone(), Some(it))).collect());
        self.health.into_iter().for_each(|(server, known)| _ = health.set(&server, known));
        let (mut offer, mut seen) =
            (offer_of(&goal, &self.said.owner, &self.said.document.reference), HashSet::new());
        // Rules with one pool and one probe have one status.
        offer
            .services
            .retain(|it| is_whole || seen.insert((Rc::as_ptr(&it.backends), it.probe.map(|it| &it.id))));
        self.said.assess(&goal, &offer, &health)
    }
}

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
    pub(super) fn of_offer<'a>(&'a self, document: &'a Arc<Document>) -> (State, BTreeSet<&'a ResourceRef>) {
        let (goal, reference) = (&self.goal, &document.reference);
        let owner =
            goal.referrers(reference).find(|user| user.kind == Kind::LoadBalancers).unwrap_or(reference);
        let (offer, mut findings) =
            (offer_of(goal, owner, reference), Vec::from_iter(Finding::unenforced(document)));

        let mut seen = HashSet::new();
        let pools = offer.services.iter().map(|it| &it.backends).filter(|pool| seen.insert(Rc::as_ptr(pool)));
        let backends = pools.flat_map(|pool| pool.iter()).chain(offer.outlets.iter().map(|it| &it.backend));
        let hosts: BTreeSet<_> = backends.filter_map(|backend| backend.server).collect();
        let networks: BTreeSet<_> = offer.vips.iter().filter_map(|vip| vip.network).collect();
        let clients = networks.into_iter().flat_map(|network| goal.nics_of(network));
        let mut nodes: BTreeSet<_> = clients.filter_map(|(_, nic)| nic.server.as_ref()).collect();
        nodes.extend(&hosts);
        if offer.vips.iter().any(|vip| vip.network.is_none()) {
            let before = nodes.len();
            nodes.extend(goal.of_kind(Kind::LoadBalancerMuxes).map(|mux| &mux.reference));
            if nodes.len() == before {
                let message = "there are no loadBalancerMuxes to bring traffic to it";
                findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnMux, message));
            }
        }
        let mut states: Vec<_> = nodes.iter().map(|node| (*node, self.share_of(node, document))).collect();
        findings.extend(weigh_muxes(&mut states));
        let states = states.into_iter().map(|(_, state)| state).collect();
        let said = Said { document: document.clone(), owner: owner.clone(), findings, states };
        let endpoints =
            offer.outlets.len() + offer.services.iter().map(|it| it.backends.len()).sum::<usize>();
        let state = match endpoints <= FEW_ENDPOINTS {
            true => State::Known(said.assess(goal, &offer, &self.health)),
            false => State::Due(Box::new(self.excerpt(said, &hosts))),
        };
        (state, nodes)
    }

    fn excerpt(&self, said: Said, hosts: &BTreeSet<&ResourceRef>) -> Excerpt {
        let (goal, owner) = (&self.goal, &said.owner);
        let named = goal.document(owner).into_iter().flat_map(|it| it.resource.references());
        let mut needed: HashSet<_> = named.map(|(_, named)| named).chain(goal.referrers(owner)).collect();
        let networks: HashSet<_> = needed.iter().filter_map(|nic| goal.get::<Nic>(nic)?.network()).collect();
        needed.extend(networks.into_iter().chain(hosts.iter().copied()).chain([owner]));
        // They say which of a host's addresses is shown.
        needed.extend(goal.of_kind(Kind::LogicalNetworks).map(|it| &it.reference));
        let documents =
            needed.into_iter().filter_map(|reference| goal.document(reference)).cloned().collect();
        let health = hosts.iter().filter_map(|host| {
            let HostHealth { is_lost, backends } = self.health.of(host)?;
            let own = backends.as_ref().map(|all| all.iter().filter(|it| it.check.resource_ref == *owner));
            Some((
                (*host).clone(),
                HostHealth { is_lost: *is_lost, backends: own.map(|it| it.cloned().collect()) },
            ))
        });
        Excerpt { documents, health: health.collect(), said }
    }

    /// The VIPs of a load balancer or of a NIC's public address, without the cost of finding the back ends.
    pub fn vips_of(&self, owner: &ResourceRef) -> Vec<Vip<'_>> {
        match self.goal.get::<LoadBalancer>(owner) {
            Some(balancer) => balancer.frontends.iter().filter_map(|it| self.goal.vip_of(it)).collect(),
            None => self.goal.offer(owner).vips,
        }
    }
}
