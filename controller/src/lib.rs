//! The controller. It serves the northbound REST API, stores the resources, and sends each agent its part of them.
//!
//! The rules about resources are in `southd-protocol`. This crate knows no kernel. Its library interface is for
//! the fuzz targets.

// A panic aborts the process, and nearly all that it handles once came from outside.
#![cfg_attr(not(test), deny(clippy::expect_used, clippy::unwrap_used, clippy::panic, clippy::string_slice))]

mod api;
mod authenticator;
mod channel;
mod cli;
mod client;
mod config;
mod diagnostics;
mod failure_log;
mod fleet;
mod keyed_mutex;
mod metrics;
mod peer_certificate;
mod pinning;
mod pki;
mod serve;
mod shared;
mod state;
mod store;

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
    /// A diagnostic command has found a fault, and has already printed it.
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

    /// Logs the failure of work that will be tried again. It skips the errors that are routine, and faults of the
    /// store, which are logged once when they begin.
    fn log(&self, what: impl std::fmt::Display) {
        if !self.is_transient() && !self.is_store_fault() {
            tracing::error!("{what}: {self}");
        }
    }

    fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { action, path: path.to_owned(), source }
    }
}
