//! The commands that an operator runs, one file each. `run` is in `daemon`, and `status` is in the crate
//! `southd-daemon`, because the controller has it too.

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
pub mod rules;
mod table;
pub mod trace;
