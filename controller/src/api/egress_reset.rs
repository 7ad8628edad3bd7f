//! `SubnetEgressReset` (section 3.1.5.29).

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use southd_channel::Identity;
use southd_protocol::text::quoted;
use southd_protocol::{Code, SubnetRef, read};

use super::ApiError;
use crate::fabric::{Fabric, Failure, Shared};

pub const PATHS: [&str; 2] = ["subnetEgressReset", "subnetEgressReset/Action"];
const PROPERTY: &str = "virtualSubnetResourceReference";

fn member<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    value.as_object()?.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// The specification's example has the types in the singular.
fn subnet_named(text: &str) -> Option<SubnetRef> {
    let is = |word: &str, kind| word.trim_end_matches(['s', 'S']).eq_ignore_ascii_case(kind);
    match text.trim().trim_matches('/').split('/').collect::<Vec<_>>()[..] {
        [networks, network, subnets, subnet] if is(networks, "virtualNetwork") && is(subnets, "subnet") => {
            format!("/virtualNetworks/{network}/subnets/{subnet}").parse().ok()
        }
        _ => None,
    }
}

pub fn put(fabric: &Shared, body: &[u8], operator: &Identity) -> Result<Response, ApiError> {
    let body = read::json(body).map_err(|problem| ApiError::invalid(vec![problem]))?;
    let given = member(&body, "properties").and_then(|properties| member(properties, PROPERTY));
    let text =
        given.and_then(|given| member(given, "resourceRef").unwrap_or(given).as_str()).unwrap_or_default();
    let subnet = subnet_named(text).ok_or_else(|| {
        let message =
            format!("{PROPERTY} {} is not of the form /virtualNetworks/ID/subnets/ID", quoted(text));
        ApiError::new(StatusCode::BAD_REQUEST, Code::InvalidJsonReferenceFormat, message)
    })?;
    let mut fabric = fabric.blocking_lock();
    let Some(before) = fabric.reset_egress(&subnet).map_err(Failure::Store)? else {
        return Err(ApiError::new(StatusCode::NOT_FOUND, Code::NotFound, format!("there is no {subnet}")));
    };
    tracing::info!(
        "{operator} reset {subnet} at {} billed and {} unbilled bytes",
        before.billed,
        before.unbilled
    );
    get(&fabric)
}

/// It shows the totals that were reset too, so that no byte falls between reading them and resetting them.
pub fn get(fabric: &Fabric) -> Result<Response, ApiError> {
    let none = || ApiError::new(StatusCode::NOT_FOUND, Code::NotFound, "no subnet has been reset".into());
    let (network, subnet, sent) = fabric.last_reset().ok_or_else(none)?;
    let properties = json!({
        "provisioningState": "Succeeded",
        "status": "Success",
        PROPERTY: format!("{}/subnets/{}", network.path(), subnet.as_str()),
        "billedEgressBytes": sent.billed,
        "unbilledEgressBytes": sent.unbilled,
    });
    Ok(Json(
        json!({"resourceRef": "/subnetEgressReset/Action", "resourceId": "Action", "properties": properties}),
    )
    .into_response())
}
