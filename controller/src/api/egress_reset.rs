//! `SubnetEgressReset` (section 3.1.5.29), which sets a subnet's egress totals to zero.

use serde_json::{Value, json};
use southd_protocol::text::quoted;
use southd_protocol::{Code, SubnetRef};

use super::call::Call;
use super::error::ApiError;
use super::json::{envelope, member};
use super::operations;
use super::reply::{Content, Reply};
use crate::state::ControllerState;

const PROPERTY: &str = "virtualSubnetResourceReference";

/// Parses a subnet's reference. It also accepts types in the singular, as in the specification's example.
fn subnet_named(text: &str) -> Option<SubnetRef> {
    let is = |word: &str, kind| word.trim_end_matches(['s', 'S']).eq_ignore_ascii_case(kind);
    match text.trim().trim_matches('/').split('/').collect::<Vec<_>>()[..] {
        [networks, network, subnets, subnet] if is(networks, "virtualNetwork") && is(subnets, "subnet") => {
            format!("/virtualNetworks/{network}/subnets/{subnet}").parse().ok()
        }
        _ => None,
    }
}

fn subnet_in(body: &Value) -> Result<SubnetRef, ApiError> {
    let given = member(body, "properties").and_then(|properties| member(properties, PROPERTY));
    let text =
        given.and_then(|given| member(given, "resourceRef").unwrap_or(given).as_str()).unwrap_or_default();
    subnet_named(text).ok_or_else(|| {
        let message =
            format!("{PROPERTY} {} is not of the form /virtualNetworks/ID/subnets/ID", quoted(text));
        ApiError::bad(Code::InvalidJsonReferenceFormat, message)
    })
}

pub fn put(call: &Call<'_>) -> Reply {
    let subnet = call.json().and_then(|body| subnet_in(&body));
    let reset = |state: &mut ControllerState| {
        let subnet = subnet.clone()?;
        let before = state.reset_egress(&subnet)?.ok_or_else(|| ApiError::missing(&subnet))?;
        let (operator, billed, unbilled) = (call.operator, before.billed, before.unbilled);
        tracing::info!("{operator} reset {subnet} at {billed} billed and {unbilled} unbilled bytes");
        get(state).map(Reply::from)
    };
    operations::perform(call, reset, |state| get(state).ok())
}

/// Shows the last reset, with the totals that it cleared. So billing loses no byte between a read and a reset.
pub fn get(state: &ControllerState) -> Result<Content, ApiError> {
    let none = || ApiError::missing("subnet that has been reset");
    let (network, subnet, sent) = state.metering.last_reset().ok_or_else(none)?;
    let properties = json!({
        "status": "Success",
        PROPERTY: format!("{}/subnets/{}", network.path(), subnet.as_str()),
        "billedEgressBytes": sent.billed,
        "unbilledEgressBytes": sent.unbilled,
    });
    Ok(envelope("subnetEgressReset", "Action", properties).into())
}
