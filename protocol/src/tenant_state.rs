//! The state and statistics of a virtual gateway's connections and BGP peers, as its gateway reports them and the API
//! shows them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::configuration_state::ConfigurationState;
use crate::resources::VirtualGateway;

/// The state of a virtual gateway's connections and BGP peers, each under its `resourceId`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TenantState {
    pub network_connections: BTreeMap<String, ConnectionState>,
    pub bgp_peers: BTreeMap<String, PeerState>,
}

impl TenantState {
    /// The state to show for a virtual gateway on which no gateway has reported.
    pub fn unreported(tenant: &VirtualGateway) -> Self {
        let connection = ConnectionState {
            connection_up_time: up_time(0),
            connection_error_reason: "no gateway has reported on it".into(),
            ..ConnectionState::default()
        };
        let peers = tenant.router.iter().flat_map(|router| &router.peers);
        Self {
            network_connections: tenant
                .connections
                .iter()
                .map(|it| (it.id.as_str().into(), connection.clone()))
                .collect(),
            bgp_peers: peers.map(|peer| (peer.id.as_str().into(), PeerState::default())).collect(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Connectivity {
    Connected,
    #[default]
    #[serde(other)]
    Disconnected,
}

impl From<bool> for Connectivity {
    fn from(is_connected: bool) -> Self {
        if is_connected { Self::Connected } else { Self::Disconnected }
    }
}

/// The state of one connection to a site.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ConnectionState {
    pub connection_state: Connectivity,
    /// How long the connection has been up, as `[days.]hh:mm:ss`.
    pub connection_up_time: String,
    pub connection_error_reason: String,
    pub unreachability_reason: String,
    pub statistics: ConnectionStatistics,
    /// The part of the virtual gateway's `configurationState` that concerns this connection.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub configuration_state: Option<ConfigurationState>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ConnectionStatistics {
    pub outbound_bytes: u64,
    pub inbound_bytes: u64,
    pub rx_total_packets_dropped: u64,
    pub tx_total_packets_dropped: u64,
    pub tx_rate_kbps: u64,
    pub rx_rate_kbps: u64,
    pub tx_rate_limited_packets_dropped: u64,
    pub rx_rate_limited_packets_dropped: u64,
    pub last_updated: String,
}

/// The state of one BGP session.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct PeerState {
    pub connection_state: Connectivity,
    pub statistics: PeerStatistics,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct PeerStatistics {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp_connection_established: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp_connection_closed: Option<String>,
    pub open_message_stats: MessageStatistics,
    pub update_message_stats: MessageStatistics,
    pub notification_message_stats: MessageStatistics,
    pub keep_alive_message_stats: MessageStatistics,
    pub route_refresh_message_stats: MessageStatistics,
    pub ipv4_route: RouteStatistics,
    pub ipv6_route: RouteStatistics,
    pub last_updated: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct MessageStatistics {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_sent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_received: Option<String>,
    pub sent_count: u64,
    pub received_count: u64,
}

/// The numbers of prefixes that were announced and withdrawn. The spelling `withdrawl` is the specification's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RouteStatistics {
    pub update_sent_count: u64,
    pub update_received_count: u64,
    pub withdrawl_sent_count: u64,
    pub withdrawl_received_count: u64,
}

/// The best routes that a virtual gateway has learned, under the `resourceId` of the connection that each leads to.
pub type LearnedRoutes = BTreeMap<String, Vec<LearnedRoute>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LearnedRoute {
    #[schemars(with = "String")]
    pub destination_prefix: IpNet,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_hop: Option<IpAddr>,
}

/// Formats seconds as `[days.]hh:mm:ss`, as the specification's examples do.
pub fn up_time(seconds: u64) -> String {
    let days = if seconds >= 86_400 { format!("{}.", seconds / 86_400) } else { String::new() };
    format!("{days}{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}
