//! `SubnetEgressReset` (section 3.1.5.29).

use serde_json::{Value, json};
use southd_protocol::text::quoted;
use southd_protocol::{Code, SubnetRef};

use super::reply::{Content, Reply};
use super::{ApiError, Call, envelope, member};
use crate::fabric::Fabric;

const PROPERTY: &str = "virtualSubnetResourceReference";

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
    let reset = |fabric: &mut Fabric| {
        let subnet = subnet.clone()?;
        let before = fabric.reset_egress(&subnet)?.ok_or_else(|| ApiError::missing(&subnet))?;
        let (operator, billed, unbilled) = (call.operator, before.billed, before.unbilled);
        tracing::info!("{operator} reset {subnet} at {billed} billed and {unbilled} unbilled bytes");
        get(fabric).map(Reply::from)
    };
    call.perform(reset, |fabric| get(fabric).ok())
}

/// It shows the totals that were reset too, so that no byte falls between reading them and resetting them.
pub fn get(fabric: &Fabric) -> Result<Content, ApiError> {
    let none = || ApiError::missing("subnet that has been reset");
    let (network, subnet, sent) = fabric.last_reset().ok_or_else(none)?;
    let properties = json!({
        "status": "Success",
        PROPERTY: format!("{}/subnets/{}", network.path(), subnet.as_str()),
        "billedEgressBytes": sent.billed,
        "unbilledEgressBytes": sent.unbilled,
    });
    Ok(envelope("subnetEgressReset", "Action", properties).into())
}
