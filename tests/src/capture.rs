//! Packet captures by tcpdump, which a test searches as lines of text.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::{Namespace, eventually};

/// A running tcpdump. It ends after 5,000 frames, or with the lab.
pub struct Capture(PathBuf);

impl Namespace {
    /// Starts tcpdump, and returns once it listens. `arguments` are its flags, and then its filter.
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
    /// Counts the lines that have all of these words.
    pub fn count(&self, words: &[&str]) -> usize {
        let text = std::fs::read_to_string(&self.0).unwrap_or_default();
        text.lines().filter(|line| words.iter().all(|word| line.contains(word))).count()
    }

    /// Waits for a line that has all of these words.
    #[track_caller]
    pub fn sees(&self, words: &[&str]) {
        eventually(&format!("tcpdump prints {words:?}"), || self.count(words) > 0);
    }
}
