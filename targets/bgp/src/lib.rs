//! A BGP speaker with BFD. It announces the prefixes that it is given, and keeps the routes that its peers
//! announce.
//!
//! This crate knows no resource and no role. It does not re-advertise learned routes, and does not change the
//! kernel's.
//!
//! `wire`, `policy`, `rib`, `fsm` and `bfd` do no I/O and read no clock. `net` has the sockets, and `engine`
//! connects them to the state machines.

mod best_paths;
mod bfd;
mod config;
mod engine;
mod error;
mod family;
mod fsm;
mod local;
mod neighbor;
mod net;
mod notice;
mod path;
mod policy;
mod publisher;
#[cfg(any(test, feature = "fuzzing"))]
mod replay;
mod rib;
mod speaker;
mod statistics;
mod summary;
mod wire;

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use replay::fuzzing;
pub use southd_tables::bgp::{
    BfdConfig, Change, Criterion, Desired, Password, PeerConfig, Policy, Route, Rule,
};
pub use speaker::Speaker;
pub use statistics::{Messages, Prefixes, Statistics};
pub use summary::{BfdState, PeerSummary, State, Summary};
