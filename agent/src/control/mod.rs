//! The control socket, a Unix socket over which commands ask the running agent. Its format is private to one release.

mod client;
pub mod messages;
pub mod reports;
mod server;
mod socket;

pub use self::client::{ask, status};
pub use self::server::{RequestQueue, listen};
pub use self::socket::remove;
