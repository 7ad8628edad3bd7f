//! The speaker's sockets. All are non-blocking, and the engine polls them.

mod bfd;
mod link;
mod md5;
mod ports;
mod socket;

pub use bfd::{AdminDownOnDrop, BfdSender};
pub use link::{Closing, Link};
pub use ports::Ports;
