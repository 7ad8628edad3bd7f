//! The results of hosts' health checks, and the rule that decides from them which back ends get new connections.

use std::collections::BTreeMap;
use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::goal::{Backend, Service};
use crate::holders::Holders;
use crate::resources::Probe;
use crate::{Id, ResourceRef};

/// Identifies one health check: a back end of a load balancer or of a public address, and its probe if it has one. One of
/// a route's several next hops counts as a back end of its route table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Check {
    /// The load balancer, the public address or the route table.
    pub resource_ref: ResourceRef,
    pub nic: ResourceRef,
    pub address: IpAddr,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub probe: Option<Id>,
}

impl Check {
    pub fn of(owner: &ResourceRef, probe: Option<&Probe>, backend: &Backend<'_>) -> Self {
        let probe = probe.map(|probe| probe.id.clone());
        Self { resource_ref: owner.clone(), nic: backend.nic.clone(), address: backend.address, probe }
    }
}

/// The result of one health check.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Verdict {
    #[serde(flatten)]
    pub check: Check,
    /// Why the check fails. Absent if the back end can take traffic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
}

/// The health of the back ends on one host.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct HostHealth {
    /// Whether the controller has not heard from the host for so long that the host may be down.
    pub is_lost: bool,
    /// The host's latest health reports. Absent if none is known. Until a node has received some, it counts the host's
    /// back ends as healthy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backends: Option<Vec<Verdict>>,
}

impl HostHealth {
    fn verdict(&self, check: &Check) -> Option<&Verdict> {
        let all = self.backends.as_ref()?;
        all.get(all.binary_search_by(|verdict| verdict.check.cmp(check)).ok()?)
    }
}

/// What is known of one back end's health.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition<'a> {
    Healthy,
    /// The back end's host has not yet programmed it, or not yet checked it.
    Pending,
    /// The back end's host is not connected to the controller, and may be down.
    Lost,
    Failing(&'a str),
    /// The back end's NIC is on no host.
    Unplaced,
}

impl Condition<'_> {
    /// Whether such a back end gets new connections. `has_healthy` says whether any in its pool is healthy.
    pub fn is_used(self, has_healthy: bool) -> bool {
        match self {
            Self::Healthy => true,
            Self::Pending | Self::Lost => !has_healthy,
            Self::Failing(_) | Self::Unplaced => false,
        }
    }
}

/// What is known of the guests that the goal does not say: the health of back ends, and who holds shared addresses.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Health {
    /// By the server that the back ends are on.
    hosts: BTreeMap<ResourceRef, HostHealth>,
    pub holders: Holders,
}

impl Health {
    pub fn of(&self, server: &ResourceRef) -> Option<&HostHealth> {
        self.hosts.get(server)
    }

    /// Stores a server's health, and returns whether it changed. If `backends` is absent, the previous reports are
    /// kept.
    pub fn set(&mut self, server: &ResourceRef, mut health: HostHealth) -> bool {
        health.backends.iter_mut().for_each(|backends| backends.sort());
        health.backends = health.backends.or_else(|| self.hosts.get(server)?.backends.clone());
        let is_news = self.hosts.get(server).unwrap_or(&HostHealth::default()) != &health;
        self.hosts.insert(server.clone(), health);
        is_news
    }

    pub fn forget(&mut self, server: &ResourceRef) {
        self.hosts.remove(server);
    }

    /// Whether a server may be down.
    pub fn is_lost(&self, server: &ResourceRef) -> bool {
        self.hosts.get(server).is_some_and(|host| host.is_lost)
    }

    /// Whether a server last reported that this back end can take traffic.
    pub fn passes(&self, server: &ResourceRef, check: &Check) -> bool {
        self.hosts
            .get(server)
            .and_then(|host| host.verdict(check))
            .is_some_and(|verdict| verdict.failure.is_none())
    }

    pub(crate) fn condition(
        &self,
        owner: &ResourceRef,
        probe: Option<&Probe>,
        backend: &Backend<'_>,
    ) -> Condition<'_> {
        self.condition_of(&Check::of(owner, probe, backend), backend.server)
    }

    /// The condition of the back end of a check, whose NIC is on `server`.
    pub fn condition_of(&self, check: &Check, server: Option<&ResourceRef>) -> Condition<'_> {
        let Some(server) = server else { return Condition::Unplaced };
        let Some(host) = self.hosts.get(server) else { return Condition::Healthy };
        let verdict = host.verdict(check);
        match verdict.and_then(|verdict| verdict.failure.as_deref()) {
            Some(failure) => Condition::Failing(failure),
            None if host.is_lost => Condition::Lost,
            None if host.backends.is_some() && verdict.is_none() => Condition::Pending,
            None => Condition::Healthy,
        }
    }

    /// The condition of each of a service's back ends, and whether it gets new connections unless it is draining.
    ///
    /// If no back end is known to be healthy, those whose health is unknown get connections. So a pool keeps working
    /// when hosts stop reporting.
    pub fn rotation(&self, owner: &ResourceRef, service: &Service<'_>) -> Vec<(Condition<'_>, bool)> {
        let of = |backend: &Backend<'_>| self.condition(owner, service.probe, backend);
        let conditions: Vec<_> = service.backends.iter().map(of).collect();
        let takes_more = |(condition, backend)| condition == &Condition::Healthy && !service.drains(backend);
        let has_healthy = conditions.iter().zip(service.backends.iter()).any(takes_more);
        conditions.into_iter().map(|condition| (condition, condition.is_used(has_healthy))).collect()
    }
}
