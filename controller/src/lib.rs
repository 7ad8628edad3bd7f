//! A thin controller: REST to the north, a channel to each agent in the south.
//!
//! The rules about resources are in `southd-protocol`. This crate knows no kernel. Its library interface is for
//! the fuzz targets.

// A panic aborts the process, and nearly all that it handles once came from outside.
#![cfg_attr(not(test), deny(clippy::expect_used, clippy::unwrap_used, clippy::panic, clippy::string_slice))]

mod api;
mod channel;
mod cli;
mod client;
mod config;
mod diagnostics;
mod fabric;
mod fleet;
mod gate;
mod metrics;
mod pinning;
mod pki;
mod serve;
mod store;
mod turns;

use std::io;
use std::path::{Path, PathBuf};

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use api::fuzzing::FuzzedController;
pub use cli::main;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{0}")]
    Refused(String),
    /// The command has worked, and has printed its bad news.
    #[error("there is a fault")]
    Diagnosed,
    #[error("cannot {action} {path:?}: {source}")]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error("cannot use the store: {0}")]
    Store(String),
    #[error("the store {store} cannot be written: {cause}")]
    Unwritable { store: String, cause: String },
    #[error("etcd does not answer: {0}")]
    Unreachable(String),
    #[error("another controller has written to the store meanwhile")]
    Overtaken,
    #[error("cannot make the certificate: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error(transparent)]
    Channel(#[from] southd_channel::Error),
    #[error(transparent)]
    Daemon(#[from] southd_daemon::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// Whether the same work may succeed if it is tried again.
    fn is_transient(&self) -> bool {
        matches!(self, Self::Overtaken | Self::Unreachable(_))
    }

    /// Whether the store takes no writes at present, which readiness, metrics and status then show.
    fn is_store_fault(&self) -> bool {
        matches!(self, Self::Unwritable { .. } | Self::Unreachable(_))
    }

    fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { action, path: path.to_owned(), source }
    }
}

/// Logs a failure of something that is tried all the time, once.
#[derive(Default)]
struct Trouble(bool);

impl Trouble {
    fn tell(&mut self, what: &str, result: Result<(), Error>) {
        if let (false, Err(error)) = (std::mem::replace(&mut self.0, result.is_err()), result) {
            tracing::warn!("{what}: {error}");
        }
    }
}
