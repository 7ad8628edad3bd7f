//! The state machine of one BFD session (RFC 5880, 6.8).

use std::time::{Duration, Instant};

use super::packet::{Intervals, Packet};
use crate::BfdConfig;
use crate::BfdState::{self, AdminDown, Down, Init, Up};

/// The minimum TX interval while a session is not up.
const SLOW: Duration = Duration::from_secs(1);

const NO_DIAGNOSTIC: u8 = 0;
const DETECTION_TIME_EXPIRED: u8 = 1;
const NEIGHBOR_SIGNALED_DOWN: u8 = 3;
const ADMINISTRATIVELY_DOWN: u8 = 7;

/// A session went from up to down, and not administratively.
#[derive(Debug, PartialEq)]
pub struct Failure {
    /// Whether the peer's BFD is independent of its control plane, and so would have survived a restart of
    /// that.
    pub is_independent: bool,
}

pub struct Session {
    config: BfdConfig,
    state: BfdState,
    diagnostic: u8,
    discriminator: u32,
    /// The intervals that we advertise. A poll sequence runs until `confirmed` equals them.
    offered: Intervals,
    confirmed: Intervals,
    /// The peer's last packet and when it came. It is cleared when the detection time expires.
    last_received: Option<(Packet, Instant)>,
    sent_at: Instant,
    /// The percentage of the interval that passes before the next packet.
    jitter: u32,
    has_news: bool,
    owes_final: bool,
    random: fastrand::Rng,
}

impl Session {
    pub fn new(config: BfdConfig, seed: u64, now: Instant) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let intervals = Intervals { send: config.interval.max(SLOW), receive: config.interval };
        Self {
            config,
            state: Down,
            diagnostic: NO_DIAGNOSTIC,
            discriminator: random.u32(1..),
            offered: intervals,
            confirmed: intervals,
            last_received: None,
            sent_at: now,
            jitter: 100,
            has_news: true,
            owes_final: false,
            random,
        }
    }

    pub fn state(&self) -> BfdState {
        self.state
    }

    /// Whether the peer has confirmed the configured interval, and so would notice a failure in the configured time.
    pub fn is_confirmed(&self) -> bool {
        self.state == Up && !self.is_polling()
    }

    pub fn configure(&mut self, config: BfdConfig) {
        self.config = config;
        self.offer();
    }

    /// Ends the session. Returns the AdminDown packet, which tells the peer that this is not a failure.
    pub fn shut_down(mut self) -> Vec<u8> {
        self.enter(AdminDown, ADMINISTRATIVELY_DOWN);
        self.packet(false)
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) -> Option<Failure> {
        let packet =
            Packet::read(bytes).filter(|packet| [0, self.discriminator].contains(&packet.receiver))?;
        self.last_received = Some((packet, now));
        self.owes_final |= packet.is_poll;
        if packet.is_final {
            self.confirmed = self.offered;
            self.offer();
        }
        let has_failed = (self.state, packet.state) == (Up, Down);
        match (self.state, packet.state) {
            (Init | Up, AdminDown) | (Up, Down) => self.enter(Down, NEIGHBOR_SIGNALED_DOWN),
            (Down, Down) => self.enter(Init, self.diagnostic),
            (Down, Init) | (Init, Init | Up) => self.enter(Up, NO_DIAGNOSTIC),
            _ => {}
        }
        has_failed.then_some(Failure { is_independent: packet.is_independent })
    }

    /// Runs the detection timer.
    pub fn expire(&mut self, now: Instant) -> Option<Failure> {
        self.detection_deadline().filter(|deadline| *deadline <= now)?;
        let ((last, _), was) = (self.last_received.take()?, self.state);
        if was != Down {
            self.enter(Down, DETECTION_TIME_EXPIRED);
        }
        (was == Up).then_some(Failure { is_independent: last.is_independent })
    }

    /// Returns a packet to send, if one is due.
    pub fn transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        if std::mem::take(&mut self.owes_final) {
            return Some(self.packet(true));
        }
        if !std::mem::take(&mut self.has_news) && self.send_deadline().is_none_or(|deadline| now < deadline) {
            return None;
        }
        self.sent_at = now;
        self.jitter = self.random.u32(75..=if self.config.multiplier == 1 { 90 } else { 100 });
        Some(self.packet(false))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.send_deadline().into_iter().chain(self.detection_deadline()).min()
    }

    fn enter(&mut self, state: BfdState, diagnostic: u8) {
        (self.state, self.diagnostic, self.has_news) = (state, diagnostic, true);
        self.offer();
    }

    /// Updates the advertised intervals. While the session is up, one change must be confirmed before the
    /// next starts.
    fn offer(&mut self) {
        let interval = self.config.interval;
        if self.state != Up {
            self.offered = Intervals { send: interval.max(SLOW), receive: interval };
            self.confirmed = self.offered;
        } else if !self.is_polling() {
            self.offered = Intervals { send: interval, receive: interval };
        }
    }

    fn is_polling(&self) -> bool {
        self.offered != self.confirmed
    }

    /// When the next packet is due. Until the peer confirms a change, we send at the faster rate and expect
    /// the slower.
    fn send_deadline(&self) -> Option<Instant> {
        let mut interval = self.offered.send.min(self.confirmed.send);
        if let Some((peer, _)) = self.last_received {
            let is_on_demand = peer.demands && (self.state, peer.state) == (Up, Up) && !self.is_polling();
            if is_on_demand || peer.intervals.receive.is_zero() {
                return None;
            }
            interval = interval.max(peer.intervals.receive);
        }
        Some(self.sent_at + interval * self.jitter / 100)
    }

    fn detection_deadline(&self) -> Option<Instant> {
        let (peer, heard_at) = self.last_received?;
        let interval = self.offered.receive.max(self.confirmed.receive).max(peer.intervals.send);
        Some(heard_at + interval * peer.multiplier.into())
    }

    fn packet(&self, is_final: bool) -> Vec<u8> {
        let packet = Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            is_poll: self.is_polling() && !is_final,
            is_final,
            is_independent: false,
            demands: false,
            multiplier: self.config.multiplier,
            sender: self.discriminator,
            receiver: self.last_received.map_or(0, |(peer, _)| peer.sender),
            intervals: self.offered,
        };
        packet.encode()
    }
}
