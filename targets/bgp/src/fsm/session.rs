//! An established session: its timers, and the routes that cross it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::event::{LinkId, unexpected};
use crate::error::Error;
use crate::family::{Family, PerFamily};
use crate::local::Local;
use crate::rib::{AdjRibIn, AdjRibOut, Export};
use crate::statistics::Recorder;
use crate::wire::{self, Encoding, Message, Open, Restart, Update};
use crate::{PeerConfig, Policy, State};

/// Nothing more is written until this much has been taken, which bounds the queue to a slow peer.
pub const BATCH: usize = 4 * wire::MAX_MESSAGE;
/// How long a peer may take nothing (RFC 9687).
const SEND_HOLD_TIME: Duration = Duration::from_secs(480);
/// How long a peer that owes no End-of-RIB must send no UPDATE for its table to count as whole.
const QUIET: Duration = Duration::from_secs(2);

pub struct Session {
    pub link: LinkId,
    pub local: IpAddr,
    pub router_id: u32,
    /// The peer's offer, if we made one too.
    pub restart: Option<Restart>,
    own_asn: u32,
    own_router_id: u32,
    encoding: Encoding,
    hold_time: Option<Duration>,
    heard_at: Instant,
    sent_at: Instant,
    /// What was last sent is still queued.
    is_blocked: bool,
    pub holds_updates: bool,
    /// For the families that were negotiated.
    ribs: PerFamily<Option<AdjRibOut>>,
    /// The families whose first table may still be arriving.
    awaited: PerFamily<bool>,
    updated_at: Instant,
}

impl Session {
    pub fn new(link: LinkId, local: IpAddr, ours: &Open, theirs: &Open, now: Instant) -> Self {
        let hold_seconds = ours.hold_seconds.min(theirs.hold_seconds);
        Self {
            link,
            local,
            router_id: theirs.router_id,
            restart: ours.restart.and(theirs.restart),
            own_asn: ours.asn,
            own_router_id: ours.router_id,
            encoding: Encoding { has_wide_asns: theirs.has_wide_asns, is_internal: ours.asn == theirs.asn },
            hold_time: (hold_seconds != 0).then(|| Duration::from_secs(hold_seconds.into())),
            heard_at: now,
            sent_at: now,
            is_blocked: false,
            holds_updates: false,
            awaited: theirs.families,
            updated_at: now,
            ribs: PerFamily(
                Family::BOTH.map(|family| theirs.families[family].then(|| AdjRibOut::new(family))),
            ),
        }
    }

    /// Sets what the peer should be told. `before` is the last `own`, if that differed only in its prefixes.
    pub fn want(&mut self, own: &Local, before: Option<&Local>, config: &PeerConfig) {
        for family in Family::BOTH {
            let mut hops = [&self.local].into_iter().chain(&config.other_next_hop).chain(&own.next_hops);
            let next_hop = hops.find(|hop| Family::of(**hop) == family).copied();
            if let Some(rib) = &mut self.ribs[family] {
                let came = own.prefixes.difference(before.map(|it| &it.prefixes)).map(|(prefix, ())| *prefix);
                let export = Export::new(own, came, &config.export, family, next_hop, self.encoding);
                match before {
                    Some(before) => {
                        rib.amend(export, before.prefixes.difference(Some(&own.prefixes)).map(|it| it.0))
                    }
                    None => rib.want(export),
                }
            }
        }
    }

    /// Gives a fault that the session survives, or fails with one that it does not.
    pub fn receive(
        &mut self,
        message: Message,
        rib: &mut AdjRibIn,
        import: &Policy,
        recorder: &mut Recorder,
        now: Instant,
    ) -> Result<Option<Error>, Error> {
        self.heard_at = now;
        match message {
            Message::Update(body) => {
                self.updated_at = now;
                return Ok(self.learn(Update::read(body, self.encoding)?, rib, import, recorder));
            }
            Message::Refresh(Some(family)) => self.ribs[family].iter_mut().for_each(AdjRibOut::refresh),
            Message::Keepalive | Message::Refresh(None) => {}
            other => return Err(unexpected(&other, State::Established)),
        }
        Ok(None)
    }

    fn learn(
        &mut self,
        update: Update,
        rib: &mut AdjRibIn,
        import: &Policy,
        recorder: &mut Recorder,
    ) -> Option<Error> {
        for prefix in update.withdrawn {
            recorder.prefixes(Family::of(prefix.addr())).withdrawals_received += 1;
            rib.remove(prefix);
        }
        for (path, prefixes) in update.announced {
            let is_loop = path.as_path.contains(self.own_asn)
                || path.originator == Some(self.own_router_id)
                || path.next_hop == self.local;
            let path = Arc::new(path);
            for prefix in prefixes {
                let family = Family::of(prefix.addr());
                recorder.prefixes(family).learned += 1;
                if is_loop || self.ribs[family].is_none() || !wire::is_unicast(&prefix) {
                    rib.remove(prefix);
                } else {
                    rib.insert(prefix, &path, import);
                }
            }
        }
        if let Some(family) = update.end_of_rib {
            rib.drop_stale(family);
            self.awaited[family] = false;
        }
        update.fault.map(Error::BadUpdate)
    }

    pub fn drained(&mut self) {
        self.is_blocked = false;
    }

    /// Runs the timers, and gives what is to be sent.
    pub fn poll(&mut self, recorder: &mut Recorder, now: Instant) -> Result<Option<Vec<u8>>, Error> {
        if let Some(hold_time) = self.hold_time.filter(|time| self.heard_at + *time <= now) {
            return Err(Error::HoldTime(hold_time.as_secs()));
        }
        if self.quiet_deadline().is_some_and(|deadline| deadline <= now) {
            self.awaited = PerFamily::default();
        }
        let is_due = self.send_deadline().is_some_and(|deadline| deadline <= now);
        if self.is_blocked {
            return if is_due { Err(Error::NotReading) } else { Ok(None) };
        }
        let mut bytes = Vec::new();
        for family in Family::BOTH {
            while !self.holds_updates
                && bytes.len() + wire::MAX_MESSAGE <= BATCH
                && let Some(rib) = &mut self.ribs[family]
                && let Some(update) = rib.next_update(self.encoding, recorder.prefixes(family))
            {
                bytes.extend(update);
            }
        }
        if bytes.is_empty() {
            if !is_due {
                return Ok(None);
            }
            bytes = wire::keepalive();
        }
        (self.sent_at, self.is_blocked) = (now, true);
        Ok(Some(bytes))
    }

    /// When a keep-alive is due, or else the end of our patience with a peer that does not read.
    fn send_deadline(&self) -> Option<Instant> {
        let wait = if self.is_blocked {
            SEND_HOLD_TIME.max(2 * self.hold_time.unwrap_or_default())
        } else {
            self.hold_time? / 3
        };
        Some(self.sent_at + wait)
    }

    fn quiet_deadline(&self) -> Option<Instant> {
        (self.restart.is_none() && !self.is_warm()).then(|| self.updated_at + QUIET)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let hold = self.hold_time.map(|time| self.heard_at + time);
        [hold, self.send_deadline(), self.quiet_deadline()].into_iter().flatten().min()
    }

    /// Whether the peer has sent its whole table.
    pub fn is_warm(&self) -> bool {
        !self.awaited.0.contains(&true)
    }

    /// The routes that cannot be sent, and why.
    pub fn unsent(&self) -> impl Iterator<Item = &String> {
        self.ribs.0.iter().flatten().flat_map(|rib| &rib.wanted().problems)
    }

    /// None if the peer's routes of `family` are not kept through a restart, else its forwarding bit.
    pub fn forwarding(&self, family: Family) -> Option<bool> {
        self.ribs[family].as_ref().and(self.restart?.forwarding[family])
    }

    pub fn reach(&self) -> PerFamily<bool> {
        PerFamily(
            self.ribs.0.each_ref().map(|rib| rib.as_ref().is_some_and(|rib| rib.wanted().has_next_hop())),
        )
    }

    pub fn announced(&self) -> usize {
        self.ribs.0.iter().flatten().map(AdjRibOut::announced).sum()
    }
}
