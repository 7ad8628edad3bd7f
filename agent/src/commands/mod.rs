//! The commands. `status` is in `southd-daemon`, as the controller has it too.

pub mod bgp;
pub mod bundle;
pub mod check;
pub mod cleanup;
pub mod counters;
pub mod doctor;
pub mod drops;
pub mod flows;
pub mod ports;
pub mod routes;
mod table;
pub mod trace;
