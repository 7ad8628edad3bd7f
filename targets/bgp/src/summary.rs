//! The status that the speaker reports.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use strum::Display;

use crate::{Route, Statistics};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// The peers, sorted by address.
    pub peers: Vec<PeerSummary>,
    /// Errors that end no session, such as a port that cannot be bound or a route that cannot be sent.
    pub problems: Vec<String>,
    /// The best accepted learned route of each prefix whose next hop is resolvable, sorted by prefix. It
    /// includes prefixes that we announce too.
    pub best: Arc<[Route]>,
    /// Whether the speaker has converged: every peer is established and has sent its whole table, and `best`
    /// reflects that.
    pub is_warm: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerSummary {
    pub address: IpAddr,
    pub asn: u32,
    pub state: State,
    /// When the session last entered or left Established.
    pub since: SystemTime,
    /// Why there is no session. While there is one, the first malformed UPDATE that it survived.
    pub last_error: Option<String>,
    /// Whether our IPv4 prefixes can be sent: the family is negotiated, and has a next hop.
    pub ipv4: bool,
    pub ipv6: bool,
    pub announced: usize,
    /// The number of received prefixes, including stale and rejected ones. It may be a second old.
    pub received: usize,
    /// Whether both sides offered graceful restart.
    pub graceful_restart: bool,
    pub bfd: Option<BfdState>,
    /// The counters. They are always current, but a change in them does not wake the reader.
    #[serde(skip)]
    pub statistics: Statistics,
}

/// A state of the BGP state machine (RFC 4271, 8.2.2).
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Idle,
    Connect,
    Active,
    OpenSent,
    OpenConfirm,
    Established,
}

/// A BFD session's state. The values are those on the wire.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
pub enum BfdState {
    AdminDown = 0,
    Down = 1,
    Init = 2,
    Up = 3,
}
