//! A resource's state and counters, put together from the nodes that carry it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use southd_protocol::counters::{Counts, describe};
use southd_protocol::resources::{Nic, Resource, Typed, VirtualNetwork};
use southd_protocol::status::{ConfigurationState, Detail, Finding, Observed, StateCode, Status};
use southd_protocol::tenant_state::TenantState;
use southd_protocol::{Document, Kind, ResourceRef};

use super::Fabric;
use super::nodes::Presence;
use super::report_balancing::Excerpt;

pub(super) fn state(document: &Document, findings: Vec<Finding>) -> ConfigurationState {
    ConfigurationState::new(document.reference.kind, Some(document), findings)
}

/// A resource's state, or for a large load balancer what that can be worked out from once the fabric is free.
pub enum State {
    Known(ConfigurationState),
    Due(Box<Excerpt>),
}

impl State {
    fn finish(self) -> ConfigurationState {
        match self {
            Self::Known(state) => state,
            Self::Due(excerpt) => excerpt.assess(true),
        }
    }

    /// It may take long, so the fabric should be free.
    pub fn status(self) -> Status {
        match self {
            Self::Known(state) => state.status,
            Self::Due(excerpt) => excerpt.assess(false).status,
        }
    }
}

/// What is observed of a resource, as far as that needs the fabric.
pub struct Observation {
    state: State,
    counts: Counts,
    tenant: Option<TenantState>,
}

impl Observation {
    /// It may take long, so the fabric should be free.
    pub fn finish(self) -> Observed {
        Observed {
            configuration_state: self.state.finish(),
            counters: describe(&self.counts),
            tenant: self.tenant,
        }
    }
}

/// The worst of `findings` and of some nodes' `states`, with the reasons of all.
pub(super) fn merged(
    document: &Document,
    findings: Vec<Finding>,
    states: Vec<ConfigurationState>,
) -> ConfigurationState {
    let mut merged = state(document, findings);
    let latest = states.iter().map(|state| &state.last_updated_time).max();
    merged.last_updated_time = latest.cloned().unwrap_or(merged.last_updated_time);
    let key = |detail: &Detail| (detail.source.clone(), detail.message.clone(), detail.code as u8);
    let mut told: HashSet<_> = merged.detailed_info.iter().map(key).collect();
    for state in states.into_iter().filter(|state| state.status != Status::Success) {
        merged.status = merged.status.max(state.status);
        merged.detailed_info.extend(state.detailed_info.iter().filter(|it| told.insert(key(it))).cloned());
        merged.host_errors.push(state);
    }
    merged
}

impl Fabric {
    #[cfg(test)]
    pub fn report(&self) -> southd_protocol::status::Report {
        let report = |document: &Arc<Document>| southd_protocol::status::ResourceReport {
            resource_ref: document.reference.clone(),
            properties: self.observe(document).finish(),
        };
        let resources = self.goal.documents().map(report).collect();
        southd_protocol::status::Report { node: None, revision: self.revision(), resources }
    }

    /// With the nodes whose counters are its own.
    pub fn state_of<'a>(&'a self, document: &'a Arc<Document>) -> (State, BTreeSet<&'a ResourceRef>) {
        let reference = &document.reference;
        let (mut state, nodes) = match &document.resource {
            Resource::Server(_) | Resource::Mux(_) => (self.of_node(document), BTreeSet::from([reference])),
            Resource::Gateway(gateway) => (self.of_gateway(document, gateway), BTreeSet::from([reference])),
            Resource::GatewayPool(pool) => (state(document, self.of_pool(reference, pool)), BTreeSet::new()),
            Resource::VirtualGateway(tenant) => {
                (self.of_tenant(document, tenant), tenant.gateway().into_iter().collect())
            }
            Resource::Nic(nic) => (self.of_nic(document, nic.server.as_ref()), nic.server.iter().collect()),
            Resource::Acl(_) | Resource::VirtualNetwork(_) => self.of_shared(document),
            Resource::LoadBalancer(_) | Resource::PublicIp(_) => return self.of_offer(document),
            _ => (state(document, Finding::unenforced(document).collect()), BTreeSet::new()),
        };
        self.add_unprogrammed(document, &nodes, &mut state);
        self.unstored.finding(reference).into_iter().for_each(|finding| state.add(reference.kind, finding));
        (State::Known(state), nodes)
    }

    pub fn observe(&self, document: &Arc<Document>) -> Observation {
        let (reference, (state, hosts)) = (&document.reference, self.state_of(document));
        let mut counts = Counts::new();
        for (name, value) in
            hosts.into_iter().filter_map(|host| self.nodes.get(host)?.counters.get(reference)).flatten()
        {
            let sum = counts.entry(name.clone()).or_default();
            *sum = sum.saturating_add(*value);
        }
        // A host counts only its own part, and knows of no reset.
        if let Resource::VirtualNetwork(network) = &document.resource {
            counts = network
                .subnets
                .iter()
                .flat_map(|subnet| self.egress_of(reference, &subnet.id).counts(&subnet.id))
                .collect();
        }
        Observation { state, counts, tenant: self.tenant_state(document) }
    }

    /// What a host says of a resource as it is now.
    pub(super) fn on_host(&self, host: &ResourceRef, document: &Document) -> ConfigurationState {
        let code = if host.kind == Kind::Servers {
            StateCode::HostNotConnectedToController
        } else {
            StateCode::VirtualServerUnreachable
        };
        let away = |message| vec![Finding::warning(code, message)];
        let connection = match self.nodes.get(host).map(|node| &node.presence) {
            Some(Presence::Connected(connection)) => connection,
            Some(Presence::Away { time, cause, .. }) => {
                let findings = away(format!("{host} has been away since {time}: {cause}"));
                return ConfigurationState { last_updated_time: time.clone(), ..state(document, findings) };
            }
            None => {
                return state(
                    document,
                    away(format!("{host} has not connected since this controller started")),
                );
            }
        };
        // The host itself is up to date only when all of its slice is.
        let needed = if document.reference == *host {
            Some(connection.wanted)
        } else {
            connection.slice.since(&document.reference)
        };
        match connection.states.get(&document.reference).filter(|_| connection.applied >= needed) {
            Some(reported) => reported.clone(),
            None => state(document, vec![Finding::in_progress(format!("{host} has not reported on it yet"))]),
        }
    }

    pub(super) fn of_node(&self, server: &Document) -> ConfigurationState {
        let mut state = self.on_host(&server.reference, server);
        if let Some(obstacle) = self.nodes.get(&server.reference).and_then(|node| node.unrecorded.as_ref()) {
            let message = format!("the address on its uplink cannot be recorded: {obstacle}");
            state.add(
                server.reference.kind,
                Finding::failure(StateCode::PAAddressConfigurationFailure, message),
            );
        }
        state
    }

    fn of_nic(&self, nic: &Document, server: Option<&ResourceRef>) -> ConfigurationState {
        let Some(server) = server else {
            let unplaced =
                Finding::warning(StateCode::PortBlocked, "no host has a port for it; is its VM off?");
            return state(nic, Finding::unenforced(nic).chain([unplaced]).collect());
        };
        let mut state = self.on_host(server, nic);
        let is_restricted = Nic::of(&nic.resource).is_some_and(|it| {
            let network = it.network().and_then(|network| self.goal.get::<VirtualNetwork>(network));
            it.has_security_tags || network.is_some_and(|network| network.has_edge_acl)
        });
        // Today's agents block such a NIC, and say so.
        if is_restricted && state.status == Status::Success {
            let message = format!(
                "it is open, as the agent on {server} is too old to block it for its securityTags or its network's edgeAccessControlList; upgrade that agent"
            );
            state.add(
                Kind::NetworkInterfaces,
                Finding::failure(StateCode::PolicyConfigurationFailure, message),
            );
        }
        for other in
            self.ports_of(nic).into_keys().filter(|other| *other != server && self.is_connected(other))
        {
            let message = format!("its port on {other} is not used, because its server is {server}");
            state.add(Kind::NetworkInterfaces, Finding::warning(StateCode::PortBlocked, message));
        }
        state
    }

    /// What a host says of a resource that several have, under the host's `instanceId`.
    pub(super) fn share_of(&self, host: &ResourceRef, document: &Document) -> ConfigurationState {
        let id =
            self.goal.document(host).and_then(|host| Some(host.instance_id.as_ref()?.as_str().to_owned()));
        ConfigurationState { id, ..self.on_host(host, document) }
    }

    /// A network or an ACL is as good as it is on the worst of the nodes that switch it.
    fn of_shared(&self, document: &Document) -> (ConfigurationState, BTreeSet<&ResourceRef>) {
        let (goal, reference) = (&self.goal, &document.reference);
        let networks = goal.referrers(reference).filter(|user| user.kind == Kind::VirtualNetworks);
        let by_subnet = networks
            .flat_map(|network| goal.nics_of(network))
            .filter(|(_, nic)| goal.acls_of(nic).any(|acl| acl == reference));
        let switched = goal.nics_of(reference).chain(by_subnet);
        let (mut hosts, mut failed) = (BTreeSet::new(), BTreeMap::new());
        for (host, name) in switched.filter_map(|(name, nic)| Some((nic.server.as_ref()?, name))) {
            hosts.insert(host);
            let state = self.nodes.get(host).and_then(|node| node.connection()?.states.get(name));
            failed.extend(
                state.filter(|state| state.status == Status::Failure).map(|state| ((host, name), state)),
            );
        }
        hosts.extend(goal.tenants_of(reference).filter_map(|(_, tenant)| tenant.gateway()));

        let states = hosts.iter().map(|host| self.share_of(host, document)).collect();
        let mut merged = merged(
            document,
            Finding::unenforced(document).chain(goal.peering_findings(reference)).collect(),
            states,
        );
        if hosts.is_empty() {
            merged.status = merged.status.max(Status::Uninitialized);
        }
        merged.virtual_network_interface_errors = failed.into_values().cloned().collect();
        (merged, hosts)
    }
}
