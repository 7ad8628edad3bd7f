//! Made-up packets and their traces, and what else a controller may ask a node.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::text::OneLine;
use crate::{Id, ResourceRef};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::Display, strum::EnumString,
)]
#[strum(ascii_case_insensitive)]
pub enum Protocol {
    Tcp,
    Udp,
    /// An echo request, in either family.
    Icmp,
}

impl Protocol {
    pub fn number(self, is_ipv6: bool) -> u8 {
        match self {
            Self::Tcp => 6,
            Self::Udp => 17,
            Self::Icmp if is_ipv6 => 58,
            Self::Icmp => 1,
        }
    }
}

/// An IP protocol as people know it.
pub fn protocol_name(number: u8) -> String {
    let mut known = [Protocol::Tcp, Protocol::Udp, Protocol::Icmp].into_iter();
    let found = known.find(|it| it.number(false) == number || it.number(true) == number);
    found.map_or(number.to_string(), |it| it.to_string().to_lowercase())
}

/// An address, perhaps with a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct End {
    pub address: IpAddr,
    #[serde(default)]
    pub port: Option<NonZeroU16>,
}

impl FromStr for End {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let with_port = text.parse::<SocketAddr>().ok().filter(|end| end.port() != 0).map(Self::from);
        let bare = || Some(Self { address: text.parse().ok()?, port: None });
        let end = with_port.or_else(bare).ok_or("it is not ADDRESS, ADDRESS:PORT or [IPV6]:PORT")?;
        Ok(Self { address: end.address.to_canonical(), ..end })
    }
}

impl From<SocketAddr> for End {
    fn from(end: SocketAddr) -> Self {
        Self { address: end.ip(), port: NonZeroU16::new(end.port()) }
    }
}

impl Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => SocketAddr::new(self.address, port.get()).fmt(f),
            None => self.address.fmt(f),
        }
    }
}

/// A connection's first packet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Packet {
    /// The NIC or the virtual gateway that sends it. A MUX needs none.
    #[serde(default)]
    #[schemars(with = "Option<String>")]
    pub nic: Option<Id>,
    /// Whether the NIC receives it instead, from another node.
    #[serde(default)]
    pub is_inbound: bool,
    #[serde(default)]
    pub from: Option<End>,
    pub to: End,
    pub protocol: Protocol,
    /// Of the whole IP packet.
    #[serde(default)]
    pub size: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::Display)]
#[serde(rename_all = "camelCase")]
#[strum(serialize_all = "camelCase")]
pub enum StageKind {
    Port,
    Status,
    Acl,
    Route,
    Nat,
    Backend,
    Tunnel,
    Uplink,
    Router,
    Drop,
    #[serde(other)]
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Stage {
    pub stage: StageKind,
    /// The resource that decided, such as an ACL's rule.
    pub resource_ref: Option<String>,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::Display)]
pub enum Verdict {
    /// A guest of this node gets it.
    Delivered,
    /// The router or the agent answers it.
    Answered,
    /// It leaves this node.
    Forwarded,
    #[serde(other)]
    Dropped,
}

/// A frame on its way to another node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Onward {
    /// The node that it is tunnelled to. Without one it goes to the underlay's routers.
    pub node: Option<ResourceRef>,
    /// The provider address that it leaves from, and the destination in its own header.
    pub sender: IpAddr,
    pub destination: IpAddr,
    pub vni: u32,
    pub is_encrypted: bool,
    /// In base64.
    pub frame: String,
}

/// What one node does with a packet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Trace {
    pub node: ResourceRef,
    /// Such as `tcp 10.1.1.4:49152 > 10.1.2.4:80`.
    pub packet: String,
    pub stages: Vec<Stage>,
    pub verdict: Verdict,
    /// Why it is dropped, in one word.
    pub reason: Option<String>,
}

impl Trace {
    /// A heading, and a line for each stage.
    pub fn lines(&self) -> Vec<String> {
        let stage = |it: &Stage| {
            let subject = it.resource_ref.as_deref().map(|name| format!("{} ", OneLine(name)));
            format!("  {:8}{}{}", it.stage.to_string(), subject.unwrap_or_default(), OneLine(&it.message))
        };
        let heading = format!("{}: {}", self.node, OneLine(&self.packet));
        [heading].into_iter().chain(self.stages.iter().map(stage)).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum Inquiry {
    /// Trace it, and then really send it and wait for a reply.
    Send(Packet),
    /// Trace what another node has sent on.
    Receive(Onward),
    /// A MUX's sessions, routes and VIPs.
    Balancing,
    /// A summary of the node.
    State,
    #[serde(other, skip_serializing)]
    #[schemars(skip)]
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Hop {
    pub trace: Trace,
    #[serde(default)]
    pub onward: Option<Onward>,
    /// For a packet that a guest here should get: whether the real one came, and whether the guest has replied.
    #[serde(default)]
    pub has_arrived: bool,
    #[serde(default)]
    pub has_replied: bool,
    /// For `send`: the microseconds until a reply came, and whether that was a TCP reset.
    #[serde(default)]
    pub round_trip: Option<u64>,
    #[serde(default)]
    pub is_reset: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum Answer {
    Hop(Box<Hop>),
    Balancing {
        /// Lines about the MUX, about what it announces, and about each VIP.
        state: Vec<String>,
        routes: Vec<String>,
        vips: BTreeMap<String, Vec<String>>,
    },
    State {
        state: Value,
    },
    Failed {
        message: String,
    },
    #[serde(other, skip_serializing)]
    #[schemars(skip)]
    Unknown,
}
