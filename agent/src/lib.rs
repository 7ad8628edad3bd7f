//! The southd agent, which runs on every host, MUX and gateway. It reads the goal, plans what the kernel should hold,
//! programs that, and reports each resource's status.
//!
//! It is the only crate that knows both resources and targets. Its library interface is for its own tests.
//!
//! Each layer imports only those below it. From the top: `cli`; `commands`, `doctor`, `workloads` and `daemon`;
//! `source` and `diagnosis`; `control` and `role`; `status` and `store`; `config` and `node`.

mod cli;
mod commands;
mod compat;
mod config;
mod control;
mod daemon;
mod diagnosis;
mod doctor;
mod holders;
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

/// Why a command, or the agent itself, failed.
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
    /// The command ran, found a fault and has printed it. The exit code is 3.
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
