//! When to dial.

use std::time::{Duration, Instant};

use super::LinkId;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// A new attempt is quicker than the kernel's ever rarer SYNs.
const TIMEOUT: Duration = Duration::from_secs(4);
/// A shorter session counts as a failure, so that one that always breaks is not opened five times a second.
const LASTING: Duration = Duration::from_secs(10);

pub struct Dialler {
    pub next_at: Instant,
    /// The dial that is under way, and when it is given up.
    pub attempt: Option<(LinkId, Instant)>,
    failures: u32,
    short_sessions: u32,
    random: fastrand::Rng,
}

impl Dialler {
    pub fn new(seed: u64, now: Instant) -> Self {
        Self {
            next_at: now,
            attempt: None,
            failures: 0,
            short_sessions: 0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn begin(&mut self, link: LinkId, now: Instant) {
        self.attempt = Some((link, now + TIMEOUT));
    }

    pub fn finish(&mut self) {
        self.attempt = None;
    }

    pub fn overdue(&self, now: Instant) -> Option<LinkId> {
        self.attempt.filter(|(_, deadline)| *deadline <= now).map(|(link, _)| link)
    }

    /// The jitter keeps two speakers from colliding again and again.
    pub fn back_off(&mut self, now: Instant) {
        let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(self.failures)).min(LONGEST_PAUSE);
        self.next_at = now + pause * self.random.u32(75..=100) / 100;
        self.failures = self.failures.saturating_add(1);
    }

    pub fn session_ended(&mut self, lasted: Duration, now: Instant) {
        self.short_sessions = if lasted < LASTING { self.short_sessions.saturating_add(1) } else { 0 };
        self.failures = self.short_sessions.saturating_sub(1);
        self.back_off(now);
    }

    /// Forgets past failures. The pause lets the peer finish with a connection that was just closed.
    pub fn hurry(&mut self, now: Instant) {
        (self.failures, self.short_sessions) = (0, 0);
        self.back_off(now);
    }
}
