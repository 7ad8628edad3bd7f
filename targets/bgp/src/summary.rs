//! What the speaker reports.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use strum::Display;

use crate::{Route, Statistics};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// In the order of their addresses.
    pub peers: Vec<PeerSummary>,
    /// Faults that end no session, such as a port that cannot be bound or a route that cannot be sent.
    pub problems: Vec<String>,
    /// By prefix, the best accepted learned route whose next hop is resolvable, even if we announce the prefix too.
    pub best: Arc<[Route]>,
    /// Every peer is established and has sent its whole table, and `best` has taken that in.
    pub is_warm: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerSummary {
    pub address: IpAddr,
    pub asn: u32,
    pub state: State,
    /// When it last became, or ceased to be, established.
    pub since: SystemTime,
    /// Why there is no session. During one, the first malformed UPDATE that it survived.
    pub last_error: Option<String>,
    /// Our IPv4 prefixes reach the peer: the family is negotiated, and has a next hop.
    pub ipv4: bool,
    pub ipv6: bool,
    pub announced: usize,
    /// It includes stale and refused routes, and may be a second old.
    pub received: usize,
    /// Both sides of the session offered it.
    pub graceful_restart: bool,
    pub bfd: Option<BfdState>,
    /// Always current, and never a reason to wake the reader.
    #[serde(skip)]
    pub statistics: Statistics,
}

#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Idle,
    Connect,
    Active,
    OpenSent,
    OpenConfirm,
    Established,
}

/// The values are those on the wire.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
pub enum BfdState {
    AdminDown = 0,
    Down = 1,
    Init = 2,
    Up = 3,
}
