//! IPsec tunnels through the machine's strongSwan, whose daemon, charon, is driven over VICI.
//!
//! This crate knows no resource and no role, and makes no interface and no route. It touches nothing in charon whose
//! name does not begin with `southd-`.
//!
//! `vici` is the protocol. `loader` makes charon hold the connections, `progress` decides without I/O what each
//! tunnel needs next, and `driver` joins the two.

mod algorithms;
mod charon;
mod clue;
mod connection;
mod driver;
mod error;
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
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use vici::fuzzing;
