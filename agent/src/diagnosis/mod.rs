//! Answers the diagnostic commands: traces, drops, flows, ports and metrics.
//!
//! Nothing here changes the data path, except that `flows --clear` removes flows.

pub mod drops;
mod flows;
mod metrics;
mod ports;
mod summary;
pub mod table_metrics;
pub mod trace;
pub mod view;
