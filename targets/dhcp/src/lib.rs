//! DHCP, DHCPv6 and router advertisements for guests: a frame goes in, and its answer comes out.
//!
//! This crate knows no resource, has no socket and keeps no state. It treats all input as untrusted.

mod advertisement;
mod answer;
mod datagram;
mod dhcp4;
mod dhcp6;
mod lease;
mod options;
mod relay;

pub use lease::{ADVERTISEMENT_INTERVAL, Lease, Lease4, Lease6};
pub use options::{Boot, FamilyOptions, Options, Service};
