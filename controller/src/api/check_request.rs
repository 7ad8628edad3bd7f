//! The body of a `ConnectivityCheck`. It is parsed without the lock, and then resolved against the goal.

use std::net::IpAddr;
use std::num::NonZeroU16;

use serde_json::{Value, json};
use southd_protocol::diagnosis::{End, Packet, Protocol};
use southd_protocol::goal::Goal;
use southd_protocol::resources::{Nic, VirtualGateway};
use southd_protocol::text::quoted;
use southd_protocol::{Code, Kind, ResourceRef};

use super::error::ApiError;
use super::json::member;
use crate::diagnostics::connectivity::Check;

/// The ports for a check that names none. The one for UDP is traceroute's first.
const TCP_PORT: u16 = 80;
const UDP_PORT: u16 = 33434;

/// The sender or the receiver.
struct Side {
    address: IpAddr,
    /// Its network if that is named, and the property that names it.
    network: Option<(ResourceRef, String)>,
}

pub struct CheckRequest {
    /// The properties that the answer repeats.
    pub repeated: Value,
    sender: Side,
    receiver: Side,
    protocol: Protocol,
    port: Option<NonZeroU16>,
    payload: Option<u16>,
    is_traced: bool,
}

fn invalid(message: String) -> ApiError {
    ApiError::bad(Code::InvalidParameterValue, message)
}

fn no_network(name: &str, network: &ResourceRef) -> ApiError {
    ApiError::bad(Code::InvalidResourceReference, format!("{name} {network} is no such network"))
}

impl Side {
    fn network(&self, goal: &Goal) -> Result<Option<&ResourceRef>, ApiError> {
        match &self.network {
            Some((network, name)) if goal.document(network).is_none() => Err(no_network(name, network)),
            named => Ok(named.as_ref().map(|(network, _)| network)),
        }
    }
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

    fn side(&mut self, side: &str) -> Result<Side, ApiError> {
        let name = format!("{side}IpAddress");
        let address = self.get::<IpAddr>(&name, Code::InvalidIPAddress, "an IP address")?;
        let address =
            address.ok_or_else(|| ApiError::bad(Code::InvalidIPAddress, format!("{name} is needed")))?;
        for (suffix, kind) in
            [("VirtualNetwork", Kind::VirtualNetworks), ("LogicalNetwork", Kind::LogicalNetworks)]
        {
            let name = format!("{side}{suffix}");
            match self.get::<ResourceRef>(&name, Code::InvalidJsonReferenceFormat, "a reference")? {
                Some(network) if network.kind == kind => {
                    return Ok(Side { address, network: Some((network, name)) });
                }
                Some(network) => return Err(no_network(&name, &network)),
                None => {}
            }
        }
        Ok(Side { address, network: None })
    }
}

impl CheckRequest {
    pub fn read(body: &Value) -> Result<Self, ApiError> {
        let mut given =
            Given { properties: member(body, "properties").unwrap_or(&Value::Null), repeated: json!({}) };
        let (sender, receiver, code) =
            (given.side("sender")?, given.side("receiver")?, Code::InvalidParameterValue);
        let (from, to) = (sender.address, receiver.address);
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
            return Err(invalid(
                "the addresses must be two of one family, and Icmp has no receiverPort".into(),
            ));
        }
        Ok(Self { repeated: given.repeated, sender, receiver, protocol, port, payload, is_traced })
    }

    pub fn check(&self, goal: &Goal) -> Result<Check, ApiError> {
        let Self { protocol, port, payload, is_traced, .. } = *self;
        let (from, to) = (self.sender.address, self.receiver.address);
        let (home, other) = (self.sender.network(goal)?, self.receiver.network(goal)?);
        let networks = goal
            .of_kind(Kind::VirtualNetworks)
            .chain(goal.of_kind(Kind::LogicalNetworks))
            .map(|it| &it.reference);
        let networks = networks.filter(|network| home.is_none_or(|home| home == *network));
        let holders = networks.filter_map(|network| Some((network, goal.holder_of(network, from)?)));
        let (network, sender) =
            match holders.filter(|it| it.1.kind != Kind::LoadBalancers).collect::<Vec<_>>()[..] {
                [one] => one,
                [] => return Err(invalid(format!("senderIpAddress {from} is no NIC's"))),
                [(one, _), (other, _), ..] => {
                    return Err(invalid(format!(
                        "{one} and {other} both have {from}; name the sender's network"
                    )));
                }
            };
        if let Some(nearer) =
            goal.holder_of(network, to).filter(|_| other.is_some_and(|other| other != network))
        {
            return Err(invalid(format!(
                "in the sender's network {to} is {nearer}, so nothing for it leaves that network"
            )));
        }
        let host = goal.get::<Nic>(sender).and_then(|nic| nic.server.as_ref());
        let usual = (protocol != Protocol::Icmp).then_some(if protocol == Protocol::Udp {
            UDP_PORT
        } else {
            TCP_PORT
        });
        let packet = Packet {
            nic: Some(sender.id.clone()),
            is_inbound: false,
            from: Some(End { address: from, port: None }),
            to: End { address: to, port: port.or(usual.and_then(NonZeroU16::new)) },
            protocol,
            size: payload.map(|length| length.saturating_add(if from.is_ipv4() { 28 } else { 48 })),
        };
        let node =
            host.or_else(|| Some(goal.agent_of(goal.get::<VirtualGateway>(sender)?.gateway()?))).cloned();
        Ok(Check { node, packet, needs_listener: port.is_some(), is_traced })
    }
}
