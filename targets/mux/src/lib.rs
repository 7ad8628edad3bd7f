//! The load balancer's MUX: the XDP and tc programs in `bpf/`, and the tables that configure them.
//!
//! It knows no resource and no BGP. Each item in its tables has an owner of the caller's choosing, which it
//! uses only to report errors. It does not attach its programs; `southd-kernel` does that.

mod compat;
mod counters;
mod hook;
mod mux;
mod rows;
mod shards;
mod trace;

/// Generated from `bpf/layout.h` and `bpf/maps.h`.
#[allow(non_camel_case_types, dead_code)]
mod layout {
    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

pub use compat::*;
pub use counters::{DropReason, Traffic};
pub use hook::{Hook, Verdict};
pub use mux::{Mux, is_own_xdp};
pub use rows::capacities;
pub use southd_tables::mux::{Block, Machine, Tables, Vips};
pub use trace::{TraceResult, TraceRun};
