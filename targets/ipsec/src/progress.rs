//! The state machine of one loaded tunnel: whether it is up, and when to initiate it again. It does no I/O
//! and reads no clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use crate::sa::{Phase, Sa};
use crate::{Reason, State};

/// The milliseconds between successive attempts.
const BACK_OFF: [u64; 5] = [250, 500, 1000, 2000, 3000];
/// The milliseconds that successive attempts wait for a first answer. charon retransmits only after 4 s,
/// which is too slow for a failover.
const FIRST_ANSWER: [u64; 7] = [1000, 1000, 2000, 2000, 2000, 3000, 5000];
/// After this many unanswered attempts, the peer is reported as silent.
const UNANSWERED_IS_SILENT: usize = 3;
/// The timeout for the rest of the handshake.
const HANDSHAKE: Duration = Duration::from_secs(15);
/// How long to wait before confirming that a tunnel is down. A listing is not atomic, and can miss a child SA
/// that is moving to a rekeyed IKE SA, so a loss must be seen twice.
const CONFIRM_DOWN: Duration = Duration::from_millis(100);
/// How long to wait after terminating an SA. charon deletes it in the background, and until then would queue
/// a new attempt on it.
pub const ENDING: Duration = Duration::from_millis(50);

fn nth(milliseconds: &[u64], index: usize) -> Duration {
    Duration::from_millis(milliseconds[index.min(milliseconds.len() - 1)])
}

#[derive(Default)]
pub struct Progress {
    state: Option<State>,
    /// The last reason for failure since it was up.
    reason: Option<Reason>,
    /// When a listing first showed an established tunnel as down.
    missed: Option<Instant>,
    attempts: usize,
    unanswered: usize,
    not_before: Option<Instant>,
    /// When each half-open SA was initiated.
    openings: BTreeMap<u32, Instant>,
    /// When the last attempt was initiated, until a listing shows its SA.
    initiated: Option<Instant>,
}

/// What the driver should do for a tunnel.
#[derive(Debug, Default, PartialEq)]
pub struct Step {
    pub terminate: Vec<u32>,
    pub initiate: bool,
    /// When the next step is due.
    pub due: Option<Instant>,
}

impl Progress {
    pub fn state(&self) -> Option<&State> {
        self.state.as_ref()
    }

    /// Records a reason for failure from charon's log.
    pub fn record_failure(&mut self, reason: Reason) {
        if reason != Reason::Silent {
            self.unanswered = 0;
        }
        self.reason = Some(reason);
    }

    /// Decides the next step from the tunnel's SAs. They must have been listed after the last failure was
    /// recorded.
    pub fn step(&mut self, sas: &[Sa], now: Instant, clock: SystemTime) -> Step {
        let ages = sas.iter().filter_map(|sa| match sa.phase {
            Phase::Installed { age, child_age } if self.state.is_none() => Some(age.max(child_age)),
            Phase::Installed { child_age, .. } => Some(child_age),
            _ => None,
        });
        if let Some(age) = ages.max() {
            let since = match self.state {
                Some(State::Up { since }) => since,
                _ => clock.checked_sub(age).unwrap_or(clock),
            };
            *self = Self { state: Some(State::Up { since }), ..Self::default() };
            return Step::default();
        }
        if matches!(self.state, Some(State::Up { .. })) {
            let certain = *self.missed.get_or_insert(now) + CONFIRM_DOWN;
            if now < certain {
                return Step { due: Some(certain), ..Step::default() };
            }
        }
        let step = self.advance(sas, now);
        self.state = Some(State::Down(self.reason.clone().unwrap_or(Reason::Connecting)));
        step
    }

    fn advance(&mut self, sas: &[Sa], now: Instant) -> Step {
        let mut step = Step::default();
        let initiated = self.initiated.take().unwrap_or(now);
        self.openings.retain(|id, _| sas.iter().any(|sa| sa.id == *id));
        for sa in sas {
            let due = match sa.phase {
                Phase::Opening { is_answered } => {
                    let timeout = if is_answered { HANDSHAKE } else { nth(&FIRST_ANSWER, self.unanswered) };
                    let end = *self.openings.entry(sa.id).or_insert(initiated) + timeout;
                    if now < end {
                        end
                    } else {
                        step.terminate.push(sa.id);
                        self.give_up(is_answered);
                        now + ENDING
                    }
                }
                Phase::NoChild { is_busy: true } => now + nth(&BACK_OFF, self.attempts),
                _ => continue,
            };
            step.due = Some(step.due.map_or(due, |other| other.min(due)));
        }
        if step.due.is_some() || self.reason == Some(Reason::Idle) {
            return step;
        }
        if self.not_before.is_none_or(|time| time <= now) {
            step.initiate = true;
            self.initiated = Some(now);
            self.not_before = Some(now + nth(&BACK_OFF, self.attempts));
            self.attempts += 1;
        }
        Step { due: self.not_before, ..step }
    }

    fn give_up(&mut self, was_answered: bool) {
        self.unanswered += 1;
        (self.not_before, self.attempts) = (None, 0);
        if was_answered || self.unanswered >= UNANSWERED_IS_SILENT {
            self.reason = Some(Reason::Silent);
        } else if self.reason == Some(Reason::Idle) {
            self.reason = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);
    const UP: [Sa; 1] = [Sa { id: 1, phase: Phase::Installed { age: MINUTE, child_age: Duration::ZERO } }];

    /// Simulates a minute against a peer that is silent, or that refuses at once. Returns the times of the
    /// attempts.
    fn attempts(progress: &mut Progress, is_silent: bool) -> Vec<Duration> {
        let start = Instant::now();
        let (mut now, mut sas, mut times) = (start, Vec::new(), Vec::new());
        while now < start + MINUTE {
            let step = progress.step(&sas, now, SystemTime::now());
            sas.retain(|sa: &Sa| !step.terminate.contains(&sa.id));
            if step.initiate {
                assert!(sas.is_empty());
                times.push(now - start);
                sas.extend(
                    is_silent.then_some(Sa {
                        id: times.len() as u32,
                        phase: Phase::Opening { is_answered: false },
                    }),
                );
            }
            now = step.due.unwrap();
        }
        times
    }

    #[test]
    fn attempts_begin_quickly_and_stay_a_few_seconds_apart() {
        for (is_silent, reason) in [(true, Reason::Silent), (false, Reason::Connecting)] {
            let mut progress = Progress::default();
            let times = attempts(&mut progress, is_silent);
            assert!(times[2] < Duration::from_millis(2200) && times.len() < 30, "{times:?}");
            assert!(times.windows(2).all(|pair| pair[1] - pair[0] < Duration::from_secs(6)), "{times:?}");
            assert_eq!(progress.state(), Some(&State::Down(reason)));
        }
    }

    #[test]
    fn one_listing_that_misses_the_child_changes_nothing() {
        let (mut progress, now, clock) = (Progress::default(), Instant::now(), SystemTime::now());
        for (sas, later) in [(&UP[..], 0), (&[], 1), (&UP, 2), (&[], 3)] {
            assert!(!progress.step(sas, now + later * MINUTE, clock + later * MINUTE).initiate);
            assert_eq!(progress.state(), Some(&State::Up { since: clock - MINUTE }));
        }
        assert!(progress.step(&[], now + 4 * MINUTE, clock).initiate);
    }

    #[test]
    fn an_idle_tunnel_is_left_closed_until_an_attempt_fails() {
        let (mut progress, now, clock) = (Progress::default(), Instant::now(), SystemTime::now());
        progress.record_failure(Reason::Idle);
        assert_eq!(progress.step(&[], now, clock), Step::default());
        progress.record_failure(Reason::WrongKey);
        assert!(progress.step(&[], now, clock).initiate);
    }
}
