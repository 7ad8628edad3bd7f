//! What the agent and the controller both need to run as daemons: the log, metrics and health checks over HTTP,
//! notifications to systemd, the configuration file, and the commands and flags that they have in common.
//!
//! It knows nothing of TLS, or of the channel between the two.

mod config_file;
mod log;
mod metrics;
mod monitor;
mod output;
mod status;
mod supervisor;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

pub use config_file::{ConfigError, read_config};
pub use log::start_log;
pub use metrics::Metrics;
pub use monitor::{Monitor, Page};
pub use output::{Manual, Out, Output};
pub use status::{StatusFlags, await_settled, seconds};
pub use supervisor::Supervisor;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the goal is not in force after {0:?}")]
    Unsettled(Duration),
    #[error("cannot serve metrics on {address}: {source}; choose another with --metrics")]
    Metrics { address: SocketAddr, source: io::Error },
}
