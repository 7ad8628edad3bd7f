//! The answers to `southd bgp` and `southd routes`.

use serde::{Deserialize, Serialize};
use southd_bgp::{PeerSummary, Route};
use southd_plan::effective::EffectiveRoute;
use southd_protocol::ResourceRef;

/// What `bgp --json` prints.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BgpReport {
    pub is_drained: bool,
    /// For a MUX with no BGP peer, the VIPs that it announces by ARP and neighbour discovery.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held_vips: Option<Vec<std::net::IpAddr>>,
    pub peers: Vec<PeerSummary>,
    pub routes: Vec<Route>,
}

/// The routes of one network or virtual gateway. `routes --json` prints a list of these.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RouteReport {
    pub resource_ref: ResourceRef,
    pub routes: Vec<EffectiveRoute>,
}
