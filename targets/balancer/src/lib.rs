//! Back-end selection: Maglev tables and connection tracking. The MUX and the host's switch both include it.
//!
//! It has no program of its own, and knows no resource, no role and no way to reach a back end.

mod balancer;
mod connection_listing;
mod maglev;
mod rows;

/// Generated from `bpf/layout.h` and `bpf/maps.h`.
#[allow(non_camel_case_types, dead_code)]
mod layout {
    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

pub use balancer::{Balancer, capacities, shared};
pub use connection_listing::{Connection, seed, visit};
pub use rows::is_only_read;
pub use southd_tables::balancer::{Affinity, Backend, Group, Groups, Service, Steering, Target};
