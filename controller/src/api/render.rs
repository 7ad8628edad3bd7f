//! A resource as a GET shows it: without its secrets, and with what is observed of it and of its children.

use serde_json::{Value, json};
use southd_protocol::counters::{VIP_COUNTERS, describe, of_frontend};
use southd_protocol::goal::{PeeringState, Usage};
use southd_protocol::links::Users;
use southd_protocol::resources::connection::CONNECTIONS;
use southd_protocol::resources::peering::PEERINGS;
use southd_protocol::resources::virtual_gateway::{PEERS, ROUTERS};
use southd_protocol::resources::{Gateway, GatewayPool, LogicalNetwork, Resource, VirtualNetwork};
use southd_protocol::status::Observed;
use southd_protocol::tenant_state::TenantState;
use southd_protocol::tree::{Address, id_of, items};
use southd_protocol::{Document, Id, ResourceRef, secrets};

use crate::fabric::Fabric;

/// A resource at any depth. Its back references may be many, so they are added when the fabric is free again.
pub struct View {
    address: Address,
    json: Value,
    users: Users,
}

impl View {
    pub fn of(fabric: &Fabric, address: &Address) -> Option<Self> {
        let json = address.find(&mut render(fabric, fabric.goal().document(&address.top)?))?.take();
        Some(Self { address: address.clone(), json, users: fabric.goal().shown_users(&address.top) })
    }

    pub fn finish(mut self) -> Value {
        self.users.show(&self.address, &mut self.json);
        self.json
    }
}

/// Gives each child that was written without an `instanceId` its derived one.
pub fn identify(document: &Document, address: &Address, json: &mut Value) {
    if let Some(own) = document.instance_id.as_ref().filter(|_| json["instanceId"].is_null()) {
        json["instanceId"] = address.instance_id(own).into();
    }
}

fn render(fabric: &Fabric, document: &Document) -> Value {
    let mut value = document.to_value();
    secrets::redact(document.reference.kind, &mut value);
    Address::from(document.reference.clone()).walk(&mut value, &mut |address, json| {
        identify(document, address, json);
        json["etag"] = json!(fabric.etag(address));
        json["properties"]["provisioningState"] = json!("Succeeded");
    });
    let observed = fabric.observed(document);
    value["properties"]["configurationState"] = json!(observed.configuration_state);
    if let Resource::LogicalNetwork(network) = &document.resource {
        render_usage(fabric, &document.reference, network, &mut value);
    }
    let (reference, properties) = (&document.reference, &mut value["properties"]);
    match &document.resource {
        Resource::LoadBalancer(_) => {
            render_frontends(fabric, reference, &observed, &mut properties["frontendIPConfigurations"])
        }
        Resource::VirtualNetwork(network) => render_network(fabric, reference, network, properties),
        Resource::Gateway(gateway) => render_gateway(fabric, reference, gateway, properties),
        Resource::MacPool(pool) => {
            let Usage { total, taken } = fabric.goal().usage_of_macs(pool);
            properties["usage"] =
                json!({"numberOfMacAddresses": total, "numberofMacAddressesAllocated": taken});
        }
        _ => observed.tenant.iter().for_each(|state| render_tenant(state, properties)),
    }
    if !observed.counters.is_empty() {
        value["properties"]["counters"] = json!(observed.counters);
    }
    value
}

/// The properties of each child in a list, with its identifier.
fn children<'a>(
    properties: &'a mut Value,
    list: &str,
) -> impl Iterator<Item = (Id, &'a mut Value)> + use<'a> {
    let children = properties.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten();
    children.filter_map(|child| Some((id_of(child)?, &mut child["properties"])))
}

fn render_network(
    fabric: &Fabric,
    reference: &ResourceRef,
    network: &VirtualNetwork,
    properties: &mut Value,
) {
    for (id, subnet) in children(properties, "subnets") {
        let sent = fabric.egress_of(reference, &id);
        (subnet["billedEgressBytes"], subnet["unbilledEgressBytes"]) =
            (json!(sent.billed), json!(sent.unbilled));
    }
    for (id, shown) in children(properties, PEERINGS) {
        let Some(peering) = network.peerings.iter().find(|peering| peering.id == id) else { continue };
        let state = fabric.goal().peering_state(reference, peering);
        shown["peeringState"] = json!(state.to_string());
        if let Some(remote) =
            fabric.goal().get::<VirtualNetwork>(&peering.remote).filter(|_| state == PeeringState::Connected)
        {
            shown["remoteAddressSpace"] = json!({"addressPrefixes": remote.address_space});
        }
    }
}

/// The specification has each VIP's state and counters on its front end.
fn render_frontends(fabric: &Fabric, balancer: &ResourceRef, observed: &Observed, frontends: &mut Value) {
    for (id, state) in fabric.of_frontends(balancer, &observed.configuration_state) {
        let own = |name: &str| {
            let counter = observed.counters.iter().find(|counter| counter.name == of_frontend(name, &id))?;
            Some((name.to_owned(), counter.current_value))
        };
        let counters = describe(&VIP_COUNTERS.into_iter().filter_map(own).collect());
        for frontend in
            frontends.as_array_mut().into_iter().flatten().filter(|it| it["resourceId"] == id.as_str())
        {
            frontend["properties"]["configurationState"] = json!(state);
            frontend["properties"]["counters"] = json!(counters);
        }
    }
}

/// The keys are spelled as a Network Controller writes them.
fn render_usage(fabric: &Fabric, reference: &ResourceRef, network: &LogicalNetwork, json: &mut Value) {
    let shown = |Usage { total, taken }| json!({"numberOfIPAddresses": total, "numberofIPAddressesAllocated": taken, "numberOfIPAddressesInTransition": 0});
    for json in items(json, "subnets").into_iter().flatten() {
        let Some(subnet) = id_of(json).and_then(|id| network.subnet(&id)) else { continue };
        let of_pools = children(&mut json["properties"], "ipPools").filter_map(|(id, pool)| {
            let usage = fabric.goal().usage_of_addresses(reference, subnet.pool(&id)?);
            pool["usage"] = shown(usage);
            Some(usage)
        });
        json["properties"]["usage"] = shown(of_pools.sum());
    }
}

fn render_gateway(fabric: &Fabric, reference: &ResourceRef, gateway: &Gateway, properties: &mut Value) {
    let (load, is_fit) = (fabric.goal().load_of(reference), fabric.is_fit(reference));
    properties["healthState"] = if is_fit { "Healthy" } else { "Unhealthy" }.into();
    properties["state"] = match (load.tenants, is_fit) {
        (0, true) => "Redundant",
        (0, false) => "Passive",
        _ => "Active",
    }
    .into();
    let tenants = fabric.goal().tenants_of(reference).filter_map(|(tenant, _)| {
        let mut json = fabric.goal().document(tenant)?.to_value();
        let mut links = |list| {
            let ids = children(&mut json["properties"], list).map(|(id, _)| id);
            Vec::from_iter(
                ids.map(|id| json!({"resourceRef": format!("{}/{list}/{}", tenant.path(), id.as_str())})),
            )
        };
        let mut shown = json!({"virtualGateway": {"resourceRef": tenant}, CONNECTIONS: links(CONNECTIONS)});
        links(ROUTERS).into_iter().for_each(|router| shown["bgpRouter"] = router);
        Some(shown)
    });
    properties["virtualGateways"] = tenants.collect();
    if let Some(total) = fabric.goal().get::<GatewayPool>(&gateway.pool).and_then(|pool| pool.capacity) {
        (properties["totalCapacity"], properties["availableCapacity"]) =
            (total.into(), total.saturating_sub(load.kbps).into());
    }
}

fn render_tenant(state: &TenantState, properties: &mut Value) {
    let merge = |shown: &mut Value, observed: Value| {
        observed.as_object().into_iter().flatten().for_each(|(name, value)| shown[name] = value.clone());
    };
    for (id, shown) in children(properties, CONNECTIONS) {
        merge(shown, json!(state.network_connections.get(id.as_str())));
    }
    for (id, shown) in children(properties, ROUTERS).flat_map(|(_, router)| children(router, PEERS)) {
        merge(shown, json!(state.bgp_peers.get(id.as_str())));
    }
}
