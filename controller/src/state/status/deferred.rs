//! Resources' states that take long to compute. Their inputs are copied under the controller's lock, and they are
//! computed after it is released.

use std::collections::{BTreeSet, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use southd_protocol::goal::{Goal, LbService};
use southd_protocol::health::{Health, HostHealth};
use southd_protocol::resources::Nic;
use southd_protocol::status::{ConfigurationState, Finding, Status};
use southd_protocol::vip_state::LbStatus;
use southd_protocol::{Document, Kind, ResourceRef};

use super::reader::merged;

/// A resource's state, or for a large load balancer the data to work it out from.
pub enum ResourceState {
    Known(ConfigurationState),
    Deferred(Box<BalancerSnapshot>),
}

impl ResourceState {
    pub(super) fn finish(self) -> ConfigurationState {
        match self {
            Self::Known(state) => state,
            Self::Deferred(snapshot) => snapshot.assess(true),
        }
    }

    /// It may take long, so call it without the lock.
    pub fn status(self) -> Status {
        match self {
            Self::Known(state) => state.status,
            Self::Deferred(snapshot) => snapshot.assess(false).status,
        }
    }
}

/// What the nodes report on a load balancer or a public address, with the controller's own findings.
pub(super) struct NodeReports {
    pub document: Arc<Document>,
    /// For a front end's public address, its load balancer. Otherwise the resource itself.
    pub owner: ResourceRef,
    pub findings: Vec<Finding>,
    pub states: Vec<ConfigurationState>,
}

/// A copy of all that one load balancer's state follows from.
pub struct BalancerSnapshot {
    reports: NodeReports,
    documents: Vec<Arc<Document>>,
    health: Vec<(ResourceRef, HostHealth)>,
}

/// The services of `owner`. If `reference` is one of its public addresses, they are only those on that address.
pub(super) fn lb_service_of<'a>(
    goal: &'a Goal,
    owner: &ResourceRef,
    reference: &ResourceRef,
) -> LbService<'a> {
    let mut lb_service = goal.lb_service(owner);
    if owner != reference {
        lb_service.vips.retain(|vip| vip.public == Some(reference));
        lb_service.services.retain(|service| service.vip.public == Some(reference));
        lb_service.outlets.retain(|snat| snat.vip.public == Some(reference));
    }
    lb_service
}

impl NodeReports {
    /// Adds the back ends' health to the reports.
    pub fn assess(self, goal: &Goal, lb_service: &LbService<'_>, health: &Health) -> ConfigurationState {
        let LbStatus { mut findings, endpoints } = LbStatus::of(goal, &self.owner, lb_service, health);
        findings.extend(self.findings);
        let mut state = merged(&self.document, findings, self.states);
        state.set_endpoints(endpoints);
        state
    }
}

impl BalancerSnapshot {
    /// `hosts` are those of the back ends.
    pub(super) fn new(
        goal: &Goal,
        health: &Health,
        reports: NodeReports,
        hosts: &BTreeSet<&ResourceRef>,
    ) -> Self {
        let owner = &reports.owner;
        let named = goal.document(owner).into_iter().flat_map(|it| it.resource.references());
        let mut needed: HashSet<_> = named.map(|(_, named)| named).chain(goal.referrers(owner)).collect();
        let networks: HashSet<_> = needed.iter().filter_map(|nic| goal.get::<Nic>(nic)?.network()).collect();
        needed.extend(networks.into_iter().chain(hosts.iter().copied()).chain([owner]));
        // The provider networks decide which of a host's addresses is shown.
        needed.extend(goal.of_kind(Kind::LogicalNetworks).map(|it| &it.reference));
        let documents =
            needed.into_iter().filter_map(|reference| goal.document(reference)).cloned().collect();
        let health = hosts.iter().filter_map(|host| {
            let HostHealth { is_lost, backends } = health.of(host)?;
            let own = backends.as_ref().map(|all| all.iter().filter(|it| it.check.resource_ref == *owner));
            Some((
                (*host).clone(),
                HostHealth { is_lost: *is_lost, backends: own.map(|it| it.cloned().collect()) },
            ))
        });
        Self { documents, health: health.collect(), reports }
    }

    /// Works out the state. Unless `is_whole`, it takes a short cut that gets only the status right.
    fn assess(self, is_whole: bool) -> ConfigurationState {
        let (mut goal, mut health) = (Goal::default(), Health::default());
        goal.apply_unchecked(self.documents.into_iter().map(|it| (it.reference.clone(), Some(it))).collect());
        self.health.into_iter().for_each(|(server, known)| _ = health.set(&server, known));
        let (mut lb_service, mut seen) =
            (lb_service_of(&goal, &self.reports.owner, &self.reports.document.reference), HashSet::new());
        // Rules that share a pool and a probe have the same status.
        lb_service
            .services
            .retain(|it| is_whole || seen.insert((Rc::as_ptr(&it.backends), it.probe.map(|it| &it.id))));
        self.reports.assess(&goal, &lb_service, &health)
    }
}
