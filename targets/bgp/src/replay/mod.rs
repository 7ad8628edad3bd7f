//! The state machines, driven by scripts with no sockets and a clock of their own.

mod announcing;
mod bfd;
mod learning;
mod messages;
mod mutation;
mod policy;
mod reporting;
mod restart;
mod script;
mod sessions;
