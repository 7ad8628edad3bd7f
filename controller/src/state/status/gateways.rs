//! The state of gateways, their pools and their tenants.

use southd_protocol::resources::{Gateway, GatewayPool, Typed, VirtualGateway};
use southd_protocol::status::{ConfigurationState, Finding, StateCode};
use southd_protocol::tenant_state::TenantState;
use southd_protocol::{Document, Kind, ResourceRef};

use super::reader::{StatusReader, state};

const CODE: StateCode = StateCode::PolicyConfigurationFailure;

pub(super) fn of_gateway(
    reader: StatusReader<'_>,
    document: &Document,
    gateway: &Gateway,
) -> ConfigurationState {
    let (mut state, kbps) = (reader.of_node(document), reader.goal.load_of(&document.reference).kbps);
    let capacity = reader.goal.get::<GatewayPool>(&gateway.pool).and_then(|pool| pool.capacity);
    if let Some(capacity) = capacity.filter(|capacity| kbps > *capacity) {
        let message = format!("its tenants may use {kbps} kbit/s, and its capacity is {capacity}");
        state.add(Kind::Gateways, Finding::warning(CODE, message));
    }
    state
}

pub(super) fn of_pool(reader: StatusReader<'_>, reference: &ResourceRef, pool: &GatewayPool) -> Vec<Finding> {
    let members = reader.goal.referrers(reference).filter(|user| user.kind == Kind::Gateways);
    let healthy: Vec<_> = members.filter(|gateway| reader.is_healthy_gateway(gateway)).collect();
    let spares = healthy.iter().filter(|gateway| reader.goal.load_of(gateway).tenants == 0).count();
    let message = match spares {
        _ if healthy.is_empty() => "it has no working gateway".into(),
        _ if spares >= pool.spares => return Vec::new(),
        _ => format!(
            "its redundantGatewayCount is {}, and {spares} of its working gateways are spare",
            pool.spares
        ),
    };
    vec![Finding::warning(CODE, message)]
}

pub(super) fn of_tenant(
    reader: StatusReader<'_>,
    document: &Document,
    tenant: &VirtualGateway,
) -> ConfigurationState {
    match tenant.gateway() {
        Some(gateway) => reader.on_node(gateway, document),
        None => state(document, Finding::unenforced(document).chain(tenant.unplaced()).collect()),
    }
}

/// The states of a virtual gateway's connections and BGP peers. All are `Disconnected` while its gateway is away.
pub fn tenant_state(reader: StatusReader<'_>, document: &Document) -> Option<TenantState> {
    let tenant = VirtualGateway::of(&document.resource)?;
    let reported = tenant
        .gateway()
        .and_then(|gateway| reader.sessions.tenant_state(reader.goal.agent_of(gateway), &document.reference));
    Some(reported.cloned().unwrap_or_else(|| TenantState::unreported(tenant)))
}
