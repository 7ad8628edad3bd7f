//! A route as the speaker reports it. The plan of a virtual gateway takes the best of these as an input.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Route {
    pub prefix: IpNet,
    /// The peer that it was learned from, or `None` for our own.
    pub peer: Option<IpAddr>,
    pub next_hop: Option<IpAddr>,
    pub as_path: Vec<u32>,
    pub local_preference: Option<u32>,
    #[serde(default)]
    pub weight: u32,
    pub med: Option<u32>,
    pub communities: Vec<u32>,
    pub is_best: bool,
    /// Whether it is kept only because its peer is restarting gracefully.
    pub is_stale: bool,
}
