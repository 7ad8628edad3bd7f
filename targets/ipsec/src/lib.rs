//! IPsec tunnels through the machine's strongSwan, whose IKE daemon, charon, is controlled over VICI.
//!
//! This crate knows no resource and no role, and creates no interface and no route. It touches nothing in
//! charon whose name does not begin with `southd-`.
//!
//! `vici` is the protocol. `loader` loads the connections into charon, `progress` decides without I/O what
//! each tunnel needs next, and `driver` runs both.

mod algorithms;
mod charon;
mod connection;
mod driver;
mod error;
mod failure_reason;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod keys;
mod loader;
mod progress;
mod sa;
mod summary;
mod vici;

pub use charon::{Charon, remove_all};
pub use error::Error;
pub use southd_tables::ipsec::{Auth, Desired, Secret, Selector, Tunnel};
pub use summary::{Reason, State, Summary};
