//! A resource as a GET shows it: without its secrets, and with what is observed of it and of its children.
//!
//! `View::of` runs under the lock, and copies only what the answer will show. `View::finish` does the rest without the lock.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};
use southd_protocol::counters::{self, VIP_COUNTERS, describe};
use southd_protocol::edit::slot;
use southd_protocol::goal::{PeeringState, Usage};
use southd_protocol::links::Users;
use southd_protocol::resources::connection::CONNECTIONS;
use southd_protocol::resources::peering::PEERINGS;
use southd_protocol::resources::virtual_gateway::{PEERS, ROUTERS};
use southd_protocol::resources::{Gateway, GatewayPool, LogicalNetwork, Resource, VirtualNetwork};
use southd_protocol::status::Observed;
use southd_protocol::tenant_state::TenantState;
use southd_protocol::tree::{Address, items};
use southd_protocol::{Document, schema, secrets};

use crate::state::{ControllerState, Etags, Observation, of_frontend, tenant_state};

const FRONTENDS: &str = "frontendIPConfigurations";

/// A resource at any depth, or one list of its children.
pub struct View {
    address: Address,
    list: Option<&'static str>,
    /// What the key of each resource in the answer begins with.
    scope: String,
    document: Arc<Document>,
    etags: Etags,
    users: Users,
    /// Reported properties, by the resource that shows them.
    reported: HashMap<Address, Value>,
    observation: Option<Observation>,
    /// The front ends in the answer, with their VIPs.
    frontends: Vec<(Address, IpAddr)>,
    tenant: Option<TenantState>,
    /// Of a gateway: its virtual gateways.
    tenants: Option<Vec<Arc<Document>>>,
}

/// Gives each child that was written without an `instanceId` its derived one.
pub fn identify(document: &Document, address: &Address, json: &mut Value) {
    if let Some(own) = document.instance_id.as_ref().filter(|_| json["instanceId"].is_null()) {
        *slot(json, &["instanceId"]) = address.instance_id(own).into();
    }
}

impl View {
    /// It is `None` if the top-level resource is missing. Only `finish` finds out whether a child exists.
    pub fn of(state: &ControllerState, address: &Address) -> Option<Self> {
        Self::new(state, address, None)
    }

    pub fn of_list(state: &ControllerState, parent: &Address, list: &'static str) -> Option<Self> {
        Self::new(state, parent, Some(list))
    }

    fn new(state: &ControllerState, address: &Address, list: Option<&'static str>) -> Option<Self> {
        let (goal, top) = (&state.goal, Address::from(address.top.clone()));
        let document = goal.document(&top.top)?;
        let mut view = Self {
            address: address.clone(),
            list,
            scope: format!("{}/{}", address.key(), list.map(|list| format!("{list}/")).unwrap_or_default()),
            document: document.clone(),
            etags: state.goal.etags(&top.top)?,
            users: match list.or(address.list()) {
                Some(list) => goal.shown_users_in(&top.top, list),
                None => goal.shown_users(&top.top),
            },
            reported: HashMap::new(),
            observation: None,
            frontends: Vec::new(),
            tenant: tenant_state(state.status(), document),
            tenants: None,
        };
        match &document.resource {
            Resource::LoadBalancer(balancer) => {
                let vips =
                    balancer.frontends.iter().filter_map(|it| Some((&it.id, goal.vip_of(it)?.address)));
                let vips = vips.map(|(id, vip)| (top.child(FRONTENDS, id), vip));
                view.frontends = vips.filter(|(frontend, _)| view.shows(frontend)).collect();
            }
            Resource::VirtualNetwork(network) => view.look_at_network(state, &top, network),
            Resource::LogicalNetwork(network) => view.look_at_usage(state, &top, network),
            Resource::Gateway(gateway) => view.look_at_gateway(state, &top, gateway),
            Resource::MacPool(pool) => {
                let Usage { total, taken } = goal.usage_of_macs(pool);
                let usage = json!({"numberOfMacAddresses": total, "numberofMacAddressesAllocated": taken});
                view.report(&top, "usage", usage);
            }
            _ => {}
        }
        view.observation = (view.shows(&top) || !view.frontends.is_empty())
            .then(|| Observation::of(state.status(), document));
        Some(view)
    }

    fn shows(&self, address: &Address) -> bool {
        (address.key() + "/").starts_with(&self.scope)
    }

    fn report(&mut self, address: &Address, property: &str, value: impl Into<Value>) {
        *slot(self.reported.entry(address.clone()).or_default(), &[property]) = value.into();
    }

    fn look_at_network(&mut self, state: &ControllerState, top: &Address, network: &VirtualNetwork) {
        for subnet in network.subnets.iter().map(|subnet| top.child("subnets", &subnet.id)) {
            if self.shows(&subnet) {
                let sent = state.metering.total_of(&top.top, subnet.id());
                self.report(&subnet, "billedEgressBytes", sent.billed);
                self.report(&subnet, "unbilledEgressBytes", sent.unbilled);
            }
        }
        for peering in &network.peerings {
            let address = top.child(PEERINGS, &peering.id);
            if !self.shows(&address) {
                continue;
            }
            let peering_state = state.goal.peering_state(&top.top, peering);
            self.report(&address, "peeringState", peering_state.to_string());
            let remote = state.goal.get::<VirtualNetwork>(&peering.remote);
            if let Some(remote) = remote.filter(|_| peering_state == PeeringState::Connected) {
                self.report(&address, "remoteAddressSpace", json!({"addressPrefixes": remote.address_space}));
            }
        }
    }

    /// Reports the usage of subnets and IP pools. The keys are spelled as a Network Controller writes them.
    fn look_at_usage(&mut self, state: &ControllerState, top: &Address, network: &LogicalNetwork) {
        let shown = |Usage { total, taken }| json!({"numberOfIPAddresses": total, "numberofIPAddressesAllocated": taken, "numberOfIPAddressesInTransition": 0});
        for subnet in &network.subnets {
            let (address, mut usages) = (top.child("subnets", &subnet.id), Vec::new());
            for (pool, range) in subnet.pools.iter().map(|(id, range)| (address.child("ipPools", id), range))
            {
                if self.shows(&pool) {
                    let usage = *usages.push_mut(state.goal.usage_of_addresses(&top.top, range));
                    self.report(&pool, "usage", shown(usage));
                }
            }
            if self.shows(&address) {
                self.report(&address, "usage", shown(usages.into_iter().sum()));
            }
        }
    }

    fn look_at_gateway(&mut self, state: &ControllerState, top: &Address, gateway: &Gateway) {
        let (goal, is_healthy) = (&state.goal, state.status().is_healthy_gateway(&top.top));
        let load = goal.load_of(&top.top);
        self.report(top, "healthState", if is_healthy { "Healthy" } else { "Unhealthy" });
        let state = match (load.tenants, is_healthy) {
            (0, true) => "Redundant",
            (0, false) => "Passive",
            _ => "Active",
        };
        self.report(top, "state", state);
        if let Some(total) = goal.get::<GatewayPool>(&gateway.pool).and_then(|pool| pool.capacity) {
            self.report(top, "totalCapacity", total);
            self.report(top, "availableCapacity", total.saturating_sub(load.kbps));
        }
        self.tenants =
            Some(goal.tenants_of(&top.top).filter_map(|(it, _)| goal.document(it)).cloned().collect());
    }

    /// The resource, or the array of the list. `None` if there is no such child.
    pub fn finish(mut self) -> Option<Value> {
        let mut json = self.address.find(&mut self.document.to_value())?.take();
        if let Some(list) = self.list {
            let children = items(&mut json, list).map(std::mem::take).unwrap_or_default();
            json = json!({});
            *slot(&mut json, &["properties", list]) = children.into();
        }
        secrets::redact(self.address.top.kind, &mut json);
        let top = Address::from(self.address.top.clone());
        if let Some(observation) = self.observation.take() {
            self.report_observed(&top, &observation.finish());
        }
        if let Some(tenants) = self.tenants.take() {
            self.report(&top, "virtualGateways", Value::from_iter(tenants.iter().map(|it| links_to(it))));
        }
        self.address.walk(&mut json, &mut |address, json| {
            identify(&self.document, address, json);
            schema::add_empty_lists(address, json);
            *slot(json, &["etag"]) = self.etags.of(address).into();
            *slot(json, &["properties", "provisioningState"]) = "Succeeded".into();
            let reported = match (&self.tenant, address.list()) {
                (Some(tenant), Some(CONNECTIONS)) => {
                    json!(tenant.network_connections.get(address.id().as_str()))
                }
                (Some(tenant), Some(PEERS)) => json!(tenant.bgp_peers.get(address.id().as_str())),
                _ => self.reported.remove(address).unwrap_or_default(),
            };
            if let Value::Object(reported) = reported {
                reported.into_iter().for_each(|(name, value)| *slot(json, &["properties", &name]) = value);
            }
        });
        self.users.show(&self.address, &mut json);
        Some(match self.list {
            Some(list) => slot(&mut json, &["properties", list]).take(),
            None => json,
        })
    }

    /// Reports the state and the counters. The specification has those of each VIP on its front end.
    fn report_observed(&mut self, top: &Address, observed: &Observed) {
        if self.shows(top) {
            self.report(top, "configurationState", json!(observed.configuration_state));
            if !observed.counters.is_empty() {
                self.report(top, "counters", json!(observed.counters));
            }
        }
        for (frontend, vip) in std::mem::take(&mut self.frontends) {
            let own = |name: &str| {
                let wanted = counters::of_frontend(name, frontend.id());
                let counter = observed.counters.iter().find(|counter| counter.name == wanted)?;
                Some((name.to_owned(), counter.current_value))
            };
            let counters = describe(&VIP_COUNTERS.into_iter().filter_map(own).collect());
            self.report(
                &frontend,
                "configurationState",
                json!(of_frontend(&observed.configuration_state, vip)),
            );
            self.report(&frontend, "counters", json!(counters));
        }
    }
}

/// A virtual gateway's entry in its gateway's `virtualGateways`.
fn links_to(tenant: &Document) -> Value {
    let (mut connections, mut shown) =
        (Vec::new(), json!({"virtualGateway": {"resourceRef": tenant.reference}}));
    Address::from(tenant.reference.clone()).walk(
        &mut tenant.to_value(),
        &mut |child, _| match child.list() {
            Some(CONNECTIONS) => connections.push(json!({"resourceRef": child.path()})),
            Some(ROUTERS) => *slot(&mut shown, &["bgpRouter"]) = json!({"resourceRef": child.path()}),
            _ => {}
        },
    );
    *slot(&mut shown, &[CONNECTIONS]) = connections.into();
    shown
}
