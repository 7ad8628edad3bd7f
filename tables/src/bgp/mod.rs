//! The desired state of a BGP speaker, and the routes that it reports.

mod config;
mod policy;
mod route;

pub use self::config::{Attributes, BfdConfig, Desired, Password, PeerConfig};
pub use self::policy::{Change, Criterion, Policy, Rule};
pub use self::route::Route;
