//! Divides shared tables and queues among networks, so that no tenant can exhaust them. It has the rule, and
//! the map through which the programs apply it. The MUX and the host's switch both include it.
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
