//! A peer's status: its state, its last error and its learned routes.

use std::time::{Instant, SystemTime};

use super::Peer;
use super::session::Session;
use crate::error::Error;
use crate::family::PerFamily;
use crate::rib::Learned;
use crate::{PeerSummary, State};

impl Peer {
    /// Records and logs `error`, unless it repeats the last one or would replace a more specific one.
    pub(super) fn report(&mut self, error: Error) {
        let is_news = self.last_error.as_ref().is_none_or(|last| {
            (last.is_vague() || !error.is_vague()) && last.to_string() != error.to_string()
        });
        if is_news {
            tracing::warn!("BGP peer {}: {error}", self.config.address);
            self.last_error = Some(error);
        }
    }

    pub fn learned(&self) -> Learned {
        Learned {
            peer: self.config.address,
            router_id: self.router_id.unwrap_or_default(),
            is_internal: self.config.asn == self.own.asn,
            rib: self.rib.clone(),
        }
    }

    /// Whether its routes may have changed since the last call.
    pub fn take_news(&mut self) -> bool {
        self.rib.take_news()
    }

    pub fn is_warm(&self) -> bool {
        self.session.as_ref().is_some_and(Session::is_warm)
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        let unsent = self.session.iter().flat_map(Session::unsent);
        unsent.map(|routes| format!("the peer {} is not told of {routes}", self.config.address))
    }

    /// Tells the statistics the wall-clock time that corresponds to `now`.
    pub fn set_calendar(&mut self, now: Instant, date: SystemTime) {
        self.recorder.calendar = (now, date);
    }

    fn state(&self) -> State {
        if self.session.is_some() {
            State::Established
        } else if self.handshakes.values().any(|handshake| handshake.theirs.is_some()) {
            State::OpenConfirm
        } else if !self.handshakes.is_empty() {
            State::OpenSent
        } else if self.dialler.attempt.is_some() {
            State::Connect
        } else if self.is_idle() {
            State::Idle
        } else {
            State::Active
        }
    }

    pub fn summary(&self, since: SystemTime) -> PeerSummary {
        let session = self.session.as_ref();
        let PerFamily([ipv4, ipv6]) = session.map(Session::reach).unwrap_or_default();
        PeerSummary {
            address: self.config.address,
            asn: self.config.asn,
            state: self.state(),
            since,
            last_error: self.last_error.as_ref().map(Error::to_string),
            ipv4,
            ipv6,
            announced: session.map_or(0, Session::announced),
            received: self.rib.fresh() + self.rib.stale(),
            graceful_restart: session.is_some_and(|session| session.restart.is_some()),
            bfd: None,
            statistics: self.recorder.statistics,
        }
    }
}
