//! The connect-retry timer: when to open the next TCP connection to a peer.

use std::time::{Duration, Instant};

use super::LinkId;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// The timeout of one attempt. A new attempt gets through sooner than the kernel's SYN retries, which back
/// off.
const TIMEOUT: Duration = Duration::from_secs(4);
/// A session shorter than this counts as a failure, so that one that always breaks is not reopened five times
/// a second.
const LASTING: Duration = Duration::from_secs(10);

pub struct Dialler {
    pub next_at: Instant,
    /// The attempt in progress, and its deadline.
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

    /// Schedules the next attempt, with exponential back-off. The jitter keeps two speakers from colliding
    /// repeatedly.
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

    /// Resets the back-off. A short pause remains, for the peer to finish with a connection that was just
    /// closed.
    pub fn hurry(&mut self, now: Instant) {
        (self.failures, self.short_sessions) = (0, 0);
        self.back_off(now);
    }
}
