//! One peer: its connections, its session and the routes that it has announced.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dialler::Dialler;
use super::handshake::Handshake;
use super::session::Session;
use super::{Action, Event, LinkId};
use crate::PeerConfig;
use crate::config;
use crate::error::Error;
use crate::family::Family;
use crate::local::Local;
use crate::rib::AdjRibIn;
use crate::statistics::Recorder;
use crate::wire::{self, Message};

/// How long a peer that broke the prefix limit is refused.
const BAN: Duration = Duration::from_secs(30);
/// How long stale routes wait for End-of-RIB once their peer is back.
const STALE_TIME: Duration = Duration::from_secs(360);

pub struct Peer {
    pub(super) config: PeerConfig,
    pub(super) own: Arc<Local>,
    pub(super) is_valid: bool,
    pub(super) banned_until: Option<Instant>,
    pub(super) dialler: Dialler,
    /// At most one that we dialled and one that we accepted.
    pub(super) handshakes: BTreeMap<LinkId, Handshake>,
    pub(super) session: Option<Session>,
    /// For each connection, the start of a message whose end has not come.
    pub(super) unread: BTreeMap<LinkId, Vec<u8>>,
    pub(super) rib: AdjRibIn,
    /// Whether `rib` is only a sample of what the peer has announced in this session.
    pub(super) has_discarded: bool,
    pub(super) stale_until: Option<Instant>,
    /// The peer's, from the last session.
    pub(super) router_id: Option<u32>,
    pub(super) changed_at: Instant,
    pub(super) last_error: Option<Error>,
    pub(super) links_made: u64,
    pub(super) actions: Vec<Action>,
    pub(super) recorder: Recorder,
}

impl Peer {
    pub fn new(config: PeerConfig, own: Arc<Local>, seed: u64, now: Instant) -> Self {
        let last_error = config::check(&config, &own).err();
        Self {
            config,
            own,
            is_valid: last_error.is_none(),
            banned_until: None,
            dialler: Dialler::new(seed, now),
            handshakes: BTreeMap::new(),
            session: None,
            unread: BTreeMap::new(),
            rib: AdjRibIn::default(),
            has_discarded: false,
            stale_until: None,
            router_id: None,
            changed_at: now,
            last_error,
            links_made: 0,
            actions: Vec::new(),
            recorder: Recorder::new(now),
        }
    }

    pub fn configure(&mut self, config: PeerConfig, own: Arc<Local>, now: Instant) {
        let verdict = config::check(&config, &own);
        let goes_on = config::has_same_session(&self.config, &config)
            && (self.own.asn, self.own.router_id) == (own.asn, own.router_id)
            && self.is_valid == verdict.is_ok()
            // Only a new session brings back the routes that were discarded.
            && (!self.has_discarded || config.max_prefixes == PeerConfig::ANNOUNCE_ONLY);
        if !goes_on {
            self.last_error = None;
            self.stop(|| Error::Reconfigured, now);
        }
        let is_lifted = config.max_prefixes == PeerConfig::ANNOUNCE_ONLY && self.banned_until.is_some();
        if !goes_on || is_lifted || config.max_prefixes > self.config.max_prefixes {
            self.banned_until = None;
            self.dialler.hurry(now);
        }
        if config.import != self.config.import {
            self.rib.reapply(&config.import);
        }
        // If nothing else has changed, only the prefixes that came or went need a look.
        let before = (config == self.config && own.settings == self.own.settings).then(|| self.own.clone());
        (self.config, self.own, self.is_valid) = (config, own, verdict.is_ok());
        self.last_error = verdict.err().or(self.last_error.take());
        if let Some(session) = &mut self.session {
            session.want(&self.own, before.as_deref(), &self.config);
            let link = session.link;
            if let Err(error) = self.check_limit() {
                self.close(link, error, now);
            }
        }
    }

    /// Ends every connection, and forgets the peer's routes.
    pub fn stop(&mut self, why: impl Fn() -> Error, now: Instant) {
        for link in self.links() {
            self.close(link, why(), now);
        }
        self.drop_stale();
    }

    /// Makes a session keep its UPDATEs back for now, or lets it send them.
    pub fn hold_updates(&mut self, holds: bool) {
        self.session.iter_mut().for_each(|session| session.holds_updates = holds);
    }

    /// BFD went from up to down. `is_certain` if the peer's BFD would have outlived a restart of its BGP.
    pub fn path_failed(&mut self, is_certain: bool, now: Instant) {
        if let Some(session) = &self.session {
            self.close(session.link, Error::BfdDown, now);
        } else if is_certain {
            self.drop_stale();
        }
    }

    /// The peer connected to our address `local`. None if the connection is to be dropped.
    pub fn accept(&mut self, local: IpAddr, now: Instant) -> Option<LinkId> {
        // With graceful restart, a second connection may be the first sign that the peer has restarted.
        let is_taken = self.session.as_ref().is_some_and(|session| session.restart.is_none());
        if self.is_idle() || is_taken || self.config.local_address.is_some_and(|address| address != local) {
            return None;
        }
        if let Some((&older, _)) = self.handshakes.iter().find(|(_, handshake)| !handshake.is_dialled) {
            self.close(older, Error::Collision, now);
        }
        let link = self.new_link();
        self.greet(link, local, false, now);
        Some(link)
    }

    pub fn handle(&mut self, link: LinkId, event: Event, now: Instant) {
        if !self.links().contains(&link) {
            return;
        }
        match event {
            Event::Connected(local) => {
                self.dialler.finish();
                self.greet(link, local, true, now);
            }
            Event::Received(bytes) => {
                if let Err(error) = self.receive(link, bytes, now) {
                    self.close(link, error, now);
                }
            }
            Event::Drained => {
                self.session.iter_mut().filter(|session| session.link == link).for_each(Session::drained)
            }
            Event::Failed(error) => self.close(link, error, now),
        }
    }

    /// Runs the timers, and gives all that is to be done. It is due after every other call, and at `deadline`.
    pub fn poll(&mut self, now: Instant) -> Vec<Action> {
        self.banned_until.take_if(|until| *until <= now);
        if self.stale_until.is_some_and(|until| until <= now) {
            self.drop_stale();
        }
        if let Some(link) = self.dialler.overdue(now) {
            self.close(link, Error::NoAnswer, now);
        }
        while let Some((&link, _)) = self.handshakes.iter().find(|(_, handshake)| handshake.deadline <= now) {
            self.close(link, Error::Silent, now);
        }
        if let Some(session) = &mut self.session {
            let link = session.link;
            match session.poll(&mut self.recorder, now) {
                Ok(bytes) => self.actions.extend(bytes.map(|bytes| Action::Send(link, bytes))),
                Err(error) => self.close(link, error, now),
            }
        }
        if self.may_dial() && self.dialler.next_at <= now {
            let link = self.new_link();
            self.dialler.begin(link, now);
            self.actions.push(Action::Dial(link));
        }
        for action in &self.actions {
            if let Action::Send(_, bytes) = action {
                self.recorder.sent(bytes, now);
            }
        }
        std::mem::take(&mut self.actions)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = [
            self.banned_until,
            self.stale_until,
            self.dialler.attempt.map(|(_, deadline)| deadline),
            self.may_dial().then_some(self.dialler.next_at),
            self.session.as_ref().and_then(Session::deadline),
        ];
        timers.into_iter().flatten().chain(self.handshakes.values().map(|handshake| handshake.deadline)).min()
    }

    pub(super) fn is_idle(&self) -> bool {
        !self.is_valid || self.banned_until.is_some()
    }

    pub(super) fn may_dial(&self) -> bool {
        let is_dialling = self.dialler.attempt.is_some() || self.handshakes.values().any(|it| it.is_dialled);
        !(self.config.passive || self.is_idle() || self.session.is_some() || is_dialling)
    }

    pub(super) fn new_link(&mut self) -> LinkId {
        self.links_made += 1;
        LinkId(self.links_made)
    }

    pub(super) fn links(&self) -> Vec<LinkId> {
        let (session, attempt) =
            (self.session.as_ref().map(|it| it.link), self.dialler.attempt.map(|it| it.0));
        self.handshakes.keys().copied().chain(attempt).chain(session).collect()
    }

    pub(super) fn receive(&mut self, link: LinkId, bytes: &[u8], now: Instant) -> Result<(), Error> {
        let mut buffer = self.unread.remove(&link).unwrap_or_default();
        buffer.extend_from_slice(bytes);
        let mut stream = &buffer[..];
        while let Some(message) = wire::next_message(&mut stream)? {
            self.recorder.received(&message, now);
            if let Message::Notification(notice) = message {
                return Err(Error::Notified(notice));
            }
            if let Some(session) = self.session.as_mut().filter(|session| session.link == link) {
                if let Some(fault) =
                    session.receive(message, &mut self.rib, &self.config.import, &mut self.recorder, now)?
                    && self.last_error.is_none()
                {
                    self.report(fault);
                }
                self.check_limit()?;
            } else {
                self.shake(link, message, now)?;
            }
        }
        self.unread.insert(link, stream.to_vec());
        Ok(())
    }

    /// Stale routes do not count, or a peer that restarts with other prefixes could never replace them.
    pub(super) fn check_limit(&mut self) -> Result<(), Error> {
        let limit = self.config.max_prefixes;
        if limit == PeerConfig::ANNOUNCE_ONLY {
            self.has_discarded |= self.rib.truncate(PeerConfig::SAMPLE);
            return Ok(());
        }
        if self.rib.fresh() <= limit as usize {
            return Ok(());
        }
        let is_mostly_ipv6 = self.rib.fresh_in(Family::Ipv6) > self.rib.fresh_in(Family::Ipv4);
        Err(Error::PrefixLimit { limit, family: if is_mostly_ipv6 { Family::Ipv6 } else { Family::Ipv4 } })
    }

    pub(super) fn establish(&mut self, session: Session, now: Instant) {
        for other in self.links() {
            let is_superseded = self.session.as_ref().is_some_and(|old| old.link == other);
            self.close(other, if is_superseded { Error::Lost } else { Error::Collision }, now);
        }
        for family in Family::BOTH {
            if session.forwarding(family) != Some(true) {
                self.rib.drop_stale(family);
            }
        }
        tracing::info!("BGP peer {} is established", self.config.address);
        // The router ID takes part in the choice, also of the routes that stay stale.
        if self.router_id != Some(session.router_id) {
            self.rib.mark_news();
        }
        self.stale_until = (self.rib.stale() > 0).then(|| now + STALE_TIME);
        (self.router_id, self.changed_at, self.last_error) = (Some(session.router_id), now, None);
        self.recorder.statistics.established = self.recorder.date(now);
        self.session = Some(session);
    }

    pub(super) fn close(&mut self, link: LinkId, mut error: Error, now: Instant) {
        let was_dialling = self.dialler.attempt.take_if(|(attempt, _)| *attempt == link).is_some();
        if !was_dialling {
            self.actions.extend(wire::notification_for(&error).map(|bytes| Action::Send(link, bytes)));
        }
        self.actions.push(Action::Close(link));
        self.unread.remove(&link);
        if self.handshakes.remove(&link).is_some_and(|handshake| handshake.is_dialled) || was_dialling {
            self.dialler.back_off(now);
        }
        if let Some(session) = self.session.take_if(|session| session.link == link) {
            if matches!(error, Error::Closed) {
                error = Error::Lost;
            }
            self.end(&session, &error, now);
            self.report(error);
        } else if self.session.is_none() && !error.is_collision() {
            self.report(error);
        }
    }

    pub(super) fn end(&mut self, session: &Session, error: &Error, now: Instant) {
        let restart = session.restart.filter(|_| error.is_loss());
        self.has_discarded = false;
        for family in Family::BOTH {
            self.rib.make_stale(family);
            if restart.is_none() || session.forwarding(family).is_none() {
                self.rib.drop_stale(family);
            }
        }
        self.stale_until = restart.map(|restart| now + Duration::from_secs(restart.seconds.into()));
        if matches!(error, Error::PrefixLimit { .. }) {
            self.banned_until = Some(now + BAN);
        }
        self.recorder.statistics.closed = self.recorder.date(now);
        self.dialler.session_ended(now - self.changed_at, now);
        (self.changed_at, self.last_error) = (now, None);
    }

    pub(super) fn drop_stale(&mut self) {
        self.stale_until = None;
        for family in Family::BOTH {
            self.rib.drop_stale(family);
        }
    }

    /// None while it is unusable.
    pub fn config(&self) -> Option<&PeerConfig> {
        self.is_valid.then_some(&self.config)
    }

    pub fn local_address(&self) -> Option<IpAddr> {
        self.session.as_ref().map(|session| session.local).or(self.config.local_address)
    }

    /// When a session last began or ended.
    pub fn changed_at(&self) -> Instant {
        self.changed_at
    }
}
