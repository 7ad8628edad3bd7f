//! What the agent can tell of its data path, beyond status. It changes nothing, but to clear flows when asked to.

pub mod drops;
mod flows;
mod metrics;
mod ports;
mod summary;
pub mod table_metrics;
pub mod trace;
pub mod view;
