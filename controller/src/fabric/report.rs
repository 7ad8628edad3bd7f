//! A resource's state and counters, put together from the nodes that carry it.

use std::collections::BTreeSet;

use southd_protocol::counters::{Counts, describe};
use southd_protocol::resources::Resource;
use southd_protocol::status::{
    ConfigurationState, Finding, Observed, Report, ResourceReport, StateCode, Status,
};
use southd_protocol::{Document, Kind, ResourceRef};

use super::Fabric;
use super::nodes::Presence;

pub(super) fn state(document: &Document, findings: Vec<Finding>) -> ConfigurationState {
    ConfigurationState::new(document.reference.kind, Some(document), findings)
}

impl Fabric {
    pub fn report(&self) -> Report {
        let report = |document: &Document| ResourceReport {
            resource_ref: document.reference.clone(),
            properties: self.observed(document),
        };
        Report {
            node: None,
            revision: self.revision(),
            resources: self.goal.documents().map(|found| report(found)).collect(),
        }
    }

    /// With the nodes whose counters are its own.
    pub fn state_of<'a>(&'a self, document: &'a Document) -> (ConfigurationState, BTreeSet<&'a ResourceRef>) {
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
            Resource::LoadBalancer(_) | Resource::PublicIp(_) => self.of_offer(document),
            _ => (state(document, Finding::unenforced(document).collect()), BTreeSet::new()),
        };
        self.unstored.finding(reference).into_iter().for_each(|finding| state.add(reference.kind, finding));
        (state, nodes)
    }

    pub fn observed(&self, document: &Document) -> Observed {
        let (reference, (configuration_state, hosts)) = (&document.reference, self.state_of(document));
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
        Observed { configuration_state, counters: describe(&counts), tenant: self.tenant_state(document) }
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
        for other in
            self.ports_of(nic).into_keys().filter(|other| *other != server && self.is_connected(other))
        {
            let message = format!("its port on {other} is not used, because its server is {server}");
            state.add(Kind::NetworkInterfaces, Finding::warning(StateCode::PortBlocked, message));
        }
        state
    }

    /// The worst of `findings` and of some nodes' `states`, with the reasons of all.
    pub(super) fn merged(
        &self,
        document: &Document,
        findings: Vec<Finding>,
        states: Vec<(&ResourceRef, ConfigurationState)>,
    ) -> ConfigurationState {
        let (goal, mut merged) = (&self.goal, state(document, findings));
        merged.last_updated_time = states
            .iter()
            .map(|(_, state)| state.last_updated_time.clone())
            .max()
            .unwrap_or(merged.last_updated_time);
        for (host, mut state) in states.into_iter().filter(|(_, state)| state.status != Status::Success) {
            merged.status = merged.status.max(state.status);
            let news: Vec<_> = state
                .detailed_info
                .iter()
                .filter(|detail| !merged.detailed_info.contains(detail))
                .cloned()
                .collect();
            merged.detailed_info.extend(news);
            state.id = goal
                .document(host)
                .and_then(|host| host.instance_id.as_ref())
                .map(|id| id.as_str().to_owned());
            merged.host_errors.push(state);
        }
        merged
    }

    /// A network or an ACL is as good as it is on the worst of the nodes that switch it.
    fn of_shared(&self, document: &Document) -> (ConfigurationState, BTreeSet<&ResourceRef>) {
        let (goal, reference) = (&self.goal, &document.reference);
        let networks = goal.referrers(reference).filter(|user| user.kind == Kind::VirtualNetworks);
        let by_subnet = networks
            .flat_map(|network| goal.nics_of(network))
            .filter(|(_, nic)| goal.acls_of(nic).any(|acl| acl == reference));
        let switched = goal.nics_of(reference).chain(by_subnet);
        let placed: BTreeSet<_> =
            switched.filter_map(|(name, nic)| Some((nic.server.as_ref()?, name))).collect();
        let gateways = goal.tenants_of(reference).filter_map(|(_, tenant)| tenant.gateway());
        let hosts: BTreeSet<_> = placed.iter().map(|(host, _)| *host).chain(gateways).collect();

        let states = hosts.iter().map(|host| (*host, self.on_host(host, document))).collect();
        let mut merged = self.merged(
            document,
            Finding::unenforced(document).chain(goal.peering_findings(reference)).collect(),
            states,
        );
        if hosts.is_empty() {
            merged.status = merged.status.max(Status::Uninitialized);
        }
        let of_nics =
            placed.into_iter().filter_map(|(host, nic)| self.nodes.get(host)?.connection()?.states.get(nic));
        merged.virtual_network_interface_errors =
            of_nics.filter(|state| state.status == Status::Failure).cloned().collect();
        (merged, hosts)
    }
}
