//! The VIPs that forward. They are kept on disk, as a restart must not withdraw one that is in doubt just then.

use std::collections::BTreeSet;
use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use crate::Error;

/// In the state directory: an address on each line.
pub const READY: &str = "ready-vips";

pub struct Ready {
    vips: BTreeSet<IpAddr>,
    path: PathBuf,
    is_saved: bool,
}

impl Ready {
    /// The file speaks of a data path, and means nothing unless that has survived.
    pub fn load(state_dir: &Path, was_forwarding: bool) -> Self {
        let path = state_dir.join(READY);
        let text = fs::read_to_string(&path).ok().filter(|_| was_forwarding).unwrap_or_default();
        // A line with no end was cut short, and may read as another address.
        let lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        Self { vips: lines.filter_map(|line| line.parse().ok()).collect(), path, is_saved: false }
    }

    pub fn vips(&self) -> &BTreeSet<IpAddr> {
        &self.vips
    }

    /// A VIP that is missing from the file only waits for its back ends again, so a failure stops nothing.
    pub fn set(&mut self, vips: BTreeSet<IpAddr>) {
        let is_news = vips != self.vips;
        self.vips = vips;
        if is_news || !self.is_saved {
            let text: String = self.vips.iter().map(|vip| format!("{vip}\n")).collect();
            let saved = fs::write(&self.path, text).map_err(Error::file("write", &self.path));
            self.is_saved = saved.is_ok();
            if let (Err(error), true) = (saved, is_news) {
                tracing::warn!("{error}");
            }
        }
    }
}
