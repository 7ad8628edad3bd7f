//! One module for each command.

pub mod check;
pub mod cleanup;
pub mod ports;
pub mod run;
pub mod status;
