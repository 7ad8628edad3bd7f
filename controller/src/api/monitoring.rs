//! The API's read-only resources: `discovery`, `networkControllerStatistics` and `internalResourceInstances`.

use std::sync::Arc;

use serde_json::{Value, json};
use southd_protocol::goal::Usage;
use southd_protocol::resources::{MacPool, Nic, Typed};
use southd_protocol::status::Status;
use southd_protocol::tree::Address;
use southd_protocol::{Document, Id, Kind};

use super::call::Call;
use super::error::ApiError;
use super::json::envelope;
use super::lists;
use super::render::identify;
use super::reply::Content;
use crate::state::{ControllerState, state_of};
use crate::store::wait_for;

/// A resource that describes the controller. Its `instanceId` is the store's identity.
fn of_store(state: &ControllerState, kind: &str, id: &str, properties: Value) -> Value {
    let mut resource = envelope(kind, id, properties);
    resource["instanceId"] = state.goal.position().store.as_str().into();
    resource
}

pub fn discovery(state: &ControllerState) -> Value {
    let properties = json!({
        "networkControllerVersion": env!("CARGO_PKG_VERSION"),
        "supportedRestVersions": ["V1", "V2", "V3", "V4"],
        "currentRestVersion": "V4",
    });
    of_store(state, "discovery", "discovery", properties)
}

pub fn statistics(call: &Call<'_>) -> Value {
    let shared = &call.api.shared;
    drop(call.state());
    let kinds = [
        ("VirtualNetwork", Kind::VirtualNetworks),
        ("Gateway", Kind::Gateways),
        ("LoadBalancerMux", Kind::LoadBalancerMuxes),
    ];
    let health = kinds.map(|(name, kind)| {
        let mut all = Vec::new();
        wait_for(shared.scan([kind], |state, it| state_of(state.status(), it), |it| all.push(it.status())));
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
    let (mut backends, mut macs) = (Vec::new(), Vec::new());
    let count_backends = |nic: Arc<Document>| {
        let addresses = Nic::of(&nic.resource).into_iter().flat_map(|nic| &nic.ip_configurations);
        backends.push(addresses.map(|ip| Usage { total: 1, taken: ip.pools().len().min(1) }).sum::<Usage>());
    };
    wait_for(shared.scan([Kind::NetworkInterfaces], |_, it| it.clone(), count_backends));
    let usage_of = |state: &ControllerState, it: &Arc<Document>| {
        Some(state.goal.usage_of_macs(MacPool::of(&it.resource)?))
    };
    wait_for(shared.scan([Kind::MacPools], usage_of, |usage| macs.extend(usage)));
    let public = shared.blocking_lock().goal.usage_of_public_addresses();
    let usages = [
        ("PublicIPUtilization", public),
        ("BackendIPUtilization", backends.into_iter().sum()),
        ("MacPoolUtilization", macs.into_iter().sum()),
    ];
    let usage = usages.map(|(name, it)| json!({"resourceType": name, "totalResourceCount": it.total, "inUseResourceCount": it.taken}));
    let properties = json!({"healthStatistics": health, "usageStatistics": usage});
    of_store(&shared.blocking_lock(), "monitoring", "networkControllerStatistics", properties)
}

/// Maps `instanceId`s to resources. Children's identifiers have no index, so it parses every resource, without the lock.
pub fn instances(call: &Call<'_>, wanted: Option<Id>) -> Result<Content, ApiError> {
    drop(call.state());
    let mut documents = Vec::new();
    wait_for(call.api.shared.scan(Kind::all(), |_, it| it.clone(), |it| documents.push(it)));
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
