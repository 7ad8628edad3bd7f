//! The southd agent: goal in, a pure plan, targets that reconcile, and observed status out.
//!
//! It is the only crate that knows both resources and targets. Its library interface is for its own tests.

mod cli;
mod commands;
mod compat;
mod config;
mod control;
mod daemon;
mod diagnosis;
mod doctor;
mod node;
mod role;
mod source;
mod status;
mod store;
mod workloads;

use std::io;
use std::path::{Path, PathBuf};

pub use cli::main;
pub use compat::*;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use {source::fuzzing::*, store::journal::fuzzing::*};

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{0}")]
    Usage(String),
    #[error("cannot {action} {path:?}: {source}")]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error("an agent is running {0}; stop it first")]
    Running(String),
    #[error("no agent answers at {path:?}: {source}")]
    NoAgent { path: PathBuf, source: io::Error },
    #[error("{0}")]
    Incomplete(String),
    /// The command has worked, and has printed its bad news.
    #[error("there is a fault")]
    Diagnosed,
    #[error(transparent)]
    Kernel(#[from] southd_kernel::Error),
    #[error(transparent)]
    Switch(#[from] southd_vswitch::Error),
    #[error(transparent)]
    Channel(#[from] southd_channel::Error),
    #[error(transparent)]
    Daemon(#[from] southd_daemon::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { action, path: path.to_owned(), source }
    }
}
