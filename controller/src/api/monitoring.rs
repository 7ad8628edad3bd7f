//! The resources that are only read: `discovery`, `networkControllerStatistics` and `internalResourceInstances`.

use serde_json::{Value, json};
use southd_protocol::goal::Usage;
use southd_protocol::resources::{MacPool, Nic};
use southd_protocol::status::Status;
use southd_protocol::tree::Address;
use southd_protocol::{Id, Kind};

use super::render::identify;
use super::{ApiError, Call, Content, envelope, lists};
use crate::fabric::Fabric;

/// The store's identity is their `instanceId`.
fn of_store(fabric: &Fabric, kind: &str, id: &str, properties: Value) -> Value {
    let mut resource = envelope(kind, id, properties);
    resource["instanceId"] = fabric.position().store.as_str().into();
    resource
}

pub fn discovery(fabric: &Fabric) -> Value {
    let properties = json!({
        "networkControllerVersion": env!("CARGO_PKG_VERSION"),
        "supportedRestVersions": ["V1", "V2", "V3", "V4"],
        "currentRestVersion": "V4",
    });
    of_store(fabric, "discovery", "discovery", properties)
}

pub fn statistics(fabric: &Fabric) -> Value {
    let goal = fabric.goal();
    let kinds = [
        ("VirtualNetwork", Kind::VirtualNetworks),
        ("Gateway", Kind::Gateways),
        ("LoadBalancerMux", Kind::LoadBalancerMuxes),
    ];
    let health = kinds.map(|(name, kind)| {
        let all: Vec<_> =
            goal.of_kind(kind).map(|it| fabric.observed(it).configuration_state.status).collect();
        let count = |wanted: &[Status]| all.iter().filter(|status| wanted.contains(status)).count();
        json!({
            "resourceType": name,
            "totalResourceCount": all.len(),
            "healthyResourceCount": count(&[Status::Success]),
            "errorResourceCount": count(&[Status::Failure]),
            "warningResourceCount": count(&[Status::Warning]),
            "healthUnknownCount": count(&[Status::Uninitialized, Status::InProgress]),
        })
    });
    let addresses = goal.all::<Nic>().flat_map(|(_, nic)| &nic.ip_configurations);
    let usages = [
        ("PublicIPUtilization", goal.usage_of_public_addresses()),
        (
            "BackendIPUtilization",
            addresses.map(|ip| Usage { total: 1, taken: ip.pools().len().min(1) }).sum(),
        ),
        ("MacPoolUtilization", goal.all::<MacPool>().map(|(_, pool)| goal.usage_of_macs(pool)).sum()),
    ];
    let usage = usages.map(|(name, it)| json!({"resourceType": name, "totalResourceCount": it.total, "inUseResourceCount": it.taken}));
    let properties = json!({"healthStatistics": health, "usageStatistics": usage});
    of_store(fabric, "monitoring", "networkControllerStatistics", properties)
}

/// Children's identifiers have no index, so it reads every resource, while the fabric is free.
pub fn instances(call: &Call<'_>, wanted: Option<Id>) -> Result<Content, ApiError> {
    let documents: Vec<_> = call.fabric().goal().documents().cloned().collect();
    let mut found = Vec::new();
    for document in documents {
        Address::from(document.reference.clone()).walk(&mut document.to_value(), &mut |address, json| {
            identify(&document, address, json);
            let id = json["instanceId"].as_str().and_then(|id| id.parse::<Id>().ok());
            if let Some(id) = id.filter(|id| wanted.as_ref().is_none_or(|wanted| wanted == id)) {
                found.push((id, address.path()));
            }
        });
    }
    let show = |id: &Id, path: String| {
        let mut mapping =
            envelope("internalResourceInstances", id.as_str(), json!({"resourceReference": path}));
        mapping["instanceId"] = id.as_str().into();
        mapping
    };
    match (wanted, found.first()) {
        (None, _) => lists::paged(call, found, show),
        (Some(_), Some((id, path))) => Ok(show(id, path.clone()).into()),
        (Some(id), None) => Err(ApiError::missing(format_args!("resource with the instanceId {id}"))),
    }
}
