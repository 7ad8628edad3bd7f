//! Where a gateway keeps its tenants' namespaces and proxies.

use std::path::{Path, PathBuf};

use southd_haproxy::{Launcher, Proxies, Settings};

/// Where the tenants' namespaces are mounted.
pub fn namespaces(run_dir: &Path) -> PathBuf {
    run_dir.join("netns")
}

/// The proxies of the agent with this run directory and this directory for logs.
pub fn open_proxies(launcher: Launcher, run_dir: &Path, log_dir: &Path) -> Proxies {
    Proxies::open(Settings {
        launcher,
        work: proxies_directory(run_dir),
        namespaces: namespaces(run_dir),
        logs: log_dir.join("haproxy"),
    })
}

pub fn proxies_directory(run_dir: &Path) -> PathBuf {
    run_dir.join("haproxy")
}
