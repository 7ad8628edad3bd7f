//! Runs one unprivileged HAProxy in each of some network namespaces. It writes their configurations, reloads them with no
//! loss, and reads their servers' health and their counters. It knows no resource.
//!
//! The processes outlive the agent, and the next agent takes them over by their sockets.

mod access_log;
mod config;
mod directory;
mod error;
mod instance;
mod launcher;
mod master;
mod proxies;
mod report;

pub use southd_tables::proxy::{Action, Check, Frontend, Path, Pem, Pool, Proxy, Site};

pub use self::error::Error;
pub use self::launcher::{Launcher, Settings};
pub use self::proxies::Proxies;
pub use self::report::{Report, Totals};
