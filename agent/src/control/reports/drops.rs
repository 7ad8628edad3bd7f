//! The answer to `southd drops`: a batch of dropped packets, and where to go on from.

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::diagnosis::End;

/// A line of `drops --json`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Drop {
    pub time: String,
    /// The NIC, the owner of the VIP, or the node.
    pub resource_ref: ResourceRef,
    pub direction: String,
    pub reason: String,
    pub protocol: Option<String>,
    pub source: Option<End>,
    pub destination: Option<End>,
}

/// How far a follower has come.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Cursor {
    pub drops: u64,
    pub skipped: u64,
}

#[derive(Serialize, Deserialize)]
pub struct DropBatch {
    pub drops: Vec<Drop>,
    pub skipped: u64,
    pub next: Cursor,
}
