//! What a BGP speaker is given, and the routes that it gives back.

mod config;
mod policy;
mod route;

pub use self::config::{BfdConfig, Desired, Password, PeerConfig};
pub use self::policy::{Change, Criterion, Policy, Rule};
pub use self::route::Route;
