//! The diagnostic questions that a controller asks a node, and their answers. Most trace a synthetic packet through the
//! data path.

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

/// The protocol of a traced packet.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::Display, strum::EnumString,
)]
#[strum(ascii_case_insensitive)]
pub enum Protocol {
    Tcp,
    Udp,
    /// An ICMP or ICMPv6 echo request.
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

/// The name of an IP protocol, such as `tcp`, or its number if it is not TCP, UDP or ICMP.
pub fn protocol_name(number: u8) -> String {
    let mut known = [Protocol::Tcp, Protocol::Udp, Protocol::Icmp].into_iter();
    let found = known.find(|it| it.number(false) == number || it.number(true) == number);
    found.map_or(number.to_string(), |it| it.to_string().to_lowercase())
}

/// The source or destination of a packet: an address, with or without a port.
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

/// The packet to trace, which is the first of a connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Packet {
    /// The NIC or the virtual gateway that sends it. A MUX needs none.
    #[serde(default)]
    #[schemars(with = "Option<String>")]
    pub nic: Option<Id>,
    /// Whether the NIC receives the packet from another node, instead of sending it.
    #[serde(default)]
    pub is_inbound: bool,
    #[serde(default)]
    pub from: Option<End>,
    pub to: End,
    pub protocol: Protocol,
    /// The size of the whole IP packet, in bytes.
    #[serde(default)]
    pub size: Option<u16>,
}

/// The part of the data path that a stage of a trace belongs to.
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

/// One step of a trace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Stage {
    pub stage: StageKind,
    /// The resource that decided, such as an ACL's rule.
    pub resource_ref: Option<String>,
    pub message: String,
}

/// The outcome of a trace on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::Display)]
pub enum Verdict {
    /// The packet is delivered to a guest of this node.
    Delivered,
    /// The distributed router or the agent answers the packet.
    Answered,
    /// The packet leaves this node.
    Forwarded,
    #[serde(other)]
    Dropped,
}

/// A traced frame that leaves a node, from which the next node continues the trace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Onward {
    /// The node that the frame is tunnelled to. If absent, the frame goes to the underlay's routers.
    pub node: Option<ResourceRef>,
    /// The provider (VTEP) address that the frame leaves from. `destination` is the address in the packet's own header.
    pub sender: IpAddr,
    pub destination: IpAddr,
    pub vni: u32,
    pub is_encrypted: bool,
    /// The frame's bytes, in base64.
    pub frame: String,
}

/// What one node does with a packet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Trace {
    pub node: ResourceRef,
    /// A summary of the packet, such as `tcp 10.1.1.4:49152 > 10.1.2.4:80`.
    pub packet: String,
    pub stages: Vec<Stage>,
    /// The action records that a host's switch has executed: the sender's, then a local receiver's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub actions: Vec<String>,
    pub verdict: Verdict,
    /// The drop reason, in one word.
    pub reason: Option<String>,
}

impl Trace {
    /// The trace as text: a heading, and a line for each stage and each action.
    pub fn lines(&self) -> Vec<String> {
        let stage = |it: &Stage| {
            let subject = it.resource_ref.as_deref().map(|name| format!("{} ", OneLine(name)));
            format!("  {:8}{}{}", it.stage.to_string(), subject.unwrap_or_default(), OneLine(&it.message))
        };
        let heading = format!("{}: {}", self.node, OneLine(&self.packet));
        let actions = self.actions.iter().map(|action| format!("  {:8}{}", "action", OneLine(action)));
        [heading].into_iter().chain(self.stages.iter().map(stage)).chain(actions).collect()
    }
}

/// A diagnostic question from the controller to a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum Inquiry {
    /// Traces a packet, and then really sends it and waits for a reply.
    Send(Packet),
    /// Traces a frame that another node has forwarded.
    Receive(Onward),
    /// Asks a MUX for its BGP sessions, routes and VIPs.
    Balancing,
    /// Asks for a summary of the node.
    State,
    #[serde(other, skip_serializing)]
    #[schemars(skip)]
    Unknown,
}

/// One node's part of a packet's path.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Hop {
    pub trace: Trace,
    #[serde(default)]
    pub onward: Option<Onward>,
    /// Whether the real packet arrived, if it is for a guest of this node. `hasReplied` says whether the guest replied.
    #[serde(default)]
    pub has_arrived: bool,
    #[serde(default)]
    pub has_replied: bool,
    /// The round-trip time in microseconds, for `send`. `isReset` says whether the reply was a TCP reset.
    #[serde(default)]
    pub round_trip: Option<u64>,
    #[serde(default)]
    pub is_reset: bool,
}

/// A node's reply to a diagnostic question.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum Answer {
    Hop(Box<Hop>),
    Balancing {
        /// Lines of text about the MUX itself. `routes` describes what it announces, and `vips` each VIP.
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
