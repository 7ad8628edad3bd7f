//! Decides when a summary is news.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::{PeerSummary, Summary};

/// How often a peer's UPDATEs alone may wake the reader.
const PACE: Duration = Duration::from_secs(1);

pub struct Publisher {
    sender: watch::Sender<Summary>,
    quiet_until: Option<Instant>,
}

impl Publisher {
    pub fn new(sender: watch::Sender<Summary>) -> Self {
        Self { sender, quiet_until: None }
    }

    /// Publishes `summary` if it is news, or says when to offer it again.
    pub fn offer(&mut self, summary: Summary, now: Instant) -> Option<Instant> {
        let last = self.sender.borrow();
        if *last == summary {
            return None;
        }
        let is_alike = |(old, new): (&PeerSummary, &PeerSummary)| {
            *old == PeerSummary { received: old.received, ..new.clone() }
        };
        let only_counts_differ = last.problems == summary.problems
            && last.peers.len() == summary.peers.len()
            && last.peers.iter().zip(&summary.peers).all(is_alike);
        if only_counts_differ {
            if self.quiet_until.is_some_and(|until| now < until) {
                return self.quiet_until;
            }
            self.quiet_until = Some(now + PACE);
        }
        for problem in summary.problems.iter().filter(|problem| !last.problems.contains(problem)) {
            tracing::warn!("{problem}");
        }
        drop(last);
        self.sender.send_replace(summary);
        None
    }
}
