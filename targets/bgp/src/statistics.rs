//! Message and prefix counters for one peer, across all its sessions.

use std::time::{Instant, SystemTime};

use crate::family::Family;
use crate::wire;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Statistics {
    /// When the last session began.
    pub established: Option<SystemTime>,
    /// When a session last ended.
    pub closed: Option<SystemTime>,
    pub open: Messages,
    pub update: Messages,
    pub notification: Messages,
    pub keep_alive: Messages,
    pub route_refresh: Messages,
    pub ipv4: Prefixes,
    pub ipv6: Prefixes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Messages {
    pub sent: u64,
    pub received: u64,
    pub last_sent: Option<SystemTime>,
    pub last_received: Option<SystemTime>,
}

/// Prefix counters. A prefix counts each time that it appears in an UPDATE, whether or not import policy
/// accepts it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Prefixes {
    pub announced: u64,
    pub learned: u64,
    pub withdrawals_sent: u64,
    pub withdrawals_received: u64,
}

/// Collects a peer's statistics. It converts to wall-clock time, as the state machine has only the monotonic
/// clock.
pub struct Recorder {
    pub statistics: Statistics,
    /// The same moment on both clocks.
    pub calendar: (Instant, SystemTime),
}

impl Recorder {
    pub fn new(now: Instant) -> Self {
        Self { statistics: Statistics::default(), calendar: (now, SystemTime::UNIX_EPOCH) }
    }

    pub fn date(&self, now: Instant) -> Option<SystemTime> {
        self.calendar.1.checked_add(now.saturating_duration_since(self.calendar.0))
    }

    /// Counts sent messages. `stream` must hold only complete ones.
    pub fn sent(&mut self, mut stream: &[u8], now: Instant) {
        while let Ok(Some(message)) = wire::next_message(&mut stream) {
            let date = self.date(now);
            let messages = self.messages(&message);
            (messages.sent, messages.last_sent) = (messages.sent + 1, date);
        }
    }

    pub fn received(&mut self, message: &wire::Message, now: Instant) {
        let date = self.date(now);
        let messages = self.messages(message);
        (messages.received, messages.last_received) = (messages.received + 1, date);
    }

    pub fn prefixes(&mut self, family: Family) -> &mut Prefixes {
        match family {
            Family::Ipv4 => &mut self.statistics.ipv4,
            Family::Ipv6 => &mut self.statistics.ipv6,
        }
    }

    fn messages(&mut self, message: &wire::Message) -> &mut Messages {
        match message {
            wire::Message::Open(_) => &mut self.statistics.open,
            wire::Message::Update(_) => &mut self.statistics.update,
            wire::Message::Notification(_) => &mut self.statistics.notification,
            wire::Message::Keepalive => &mut self.statistics.keep_alive,
            wire::Message::Refresh(_) => &mut self.statistics.route_refresh,
        }
    }
}
