//! `diagnostics` (section 3.1.5.22). A PUT starts the work, and its result is kept among the operations.

use std::cell::Cell;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use axum::http::StatusCode;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use serde_json::{Value, json};
use southd_protocol::diagnosis::{End, Packet, Protocol};
use southd_protocol::goal::Goal;
use southd_protocol::resources::{Nic, VirtualGateway};
use southd_protocol::text::quoted;
use southd_protocol::{Code, Id, Kind, ResourceRef, edit, size, status};
use tokio::sync::Semaphore;

use super::{ApiError, Call, Content, Reply, lists, member};
use crate::diagnostics::connectivity::Check;
use crate::diagnostics::{balancing, state};
use crate::fabric::{Fabric, Operation, Shared};

const AT_ONCE: usize = 16;
static RUNNING: Semaphore = Semaphore::const_new(AT_ONCE);
const RESULT_BYTES: usize = 8 << 20;
/// Any work has ended by then, unless its controller has.
const LONGEST: Duration = Duration::from_secs(120);
const STATE: &str = "NetworkControllerState";
/// For a check that names no port. The second is traceroute's first.
const PORTS: [u16; 2] = [80, 33434];

#[derive(Clone, Copy, PartialEq)]
pub enum Diagnostic {
    Connectivity,
    Balancing,
    State,
}

impl Diagnostic {
    /// The type of its results.
    fn results(self) -> &'static str {
        match self {
            Self::Connectivity => "diagnostics/connectivityCheckResults",
            Self::Balancing => "diagnostics/slbStateResults",
            Self::State => "networkControllerState",
        }
    }

    fn key(self, id: &str) -> String {
        format!("{}/{}", self.results(), id.to_lowercase())
    }

    /// The properties that say how its work stands.
    fn progress(self, status: &str, why: &str) -> Value {
        match self {
            Self::Connectivity => {
                json!({"result": {"status": status, "roundTripTimeMSec": 0, "errorMessage": why, "nodeOutput": []}})
            }
            _ => json!({"status": status, "errorMessage": why}),
        }
    }

    fn shown(self, operation: &Operation) -> Option<Value> {
        let mut shown = operation.body()?;
        if operation.status == StatusCode::ACCEPTED && operation.age() > LONGEST {
            edit::merge(
                &mut shown["properties"],
                &self.progress("Failure", "its controller stopped meanwhile"),
            );
            shown["properties"]["provisioningState"] = "Failed".into();
        }
        Some(shown)
    }
}

pub fn get(call: &Call<'_>, diagnostic: Diagnostic, id: Option<Id>) -> Result<Content, ApiError> {
    let id = id.map(|id| id.as_str().to_owned());
    let Some(id) = id.or((diagnostic == Diagnostic::State).then(|| STATE.into())) else {
        let (fabric, prefix) = (call.fabric(), diagnostic.key(""));
        let all = fabric.operations.under(&prefix).filter(|(_, it)| it.bytes() > 0);
        let all: Vec<_> = all.filter_map(|(id, it)| Some((id.parse().ok()?, it.clone()))).collect();
        drop(fabric);
        return lists::paged(call, all, |_, it| diagnostic.shown(&it).unwrap_or_default());
    };
    let found = call.stored_answer(&diagnostic.key(&id)).and_then(|it| diagnostic.shown(&it));
    found.map(Content::from).ok_or_else(|| ApiError::missing(format_args!("result {}", quoted(&id))))
}

fn resource(call: &Call<'_>, kind: &str, id: &str, properties: Value) -> Value {
    let etag = format!("W/\"{}\"", call.id);
    json!({"resourceRef": format!("/{kind}/{id}"), "resourceId": id, "etag": etag, "instanceId": call.id, "properties": properties})
}

/// Its answer, and its result so far.
fn begin(call: &Call<'_>, diagnostic: Diagnostic, mut properties: Value) -> (Value, Value) {
    let (time, results) = (Timestamp::now(), diagnostic.results());
    let (action, link) = match diagnostic {
        Diagnostic::Connectivity => ("diagnostics/ConnectivityCheck", "connectivityCheckResult"),
        Diagnostic::Balancing => ("diagnostics/slbState", "slbStateResult"),
        Diagnostic::State => {
            let stamp = time.strftime("%m%d%Y%H%M%S%3f").to_string();
            let shown = resource(
                call,
                results,
                STATE,
                json!({"provisioningState": "Updating", "lastQueryTimeStamp": stamp}),
            );
            return (shown.clone(), shown);
        }
    };
    let started =
        json!({"provisioningState": "Updating", "operationId": call.id, "submitTime": status::time(time)});
    edit::merge(&mut properties, &started);
    let mut result = resource(call, results, &call.id, properties.clone());
    edit::merge(&mut result["properties"], &diagnostic.progress("InProgress", ""));
    properties[link] = json!({"resourceRef": result["resourceRef"]});
    (resource(call, action, "Action", properties), result)
}

pub fn put(call: &Call<'_>, diagnostic: Diagnostic) -> Reply {
    let Ok(place) = RUNNING.try_acquire() else {
        let message = format!("{AT_ONCE} diagnostics are under way; try again when one has ended");
        return ApiError::new(StatusCode::SERVICE_UNAVAILABLE, Code::ServiceUnavailable, message).into();
    };
    let key = diagnostic.key(if diagnostic == Diagnostic::State { STATE } else { &call.id });
    let (shared, begun) = (&call.api.fabric, Cell::new(None));
    let act = |fabric: &mut Fabric| {
        let (properties, work): (_, BoxFuture<'static, Value>) = match diagnostic {
            Diagnostic::Connectivity => {
                let (properties, check) = read_check(&call.json()?, fabric.goal())?;
                (properties, check.run(shared.clone()).map(|result| json!({"result": result})).boxed())
            }
            Diagnostic::Balancing => (json!({}), balancing::run(shared.clone()).boxed()),
            Diagnostic::State => (json!({}), state::run(shared.clone()).boxed()),
        };
        let (answer, result) = begin(call, diagnostic, properties);
        fabric.operations.note(&call.id, Operation::new(StatusCode::OK.as_u16(), Some(&answer)));
        fabric.operations.note(&key, Operation::new(StatusCode::ACCEPTED.as_u16(), Some(&result)));
        let stored = fabric.save_operations();
        fabric.operations.retract(&key);
        stored?;
        begun.set(Some((result, work)));
        Ok(Reply(StatusCode::OK, answer.into()))
    };
    let reply = call.perform(act, |_| None);
    if let Some((result, work)) = begun.take() {
        let finished = finish(shared.clone(), diagnostic, key, result, work);
        tokio::spawn(finished.map(move |()| drop(place)));
    }
    reply
}

/// The result is served here at once, and is stored within a second.
async fn finish(
    fabric: Shared,
    diagnostic: Diagnostic,
    key: String,
    mut result: Value,
    work: BoxFuture<'static, Value>,
) {
    let mut found = work.await;
    if size::bytes(&found) > RESULT_BYTES {
        found = diagnostic
            .progress("Failure", &format!("it is larger than the limit of {} MiB", RESULT_BYTES >> 20));
    }
    found["provisioningState"] = "Succeeded".into();
    edit::merge(&mut result["properties"], &found);
    let operation = Operation::new(StatusCode::OK.as_u16(), Some(&result));
    fabric.lock().await.operations.note(&key, operation);
}

/// A request's properties, and those of them that its answer repeats.
struct Given<'a> {
    properties: &'a Value,
    repeated: Value,
}

impl Given<'_> {
    fn get<T: std::str::FromStr>(
        &mut self,
        name: &str,
        code: Code,
        what: &str,
    ) -> Result<Option<T>, ApiError> {
        let Some(value) = member(self.properties, name).filter(|value| !value.is_null()) else {
            return Ok(None);
        };
        let inner = member(value, "resourceRef").unwrap_or(value);
        let text = inner.as_str().map_or_else(|| inner.to_string(), |text| text.trim().into());
        let parsed = text.parse().or_else(|_| text.to_lowercase().parse());
        self.repeated[name] = if value.is_object() { json!({"resourceRef": inner}) } else { value.clone() };
        parsed.map(Some).map_err(|_| ApiError::bad(code, format!("{name} {} is not {what}", quoted(&text))))
    }

    /// The address of the `sender` or the `receiver`, and its network if that is named.
    fn end(&mut self, side: &str, goal: &Goal) -> Result<(IpAddr, Option<ResourceRef>), ApiError> {
        let name = format!("{side}IpAddress");
        let address = self.get::<IpAddr>(&name, Code::InvalidIPAddress, "an IP address")?;
        let address =
            address.ok_or_else(|| ApiError::bad(Code::InvalidIPAddress, format!("{name} is needed")))?;
        for (suffix, kind) in
            [("VirtualNetwork", Kind::VirtualNetworks), ("LogicalNetwork", Kind::LogicalNetworks)]
        {
            let name = format!("{side}{suffix}");
            match self.get::<ResourceRef>(&name, Code::InvalidJsonReferenceFormat, "a reference")? {
                Some(network) if network.kind == kind && goal.document(&network).is_some() => {
                    return Ok((address, Some(network)));
                }
                Some(network) => {
                    return Err(ApiError::bad(
                        Code::InvalidResourceReference,
                        format!("{name} {network} is no such network"),
                    ));
                }
                None => {}
            }
        }
        Ok((address, None))
    }
}

fn read_check(body: &Value, goal: &Goal) -> Result<(Value, Check), ApiError> {
    let mut given =
        Given { properties: member(body, "properties").unwrap_or(&Value::Null), repeated: json!({}) };
    let ((from, home), (to, other)) = (given.end("sender", goal)?, given.end("receiver", goal)?);
    let (code, invalid) =
        (Code::InvalidParameterValue, |message| ApiError::bad(Code::InvalidParameterValue, message));
    let protocol = given.get("protocol", code, "Icmp, Tcp or Udp")?.unwrap_or(Protocol::Icmp);
    let port = given.get::<NonZeroU16>("receiverPort", Code::PortValueIsOutOfRange, "a port")?;
    let is_traced = given.get("disableTracing", code, "true or false")? != Some(true);
    let mut icmp = Given {
        properties: member(given.properties, "icmpProtocolConfig").unwrap_or(&Value::Null),
        repeated: json!({}),
    };
    let payload = icmp.get::<u16>("length", code, "a length")?.filter(|_| protocol == Protocol::Icmp);
    given.repeated["protocol"] = json!(protocol);
    if payload.is_some() {
        given.repeated["icmpProtocolConfig"] = icmp.repeated;
    }
    if from.is_ipv4() != to.is_ipv4() || from == to || (protocol == Protocol::Icmp && port.is_some()) {
        return Err(invalid("the addresses must be two of one family, and Icmp has no receiverPort".into()));
    }

    let networks = goal
        .of_kind(Kind::VirtualNetworks)
        .chain(goal.of_kind(Kind::LogicalNetworks))
        .map(|it| &it.reference);
    let networks = networks.filter(|network| home.as_ref().is_none_or(|home| home == *network));
    let holders = networks.filter_map(|network| Some((network, goal.holder_of(network, from)?)));
    let (network, sender) = match holders.filter(|it| it.1.kind != Kind::LoadBalancers).collect::<Vec<_>>()[..]
    {
        [one] => one,
        [] => return Err(invalid(format!("senderIpAddress {from} is no NIC's"))),
        [(one, _), (other, _), ..] => {
            return Err(invalid(format!("{one} and {other} both have {from}; name the sender's network")));
        }
    };
    if let Some(nearer) = goal.holder_of(network, to).filter(|_| other.is_some_and(|other| other != *network))
    {
        return Err(invalid(format!(
            "in the sender's network {to} is {nearer}, so nothing for it leaves that network"
        )));
    }
    let host = goal.get::<Nic>(sender).and_then(|nic| nic.server.as_ref());
    let usual = (protocol != Protocol::Icmp).then_some(PORTS[usize::from(protocol == Protocol::Udp)]);
    let packet = Packet {
        nic: Some(sender.id.clone()),
        is_inbound: false,
        from: Some(End { address: from, port: None }),
        to: End { address: to, port: port.or(usual.and_then(NonZeroU16::new)) },
        protocol,
        size: payload.map(|length| length.saturating_add(if from.is_ipv4() { 28 } else { 48 })),
    };
    let node = host.or_else(|| goal.get::<VirtualGateway>(sender)?.gateway()).cloned();
    Ok((given.repeated, Check { node, packet, needs_listener: port.is_some(), is_traced }))
}
