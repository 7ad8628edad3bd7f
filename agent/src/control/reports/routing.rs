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
