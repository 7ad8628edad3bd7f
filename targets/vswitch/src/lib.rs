//! The host's switch: the tc programs in `bpf/`, and the tables that configure them.
//!
//! It knows no resource. Each item in its tables has an owner of the caller's choosing, which it uses only to
//! report errors. It does not attach its programs; `southd-kernel` does that.

mod action;
mod agreement;
mod capacity;
mod compat;
mod counters;
mod flow_export;
mod flow_listing;
mod flows;
mod flush;
mod hook;
mod maps;
mod nat;
mod network_rows;
mod queues;
mod resets;
mod routes;
mod rows;
mod sharing;
mod split_flows;
mod switch;
mod tags;
mod tcp;
mod trace;
mod tunnels;
mod upgrade;

/// Generated from `bpf/layout.h` and `bpf/maps.h`.
#[allow(non_camel_case_types, dead_code)]
mod layout {
    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

pub use action::Action;
pub use capacity::capacities;
pub use compat::*;
pub use counters::{DirectionCounters, DropReason, Metered, Traffic};
pub use flow_listing::{Flow, FlowEnds, FlowState};
pub use hook::{Arrival, Hook, TcVerdict};
pub use queues::{Claim, FlowLogRecord, FlowLogs, Request, Requests};
pub use southd_bpf::{Error, Outcomes, Program, Sizes, fingerprint, unpin_all};
pub use southd_tables::switch::{
    ALIASES, Address, AddressSet, Collector, Filter, FilterId, Guards, Host, Idle, Inbound, IpsecMark,
    Listener, Local, Member, Mirror, Nat, Network, Outbound, Place, Port, Queue, Route, Routes, Rule, Subnet,
    Tables, TargetNetwork, Verdict, link_local, on_service_link, on_vlan, service_addresses,
};
pub use switch::{DEFAULT_MAX_FLOWS, Switch};
pub use trace::{LoadedTrace, RouteAction, TraceIngress, TraceResult, TraceRun};
pub use tunnels::TunnelSettings;
