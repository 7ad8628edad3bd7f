//! The connection between an agent and its controller: a directory of TLS files, the identities in certificates,
//! and JSON Lines. The messages themselves are in `southd-protocol`, which has no sockets.

mod compat;
mod identity;
mod lines;
mod revocation;
mod tls;
mod validity;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use southd_protocol::status::StateCode;

pub use compat::*;
pub use identity::Identity;
pub use lines::{Reader, parse, send};
pub use revocation::{REVOKED_FILE, Revoked, Serial};
pub use tls::{TlsDir, explain};
pub use validity::{Validity, expiries};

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
    /// Only the deprecated `StatusFlags` returns this.
    #[error("the goal is not in force after {0:?}")]
    Unsettled(Duration),
    /// Only the deprecated `Monitor` returns this.
    #[error("cannot serve metrics on {address}: {source}; choose another with --metrics")]
    Metrics { address: std::net::SocketAddr, source: io::Error },
    #[error("{}", explain(.0).1)]
    Io(#[from] io::Error),
}

impl Error {
    /// The status code of a connection that has failed like this.
    pub fn code(&self) -> StateCode {
        match self {
            Self::Io(error) => explain(error).0,
            Self::File { .. } => StateCode::CertificateNotTrusted,
            _ => StateCode::HostUnreachable,
        }
    }
}
