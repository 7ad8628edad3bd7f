//! The DNS server for guests. It also re-exports the leases of `southd-dhcp`, the other service that they ask for.
//!
//! This crate knows no resource and no switch, and treats all input as untrusted.

mod dns;
#[cfg(test)]
mod mutation;

pub use dns::{Permit, Permits, Resolver};
pub use southd_dhcp::{ADVERTISEMENT_INTERVAL, Lease, Lease4, Lease6};
pub use southd_tables::dns::{Directory, Zone};
