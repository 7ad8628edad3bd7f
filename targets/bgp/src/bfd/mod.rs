//! Bidirectional Forwarding Detection in asynchronous mode (RFC 5880), with no I/O.

mod packet;
mod session;

#[cfg(feature = "fuzzing")]
pub use packet::Packet;
pub use session::{Failure, Session};
