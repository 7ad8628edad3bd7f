//! The state of NICs, virtual networks and ACLs.

use std::collections::{BTreeMap, BTreeSet};

use southd_protocol::resources::{Nic, Typed};
use southd_protocol::status::{ConfigurationState, Finding, StateCode, Status};
use southd_protocol::{Document, Kind, ResourceRef};

use super::reader::{StatusReader, merged, state};

pub(super) fn of_nic(
    reader: StatusReader<'_>,
    nic: &Document,
    server: Option<&ResourceRef>,
) -> ConfigurationState {
    let Some(server) = server else {
        // Such a NIC has no VM. It only reserves an address that others share.
        let mut ips = Nic::of(&nic.resource).into_iter().flat_map(|nic| &nic.ip_configurations);
        let is_shared = ips.any(|ip| {
            ip.address.is_some_and(|it| !reader.goal.candidates(&ip.subnet.network, it).is_empty())
        });
        let unplaced = Finding::warning(StateCode::PortBlocked, "no host has a port for it; is its VM off?");
        return state(nic, Finding::unenforced(nic).chain((!is_shared).then_some(unplaced)).collect());
    };
    let mut state = reader.on_node(server, nic);
    let version = reader.sessions.facts(server).map(|facts| facts.model_version);
    let ignored = version.and_then(|it| reader.goal.ignored_by_version(it, Nic::of(&nic.resource)?));
    if let Some(setting) = ignored {
        let message = format!("the agent on {server} is too old to enforce {setting}; upgrade that agent");
        state.add(Kind::NetworkInterfaces, Finding::failure(StateCode::PolicyConfigurationFailure, message));
    }
    for other in reader
        .nics
        .ports_of(reader.goal, nic)
        .into_keys()
        .filter(|other| *other != server && reader.sessions.is_connected(other))
    {
        let message = format!("its port on {other} is not used, because its server is {server}");
        state.add(Kind::NetworkInterfaces, Finding::warning(StateCode::PortBlocked, message));
    }
    state
}

/// The state of a network or an ACL, which is the worst of its states on the nodes that use it. It also gives those nodes.
pub(super) fn of_network_or_acl<'a>(
    reader: StatusReader<'a>,
    document: &Document,
) -> (ConfigurationState, BTreeSet<&'a ResourceRef>) {
    let (goal, reference) = (reader.goal, &document.reference);
    let groups =
        goal.referrers(reference).filter(|it| matches!(it.kind, Kind::VirtualNetworks | Kind::SecurityTags));
    let by_group = groups
        .flat_map(|group| goal.nics_of(group))
        .filter(|(_, nic)| goal.acls_of(nic).any(|acl| acl == reference));
    let switched = goal.nics_of(reference).chain(by_group);
    let (mut hosts, mut failed) = (BTreeSet::new(), BTreeMap::new());
    for (host, name) in switched.filter_map(|(name, nic)| Some((nic.server.as_ref()?, name))) {
        hosts.insert(host);
        let state = reader.sessions.last_state(host, name);
        failed
            .extend(state.filter(|state| state.status == Status::Failure).map(|state| ((host, name), state)));
    }
    hosts.extend(goal.tenants_of(reference).filter_map(|(_, tenant)| Some(goal.agent_of(tenant.gateway()?))));

    let states = hosts.iter().map(|host| reader.host_entry(host, document)).collect();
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
