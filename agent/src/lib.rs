//! The southd agent: goal in, a pure plan, targets that reconcile, and observed status out.
//!
//! It is the only crate that knows both resources and targets. Its library interface is for its own tests.

mod agent;
mod audit;
mod cli;
mod commands;
mod compat;
mod config;
mod control;
mod counters;
mod diagnosis;
mod doctor;
mod due;
mod egress;
mod journal;
mod left_out;
mod lock;
mod memory;
mod prober;
mod role;
mod shares;
mod source;
mod status;
mod step;
mod table_sizes;
mod uplink;
mod workloads;

use std::io;
use std::path::{Path, PathBuf};

pub use cli::main;
pub use compat::*;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use {journal::fuzzing::*, source::fuzzing::*};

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

fn remove_if_there(path: &Path) -> Result<(), Error> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(Error::file("remove", path)(error)),
        _ => Ok(()),
    }
}
