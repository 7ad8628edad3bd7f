//! The transport that the agent and the controller share: a TLS directory, identities in certificates, and
//! JSON Lines. The messages themselves are in `southd-protocol`, which has no sockets.

mod identity;
mod lines;
mod tls;

use std::io;
use std::path::PathBuf;

pub use identity::Identity;
pub use lines::{Reader, send};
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
    #[error("the peer sent a line that is not a message: {0}")]
    Malformed(String),
    #[error("{}", explain(.0).1)]
    Io(#[from] io::Error),
}
