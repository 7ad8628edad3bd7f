//! Schedules best-path selection.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::Route;

/// The least time between two selections. Each reads the whole table, so a stream of UPDATEs is batched.
const PACE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct BestPaths {
    /// The best routes. The `Arc` is replaced only when they change, so readers can compare pointers.
    pub best: Arc<[Route]>,
    /// Whether `best` reflects every peer's complete table.
    pub is_warm: bool,
    is_outdated: bool,
    quiet_until: Option<Instant>,
}

impl BestPaths {
    /// Notes that the learned routes have changed.
    pub fn outdate(&mut self) {
        self.is_outdated = true;
    }

    /// Calls `choose` if a selection is due. Otherwise it returns when the next one will be.
    pub fn turn(
        &mut self,
        peers_are_warm: bool,
        now: Instant,
        choose: impl FnOnce() -> Vec<Route>,
    ) -> Option<Instant> {
        if self.is_outdated && self.quiet_until.is_none_or(|until| until <= now) {
            let best = choose();
            if *self.best != *best {
                self.best = best.into();
            }
            (self.is_outdated, self.quiet_until) = (false, Some(now + PACE));
        }
        // A reader removes stale routes once this is true, so it must wait until `best` has everything that
        // was learned.
        self.is_warm = peers_are_warm && (self.is_warm || !self.is_outdated);
        self.quiet_until.filter(|_| self.is_outdated)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_choice_is_paced_and_warmth_waits_for_it() {
        let (start, mut best_paths) = (Instant::now(), BestPaths::default());
        let mut turn = |has_news, are_warm, millis| {
            if has_news {
                best_paths.outdate();
            }
            let mut has_chosen = false;
            let due = best_paths.turn(are_warm, start + Duration::from_millis(millis), || {
                has_chosen = true;
                Vec::new()
            });
            (has_chosen, best_paths.is_warm, due)
        };
        assert_eq!(turn(true, false, 0), (true, false, None));
        assert_eq!(turn(true, true, 199), (false, false, Some(start + PACE)));
        assert_eq!(turn(false, true, 200), (true, true, None));
        assert_eq!(turn(true, true, 201), (false, true, Some(start + 2 * PACE)));
        assert_eq!(turn(false, false, 400), (true, false, None));
        assert_eq!(turn(false, true, 9000), (false, true, None));
    }
}
