//! The answers that the agent sends over the control socket. Most are also what a command prints with `--json`.

pub mod drops;
pub mod flows;
pub mod ports;
pub mod routing;
pub mod underlay;
