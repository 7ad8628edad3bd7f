//! Publishes the speaker's summary, and decides which changes wake its reader.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::{PeerSummary, Summary};

/// The least time between two wake-ups for which only the counts of received routes have changed.
const PACE: Duration = Duration::from_secs(1);

pub struct Publisher {
    sender: watch::Sender<Summary>,
    quiet_until: Option<Instant>,
}

impl Publisher {
    pub fn new(sender: watch::Sender<Summary>) -> Self {
        Self { sender, quiet_until: None }
    }

    /// Publishes `summary` if it has changed. If that must wait, it returns when to call again.
    pub fn offer(&mut self, summary: Summary, now: Instant) -> Option<Instant> {
        self.sender.send_if_modified(|last| {
            for (old, new) in last.peers.iter_mut().zip(&summary.peers) {
                if old.address == new.address {
                    old.statistics = new.statistics;
                }
            }
            false
        });
        let last = self.sender.borrow();
        let is_rest_same = last.problems == summary.problems
            && last.is_warm == summary.is_warm
            && (Arc::ptr_eq(&last.best, &summary.best) || last.best == summary.best);
        if is_rest_same && last.peers == summary.peers {
            return None;
        }
        let is_alike = |(old, new): (&PeerSummary, &PeerSummary)| {
            *old == PeerSummary { received: old.received, ..new.clone() }
        };
        let only_counts_differ = is_rest_same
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

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;
    use crate::fsm::Peer;
    use crate::{PeerConfig, State};

    #[test]
    fn counts_wake_the_reader_once_a_second_and_a_state_at_once() {
        let (start, (sender, mut reader)) = (Instant::now(), watch::channel(Summary::default()));
        let mut publisher = Publisher::new(sender);
        let peer = Peer::new(PeerConfig::new([10, 0, 0, 1].into(), 1), Arc::default(), 1, start);
        let mut offer = |received, state, millis| {
            let peers = vec![PeerSummary { received, state, ..peer.summary(SystemTime::UNIX_EPOCH) }];
            let held = publisher
                .offer(Summary { peers, ..Summary::default() }, start + Duration::from_millis(millis));
            (reader.borrow_and_update().has_changed(), held)
        };
        assert_eq!(offer(0, State::Established, 0), (true, None));
        assert_eq!(offer(1, State::Established, 0), (true, None));
        assert_eq!(offer(2, State::Established, 999), (false, Some(start + PACE)));
        assert_eq!(offer(2, State::Established, 1000), (true, None));
        assert_eq!(offer(0, State::Active, 1001), (true, None));
        assert_eq!(offer(0, State::Active, 5000), (false, None));
    }
}
