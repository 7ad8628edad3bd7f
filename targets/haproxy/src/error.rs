//! Why a proxy could not be started, changed or stopped.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("HAProxy is not installed: {0}; install the package haproxy, in version 2.6 or later")]
    NotInstalled(String),
    #[error("HAProxy refuses its configuration: {0}")]
    Refused(String),
    #[error("its pools have {0} back ends together, which is more than the limit of {1}")]
    TooManyServers(usize, usize),
    #[error("HAProxy does not answer: {0}")]
    Silent(io::Error),
    #[error("cannot {action} HAProxy: {cause}")]
    Process { action: &'static str, cause: String },
    #[error("cannot write {path:?}: {source}")]
    File { path: PathBuf, source: io::Error },
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { path: path.into(), source }
    }
}
