//! A resource's state and counters, put together from the reports of the nodes that carry it.

mod application_gateways;
mod balancing;
mod deferred;
mod gateways;
mod reader;
mod switching;

use std::collections::BTreeSet;
use std::sync::Arc;

use southd_protocol::counters::{Counts, DRAINING_CONNECTIONS, describe};
use southd_protocol::resources::Resource;
use southd_protocol::status::{ConfigurationState, Finding, Observed, Status};
use southd_protocol::tenant_state::TenantState;
use southd_protocol::{Document, Kind, ResourceRef};

pub use self::balancing::{of_frontend, vips_of};
use self::deferred::ResourceState;
pub use self::gateways::tenant_state;
pub use self::reader::StatusReader;
use self::reader::state;

/// A resource's state and counters, as they were copied under the lock.
pub struct Observation {
    state: ResourceState,
    counts: Counts,
    tenant: Option<TenantState>,
}

impl Observation {
    pub fn of(reader: StatusReader<'_>, document: &Arc<Document>) -> Self {
        let (reference, (state, nodes)) = (&document.reference, state_and_nodes(reader, document));
        let mut counts = Counts::new();
        for (name, value) in nodes.iter().filter_map(|it| reader.sessions.counters(it, reference)).flatten() {
            let sum = counts.entry(name.clone()).or_default();
            *sum = sum.saturating_add(*value);
        }
        // A back end is drained only once every instance says so.
        if reference.kind == Kind::ApplicationGateways {
            let has = |node, name: &str| {
                reader.sessions.counters(node, reference).is_some_and(|all| all.contains_key(name))
            };
            counts.retain(|name, _| {
                !name.starts_with(DRAINING_CONNECTIONS) || nodes.iter().all(|node| has(node, name))
            });
        }
        // A network shows the stored egress totals. Hosts' own counters know nothing of resets.
        if let Resource::VirtualNetwork(network) = &document.resource {
            let subnets = network.subnets.iter().map(|subnet| &subnet.id);
            counts = subnets.flat_map(|id| reader.metering.total_of(reference, id).counts(id)).collect();
        }
        Self { state, counts, tenant: tenant_state(reader, document) }
    }

    /// It may take long, so call it without the lock.
    pub fn finish(self) -> Observed {
        Observed {
            configuration_state: self.state.finish(),
            counters: describe(&self.counts),
            tenant: self.tenant,
        }
    }
}

/// A resource's state alone.
pub fn state_of(reader: StatusReader<'_>, document: &Arc<Document>) -> ResourceState {
    state_and_nodes(reader, document).0
}

/// A resource's state, and the nodes that are responsible for it. Its counters are the sum of theirs.
fn state_and_nodes<'a>(
    reader: StatusReader<'a>,
    document: &'a Arc<Document>,
) -> (ResourceState, BTreeSet<&'a ResourceRef>) {
    let reference = &document.reference;
    let (mut state, nodes) = match &document.resource {
        Resource::Server(_) | Resource::Mux(_) => (reader.of_node(document), [reference].into()),
        Resource::Gateway(gateway) => {
            (gateways::of_gateway(reader, document, gateway), [reader.goal.agent_of(reference)].into())
        }
        Resource::GatewayPool(pool) => {
            (state(document, gateways::of_pool(reader, reference, pool)), [].into())
        }
        Resource::VirtualGateway(tenant) => (
            gateways::of_tenant(reader, document, tenant),
            tenant.gateway().map(|it| reader.goal.agent_of(it)).into_iter().collect(),
        ),
        Resource::Nic(nic) => {
            (switching::of_nic(reader, document, nic.server.as_ref()), nic.server.iter().collect())
        }
        Resource::ApplicationGateway(application) => {
            application_gateways::of_application(reader, document, application)
        }
        Resource::Acl(_) | Resource::VirtualNetwork(_) => switching::of_network_or_acl(reader, document),
        Resource::LoadBalancer(_) | Resource::PublicIp(_) => return balancing::of_balancer(reader, document),
        _ => (state(document, Finding::unenforced(document).collect()), BTreeSet::new()),
    };
    add_other_nodes(reader, document, &nodes, &mut state);
    reader
        .goal
        .unstored_warning(reference)
        .into_iter()
        .for_each(|finding| state.add(reference.kind, finding));
    (ResourceState::Known(state), nodes)
}

/// Adds the failures of nodes that need a resource without being `responsible` for it.
///
/// For example, a NIC's state is its host's, but any other host of its network may have no room for it. Such a failure
/// is only a `Warning` for a resource that still works on its own nodes.
fn add_other_nodes(
    reader: StatusReader<'_>,
    document: &Document,
    responsible: &BTreeSet<&ResourceRef>,
    state: &mut ConfigurationState,
) {
    let reference = &document.reference;
    let has_own_node = reference.kind.is_node()
        || matches!(reference.kind, Kind::NetworkInterfaces | Kind::VirtualGateways | Kind::VirtualNetworks);
    let failures = reader.sessions.failures_to_program(reference);
    for (node, reported) in failures.filter(|(node, _)| !responsible.contains(node)) {
        state.status = state.status.max(if has_own_node { Status::Warning } else { reported.status });
        // Only the first node's reasons are repeated here. All are in `hostErrors`.
        if state.host_errors.is_empty() {
            state.detailed_info.extend(reported.detailed_info.iter().cloned());
        }
        state.host_errors.push(reader.host_entry(node, document));
    }
}
