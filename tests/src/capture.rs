//! What tcpdump sees.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::{Namespace, eventually};

/// It runs until it has seen 5,000 frames, or the lab ends.
pub struct Capture(PathBuf);

impl Namespace {
    /// Returns once tcpdump listens. `arguments` end with its filter.
    pub fn capture(&self, interface: &str, arguments: &str) -> Capture {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("capture-{}.txt", COUNT.fetch_add(1, Ordering::Relaxed));
        let mut tcpdump = self.command("tcpdump");
        tcpdump.args(["-lnetp", "-c", "5000", "-s", "512", "--immediate-mode", "-i", interface]);
        self.spawn(tcpdump.args(arguments.split_whitespace()), &name);
        let capture = Capture(self.lab.path(name));
        capture.sees(&["listening on"]);
        capture
    }
}

impl Capture {
    /// The lines that have all of these words.
    pub fn count(&self, words: &[&str]) -> usize {
        let text = std::fs::read_to_string(&self.0).unwrap_or_default();
        text.lines().filter(|line| words.iter().all(|word| line.contains(word))).count()
    }

    /// Waits for such a line.
    #[track_caller]
    pub fn sees(&self, words: &[&str]) {
        eventually(&format!("tcpdump prints {words:?}"), || self.count(words) > 0);
    }
}
