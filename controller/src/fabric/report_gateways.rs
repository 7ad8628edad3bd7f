//! The state of gateways, their pools and their tenants.

use southd_protocol::resources::{Gateway, GatewayPool, Typed, VirtualGateway};
use southd_protocol::status::{ConfigurationState, Finding, StateCode};
use southd_protocol::tenant_state::TenantState;
use southd_protocol::{Document, Kind, ResourceRef};

use super::Fabric;
use super::report::state;

const CODE: StateCode = StateCode::PolicyConfigurationFailure;

impl Fabric {
    pub(super) fn of_gateway(&self, document: &Document, gateway: &Gateway) -> ConfigurationState {
        let (mut state, kbps) = (self.of_node(document), self.goal.load_of(&document.reference).kbps);
        let capacity = self.goal.get::<GatewayPool>(&gateway.pool).and_then(|pool| pool.capacity);
        if let Some(capacity) = capacity.filter(|capacity| kbps > *capacity) {
            let message = format!("its tenants may use {kbps} kbit/s, and its capacity is {capacity}");
            state.add(Kind::Gateways, Finding::warning(CODE, message));
        }
        state
    }

    pub(super) fn of_pool(&self, reference: &ResourceRef, pool: &GatewayPool) -> Vec<Finding> {
        let members = self.goal.referrers(reference).filter(|user| user.kind == Kind::Gateways);
        let fit: Vec<_> = members.filter(|gateway| self.is_fit(gateway)).collect();
        let spares = fit.iter().filter(|gateway| self.goal.load_of(gateway).tenants == 0).count();
        let message = match spares {
            _ if fit.is_empty() => "it has no working gateway".into(),
            _ if spares >= pool.spares => return Vec::new(),
            _ => format!(
                "its redundantGatewayCount is {}, and {spares} of its working gateways are spare",
                pool.spares
            ),
        };
        vec![Finding::warning(CODE, message)]
    }

    pub(super) fn of_tenant(&self, document: &Document, tenant: &VirtualGateway) -> ConfigurationState {
        match tenant.gateway() {
            Some(gateway) => self.on_host(gateway, document),
            None => state(document, Finding::unenforced(document).chain(tenant.unplaced()).collect()),
        }
    }

    /// All is `Disconnected` while its gateway is away.
    pub fn tenant_state(&self, document: &Document) -> Option<TenantState> {
        let tenant = VirtualGateway::of(&document.resource)?;
        let connection = tenant.gateway().and_then(|gateway| self.nodes.get(gateway)?.connection());
        let told = connection.and_then(|connection| connection.tenants.get(&document.reference));
        Some(told.cloned().unwrap_or_else(|| TenantState::unheard(tenant)))
    }
}
