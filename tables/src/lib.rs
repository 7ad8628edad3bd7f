//! The desired state of each target, as plain data. The plan writes these types, and the targets read them.
//!
//! This crate knows no resource, and cannot reach the kernel. Each target re-exports the types that it takes.
//!
//! Many types have a parameter `O`, the owner: whatever the caller wants to be told if an entry cannot be written.
//! The agent uses the reference of the resource that the entry came from.

pub mod balancer;
pub mod bgp;
pub mod dns;
mod fingerprint;
pub mod ipsec;
pub mod kernel;
pub mod mux;
pub mod proxy;
mod sharded;
pub mod shares;
pub mod switch;

pub use fingerprint::fingerprint;
pub use sharded::ShardedMap;
