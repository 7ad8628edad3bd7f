//! The routes that gateways learn from tenants' sites by BGP.
//!
//! They are written into the `routes` of the virtual gateway's connections, so hosts get them like any other change.

use std::collections::HashMap;

use serde_json::{Value, json};
use southd_protocol::edit::slot;
use southd_protocol::goal::Goal;
use southd_protocol::resources::connection::{CONNECTIONS, LEARNED};
use southd_protocol::resources::{Typed, VirtualGateway};
use southd_protocol::tenant_state::{LearnedRoute, LearnedRoutes};
use southd_protocol::{Document, Problem, ResourceRef, limits};

use super::goal::{ChangeError, Put};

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

/// Copies the learned routes of `old` into `json`, the JSON of `new`. They replace any that its writer has repeated.
pub(super) fn carry_over(old: Option<&Document>, new: &Document, json: &mut Value) {
    let Some(new) = VirtualGateway::of(&new.resource) else { return };
    let old = old.and_then(|old| VirtualGateway::of(&old.resource)).filter(|_| new.router.is_some());
    let routes = old.into_iter().flat_map(|old| &old.connections).map(|connection| {
        let route = |&(destination_prefix, next_hop)| LearnedRoute { destination_prefix, next_hop };
        (connection.id.as_str().to_owned(), connection.learned.iter().map(route).collect())
    });
    write(json, &routes.collect());
}

/// The routes whose write has failed, by virtual gateway, each with the gateway that reported them.
#[derive(Default)]
pub struct SiteRoutes(HashMap<ResourceRef, (ResourceRef, LearnedRoutes)>);

impl SiteRoutes {
    /// A virtual gateway with newly reported routes written in. They replace any that wait for a retry.
    ///
    /// It is `None` if the tenant is not on the gateway that reports, or if a route is not valid.
    pub fn edit(
        &mut self,
        goal: &Goal,
        gateway: &ResourceRef,
        tenant: &ResourceRef,
        routes: &LearnedRoutes,
    ) -> Option<Put> {
        let is_own =
            goal.get(tenant).and_then(VirtualGateway::gateway).map(|it| goal.agent_of(it)) == Some(gateway);
        let document = goal.document(tenant).filter(|_| is_own)?;
        self.0.remove(tenant);
        match document.edited(|json| write(json, routes)).into_result() {
            Ok(edited) => Some((edited, None)),
            Err(problems) => {
                let first =
                    ChangeError::Invalid(problems.into_iter().filter(Problem::is_error).take(1).collect());
                tracing::warn!("{gateway} has learned a route that is not valid: {first}");
                None
            }
        }
    }

    pub fn retry_later(&mut self, gateway: &ResourceRef, tenant: ResourceRef, routes: LearnedRoutes) {
        self.0.insert(tenant, (gateway.clone(), routes));
    }

    /// Takes each gateway, tenant and routes that wait for a retry.
    pub fn take_retries(&mut self) -> Vec<(ResourceRef, ResourceRef, LearnedRoutes)> {
        self.0.drain().map(|(tenant, (gateway, routes))| (gateway, tenant, routes)).collect()
    }
}
