//! Each network's share of what tenants have in common: the rule, and the map in which the programs apply it to the
//! tables and queues that packets fill. The MUX and the host's switch both build it in.
//!
//! It has no program of its own, and knows a network only by its number.

mod counter;
mod shares;

/// Generated from `bpf/layout.h` and `bpf/maps.h`.
#[allow(non_camel_case_types, dead_code)]
mod layout {
    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

pub use counter::Counter;
pub use shares::{Quotas, Shared, Shares, Usage, reserved, seed};
pub use southd_tables::shares::Limits;
