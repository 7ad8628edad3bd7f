//! The answer to `southd drops`: a batch of dropped packets, and the position at which the next batch begins.

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::diagnosis::End;

/// One dropped packet. It is a line of `drops --json`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Drop {
    pub time: String,
    /// The resource that the packet belonged to: a NIC, the owner of a VIP, or else the node.
    pub resource_ref: ResourceRef,
    pub direction: String,
    pub reason: String,
    pub protocol: Option<String>,
    pub source: Option<End>,
    pub destination: Option<End>,
}

/// A reader's position in the stream of drops.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Cursor {
    pub drops: u64,
    pub skipped: u64,
}

/// The drops since a cursor, and the number that came too fast to be kept.
#[derive(Serialize, Deserialize)]
pub struct DropBatch {
    pub drops: Vec<Drop>,
    pub skipped: u64,
    pub next: Cursor,
}
