//! The path of the agent's control socket.

use std::path::{Path, PathBuf};

use crate::Error;
use crate::store::files::remove_if_there;

pub(super) fn socket(run_dir: &Path) -> PathBuf {
    run_dir.join("southd.sock")
}

pub fn remove(run_dir: &Path) -> Result<(), Error> {
    remove_if_there(&socket(run_dir))
}
