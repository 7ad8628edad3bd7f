//! What the agent and the controller share that does I/O: a TLS directory, identities in certificates,
//! JSON Lines, and the `status` command. The messages are in `southd-protocol`, which has no sockets.

mod identity;
mod lines;
mod revocation;
mod status;
mod tls;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

pub use identity::Identity;
pub use lines::{Reader, parse, send};
pub use revocation::{REVOKED_FILE, Revoked, Serial};
pub use status::{StatusFlags, await_settled, seconds};
pub use tls::{TlsDir, explain};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {}: {cause}", .path.display())]
    File { path: PathBuf, cause: String },
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer has not answered for {} s", southd_protocol::channel::SILENCE.as_secs())]
    Silent,
    #[error("the peer sent a line longer than the limit of {0} bytes")]
    TooLong(usize),
    #[error("the peer sent a line with more than the limit of {0} values")]
    TooManyValues(usize),
    #[error("the peer sent a line that is not a message: {0}")]
    Malformed(String),
    #[error("the goal is not in force after {0:?}")]
    Unsettled(Duration),
    #[error("{}", explain(.0).1)]
    Io(#[from] io::Error),
}
