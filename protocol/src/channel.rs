//! The messages of the channel, which is the connection between an agent and its controller. Each is one line of JSON.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::counters::Counts;
use crate::diagnosis::{Answer, Inquiry};
use crate::health::{HostHealth, Verdict};
use crate::metering::Meters;
use crate::resources::load_balancer::PORTS_PER_BACKEND;
use crate::resources::{LoadBalancer, Typed};
use crate::status::{ConfigurationState, StateCode};
use crate::tenant_state::{LearnedRoutes, TenantState};
use crate::{Document, ResourceRef};

/// The version of these messages. New messages and new fields do not raise it: both sides skip what they do not know.
pub const VERSION: u32 = 1;
/// The keep-alive interval: each side sends a message at least this often.
pub const KEEP_ALIVE: Duration = Duration::from_secs(2);
/// The dead interval: each side closes the connection after receiving nothing for this long.
pub const SILENCE: Duration = Duration::from_secs(8);

/// A revision of the goal, and the store whose revision it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Position {
    /// The identifier of the controller's store. Revisions of different stores cannot be compared.
    pub store: String,
    pub revision: u64,
}

/// A message from the controller to the agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Down {
    /// Answers `hello` with the version that the controller will speak.
    Welcome {
        version: u32,
    },
    /// Says why the controller is about to close the connection.
    Refusal {
        code: StateCode,
        message: String,
    },
    /// Begins a full transfer: the resources that are put from here to the next `commit` are the node's whole goal.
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
    /// Replaces the health of the back ends on each of these servers. It takes effect at once, with no `commit`.
    Health {
        servers: BTreeMap<ResourceRef, HostHealth>,
    },
    /// Gives a host the tracked connections of a NIC that has just migrated to it. It follows the `commit` that moved
    /// the NIC.
    Flows(Handover),
    /// Asks the node a diagnostic question. The node sends an `answer` with the same `id`.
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
    /// The `put` line for a resource. The JSON is parsed again only where an older agent needs it changed.
    pub fn put_line(document: &Document) -> String {
        match LoadBalancer::of(&document.resource).filter(|it| it.block_size != it.ports_per_backend) {
            Some(balancer) => {
                // An older agent takes the size of SNAT port blocks from this property alone.
                let mut resource = document.to_value();
                crate::edit::merge(
                    &mut resource,
                    &json!({"properties": {PORTS_PER_BACKEND: balancer.block_size}}),
                );
                crate::plain_json::escape_reserved_key(&mut resource);
                line(&Self::Put { resource })
            }
            None => Self::exact_put_line(document),
        }
    }

    /// The `put` line with the resource exactly as it is stored, for a node's saved goal.
    pub fn exact_put_line(document: &Document) -> String {
        format!("{{\"type\":\"put\",\"resource\":{}}}\n", document.json.text())
    }

    /// The `put` line without the resource's secrets, for a node that has no use for them.
    pub fn redacted_put_line(document: &Document) -> String {
        let mut resource = document.to_value();
        crate::secrets::redact(document.reference.kind, &mut resource);
        crate::plain_json::escape_reserved_key(&mut resource);
        line(&Self::Put { resource })
    }
}

/// The tracked connections of a NIC that migrates between hosts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Handover {
    pub nic: ResourceRef,
    /// The encoded flow entries. The controller passes them on without reading them.
    pub flows: String,
}

/// What an agent finds on its own machine: its uplink's addresses and its ports.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Facts {
    /// The addresses of the uplinks and of the loopback, such as `192.0.2.11/24`. The likeliest provider address is first.
    #[schemars(with = "Vec<String>")]
    pub addresses: Vec<IpNet>,
    /// The machine's ports. The key is the NIC named in a port's alias, and the value says whether the link is up with
    /// a carrier.
    pub ports: BTreeMap<String, bool>,
    /// Those of `ports` whose NIC is on another host, though their VM has just announced by RARP that it runs here.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub arrived: BTreeSet<String>,
    /// The version of the resource model that the agent enforces. Release 0.1.0 leaves it out.
    pub model_version: u32,
}

/// A message from the agent to the controller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Up {
    /// The first message of a connection, in which the agent says which node it is.
    Hello {
        node: ResourceRef,
        /// The versions of these messages that the agent speaks.
        versions: Vec<u32>,
        /// The agent's release.
        release: String,
        /// The revision of the goal that is in force, if that goal came from a controller.
        #[serde(default)]
        applied: Option<Position>,
        facts: Facts,
    },
    /// Replaces the facts, as when a port arrives or leaves.
    Facts(Facts),
    /// Reports the revision that is now programmed in the kernel, and the states that changed. `null` withdraws a
    /// state.
    Status {
        applied: Position,
        states: BTreeMap<ResourceRef, Option<ConfigurationState>>,
    },
    /// Reports all counters of each resource of which any counter changed.
    Counters {
        counters: BTreeMap<ResourceRef, Counts>,
    },
    /// Replaces a host's health reports. A back end is listed once it is programmed and, if it has a health check,
    /// checked.
    Health {
        backends: Vec<Verdict>,
    },
    /// Reports the meters of billed and unbilled bytes that changed. With `isWhole` the list is complete: the host will
    /// never again report an existing meter that is not in it.
    Egress {
        meters: Meters,
        #[serde(default)]
        is_whole: bool,
    },
    /// Reports the state of connections and BGP peers, for each of a gateway's virtual gateways where it changed.
    Tenants {
        virtual_gateways: BTreeMap<ResourceRef, TenantState>,
    },
    /// Replaces the routes that one of a gateway's virtual gateways has learned by BGP.
    Routes {
        virtual_gateway: ResourceRef,
        routes: LearnedRoutes,
    },
    /// Hands over the tracked connections of a NIC that has just left this host.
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

/// Serializes a message as one line. If that fails the line is empty, and the peer refuses it.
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
