//! The messages between an agent and its controller: one JSON object to a line.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::counters::Counts;
use crate::diagnosis::{Answer, Inquiry};
use crate::egress::Meters;
use crate::health::{HostHealth, Verdict};
use crate::resources::load_balancer::PORTS_PER_BACKEND;
use crate::resources::{LoadBalancer, Typed};
use crate::status::{ConfigurationState, StateCode};
use crate::tenant_state::{LearnedRoutes, TenantState};
use crate::{Document, ResourceRef};

/// The version of these messages. New messages and new fields do not raise it: both sides skip what they do not know.
pub const VERSION: u32 = 1;
/// Each side writes something at least this often.
pub const KEEP_ALIVE: Duration = Duration::from_secs(2);
/// Each side hangs up after hearing nothing for this long.
pub const SILENCE: Duration = Duration::from_secs(8);

/// A point in the history of one store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Position {
    /// The store's identity. Revisions compare only within one store.
    pub store: String,
    pub revision: u64,
}

/// From the controller to the agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Down {
    /// Answers `hello` with the version that the controller will speak.
    Welcome {
        version: u32,
    },
    /// Says why the controller is about to hang up.
    Refusal {
        code: StateCode,
        message: String,
    },
    /// The resources put from here to the next `commit` are the node's whole goal.
    Snapshot,
    /// Adds or replaces a top-level resource, written as in a goal file.
    Put {
        #[serde(deserialize_with = "crate::plain_json::deserialize")]
        resource: Value,
    },
    /// Removes a top-level resource.
    Delete {
        resource_ref: String,
    },
    /// Makes everything since the last `commit` take effect at once.
    Commit(Position),
    /// Replaces what is known of the back ends on each of these servers. It takes effect at once.
    Health {
        servers: BTreeMap<ResourceRef, HostHealth>,
    },
    /// Gives a host the flows of a NIC that has just moved to it. It follows the `commit` that moved the NIC.
    Flows(Handover),
    /// The node sends an `answer` with the same `id`.
    Ask {
        id: String,
        inquiry: Inquiry,
    },
    KeepAlive,
    #[serde(other, skip_serializing)]
    #[schemars(skip)]
    Unknown,
}

impl Down {
    /// The `put` line for a resource, made without parsing its JSON again.
    pub fn put_line(document: &Document) -> String {
        match LoadBalancer::of(&document.resource).filter(|it| it.block_size != it.ports_per_backend) {
            Some(balancer) => {
                // An older agent takes the size of SNAT port blocks from this property alone.
                let mut resource = document.to_value();
                crate::edit::merge(
                    &mut resource,
                    &json!({"properties": {PORTS_PER_BACKEND: balancer.block_size}}),
                );
                crate::plain_json::guard(&mut resource);
                line(&Self::Put { resource })
            }
            None => Self::exact_put_line(document),
        }
    }

    /// The same with nothing changed for older agents, for a node's saved goal.
    pub fn exact_put_line(document: &Document) -> String {
        format!("{{\"type\":\"put\",\"resource\":{}}}\n", document.json.text())
    }

    /// The same without its secrets, for a node that only needs to know of the resource.
    pub fn redacted_put_line(document: &Document) -> String {
        let mut resource = document.to_value();
        crate::secrets::redact(document.reference.kind, &mut resource);
        crate::plain_json::guard(&mut resource);
        line(&Self::Put { resource })
    }
}

/// A moving NIC's open connections.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Handover {
    pub nic: ResourceRef,
    /// Only agents read it.
    pub flows: String,
}

/// What an agent finds on its machine.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Facts {
    /// The uplink's addresses, such as `192.0.2.11/24`.
    #[schemars(with = "Vec<String>")]
    pub addresses: Vec<IpNet>,
    /// The NIC named in each port's alias, and whether that link is up with a carrier.
    pub ports: BTreeMap<String, bool>,
}

/// From the agent to the controller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Up {
    /// The first message.
    Hello {
        node: ResourceRef,
        /// The versions of these messages that the agent speaks.
        versions: Vec<u32>,
        /// The agent's release.
        release: String,
        /// The goal that is in force, if it came from a controller.
        #[serde(default)]
        applied: Option<Position>,
        facts: Facts,
    },
    /// Replaces the facts, as when a port arrives or leaves.
    Facts(Facts),
    /// The revision that the kernel now reflects, and the states that changed. `null` withdraws one.
    Status {
        applied: Position,
        states: BTreeMap<ResourceRef, Option<ConfigurationState>>,
    },
    /// All counters of each resource where one changed.
    Counters {
        counters: BTreeMap<ResourceRef, Counts>,
    },
    /// Replaces a host's word on its back ends: each that it has programmed and, if it has a probe, probed.
    Health {
        backends: Vec<Verdict>,
    },
    /// The meters that changed. With `isWhole` they are all that the host has, or will ever report again.
    Egress {
        meters: Meters,
        #[serde(default)]
        is_whole: bool,
    },
    /// What a gateway observes of each of its virtual gateways where that changed.
    Tenants {
        virtual_gateways: BTreeMap<ResourceRef, TenantState>,
    },
    /// Replaces what one of a gateway's virtual gateways has learned by BGP.
    Routes {
        virtual_gateway: ResourceRef,
        routes: LearnedRoutes,
    },
    /// The flows of a NIC that has just left this host.
    Flows(Handover),
    Answer {
        id: String,
        answer: Answer,
    },
    KeepAlive,
    #[serde(other, skip_serializing)]
    #[schemars(skip)]
    Unknown,
}

/// A message as the line that carries it. One that is not JSON gives an empty line, which the peer refuses.
pub fn line(message: &impl Serialize) -> String {
    serde_json::to_string(message).unwrap_or_default() + "\n"
}

/// The JSON Schema of a line in either direction.
pub fn schema() -> Value {
    /// One line of the southd channel, version 1.
    #[derive(JsonSchema)]
    #[serde(untagged)]
    #[expect(dead_code, reason = "only its schema is used")]
    enum Message {
        Down(Down),
        Up(Up),
    }
    schemars::schema_for!(Message).to_value()
}
