//! The errors in talking to charon.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("the connection broke: {0}")]
    Io(#[from] io::Error),
    #[error("it closed the connection")]
    Closed,
    #[error("it does not answer")]
    Timeout,
    #[error("it does not speak VICI: {0}")]
    Malformed(&'static str),
    #[error("it does not know {0}, so it is too old")]
    Unknown(&'static str),
    #[error("{0}")]
    Refused(String),
}

impl Error {
    /// Whether the error means that charon is not running.
    pub(crate) fn is_absence(&self) -> bool {
        use io::ErrorKind::{ConnectionRefused, NotFound};
        matches!(self, Self::Connect(error) if matches!(error.kind(), NotFound | ConnectionRefused))
    }
}
