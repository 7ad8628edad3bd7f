//! Bidirectional Forwarding Detection in asynchronous mode (RFC 5880), with no I/O.

mod packet;
mod session;

pub use session::{Failure, Session};
