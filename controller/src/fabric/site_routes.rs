//! Keeps what gateways learn by BGP among their connections' `routes`, so that hosts get it like any other change.

use serde_json::{Value, json};
use southd_protocol::edit::slot;
use southd_protocol::resources::connection::{CONNECTIONS, LEARNED};
use southd_protocol::resources::{Typed, VirtualGateway};
use southd_protocol::tenant_state::{LearnedRoute, LearnedRoutes};
use southd_protocol::{Document, Problem, ResourceRef, limits};

use super::{Fabric, Failure};

/// Makes `routes` the only learned ones in the JSON of a virtual gateway.
fn write(json: &mut Value, routes: &LearnedRoutes) {
    let connections = json.pointer_mut(&format!("/properties/{CONNECTIONS}")).and_then(Value::as_array_mut);
    let mut room = limits::LEARNED_ROUTES;
    for connection in connections.into_iter().flatten().filter(|it| it.is_object()) {
        let id = connection["resourceId"].as_str().unwrap_or_default();
        let learned =
            routes.iter().find(|(name, _)| name.eq_ignore_ascii_case(id)).map_or(&[][..], |(_, all)| all);
        let learned = learned.get(..room).unwrap_or(learned);
        room -= learned.len();
        let given = connection["properties"]["routes"].as_array();
        if given.is_none() && learned.is_empty() {
            continue;
        }
        let is_static =
            |it: &&Value| it["protocol"].as_str().is_none_or(|word| !word.eq_ignore_ascii_case(LEARNED));
        let learned = learned.iter().map(|route| {
            let mut route = json!(route);
            *slot(&mut route, &["protocol"]) = LEARNED.into();
            route
        });
        let all = given.into_iter().flatten().filter(is_static).cloned().chain(learned).collect();
        *slot(connection, &["properties", "routes"]) = all;
    }
}

/// Gives `json`, which is that of `new`, the learned routes of `old` in place of any that its writer repeated.
pub(super) fn carry_over(old: Option<&Document>, new: &Document, json: &mut Value) {
    let Some(new) = VirtualGateway::of(&new.resource) else { return };
    let old = old.and_then(|old| VirtualGateway::of(&old.resource)).filter(|_| new.router.is_some());
    let routes = old.into_iter().flat_map(|old| &old.connections).map(|connection| {
        let route = |&(destination_prefix, next_hop)| LearnedRoute { destination_prefix, next_hop };
        (connection.id.as_str().to_owned(), connection.learned.iter().map(route).collect())
    });
    write(json, &routes.collect());
}

impl Fabric {
    /// A gateway is heard only on its own tenants.
    pub(super) fn take_routes(&mut self, gateway: &ResourceRef, tenant: ResourceRef, routes: LearnedRoutes) {
        let is_own = self.goal.get(&tenant).and_then(VirtualGateway::gateway) == Some(gateway);
        let Some(document) = self.goal.document(&tenant).filter(|_| is_own) else { return };
        self.unstored_routes.remove(&tenant);
        match document.edited(|json| write(json, &routes)).into_result() {
            Err(problems) => {
                tracing::warn!(
                    "{gateway} has learned a route that is not valid: {}",
                    Failure::Invalid(problems.into_iter().filter(Problem::is_error).take(1).collect())
                )
            }
            Ok(edited) => {
                if let Err(failure) = self.commit(vec![(edited, None)]) {
                    failure.log(format_args!("cannot store the routes of {tenant}"));
                    self.unstored_routes.insert(tenant, (gateway.clone(), routes));
                }
            }
        }
    }

    pub(super) fn store_routes(&mut self) {
        for (tenant, (gateway, routes)) in std::mem::take(&mut self.unstored_routes) {
            // One that has gone to another controller has told it of newer ones.
            if self.is_local(&gateway) {
                self.take_routes(&gateway, tenant, routes);
            }
        }
    }
}
