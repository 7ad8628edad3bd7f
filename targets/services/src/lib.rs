//! What guests ask of their router: addresses, by DHCP and router advertisements, and names, by DNS.
//!
//! This crate knows no resource and no switch. It is handed frames and sockets, and takes every byte for hostile.

mod dns;
mod lease;
#[cfg(test)]
mod mutation;

pub use dns::{Directory, Permit, Permits, Resolver, Zone};
pub use lease::{ADVERTISEMENT_INTERVAL, Lease, Lease4, Lease6};
