//! The commands. `status` is in `southd-channel`, as the controller has it too.

pub mod bgp;
pub mod check;
pub mod cleanup;
pub mod ports;
pub mod routes;
pub mod run;
mod table;
