//! Opens a session: the exchange of OPEN and KEEPALIVE, and the resolution of connection collisions.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::event::unexpected;
use super::handshake::Handshake;
use super::session::Session;
use super::{Action, LinkId, Peer};
use crate::State;
use crate::error::Error;
use crate::family::PerFamily;
use crate::wire::{self, Message, Open, Restart};

/// The timeout for both states together. Some routers wait several seconds before they send their OPEN.
const TIMEOUT: Duration = Duration::from_secs(30);

impl Peer {
    /// Starts the handshake on a new connection, by sending our OPEN.
    pub(super) fn greet(&mut self, link: LinkId, local: IpAddr, is_dialled: bool, now: Instant) {
        let seconds = |time: Duration| u16::try_from(time.as_secs()).unwrap_or(u16::MAX);
        let is_first = self.router_id.is_none();
        let restart = Restart {
            has_restarted: is_first && self.own.forwarding_preserved,
            seconds: seconds(self.config.restart_time),
            forwarding: PerFamily([Some(!is_first || self.own.forwarding_preserved); 2]),
        };
        let ours = Open {
            asn: self.own.asn,
            router_id: self.own.router_id,
            hold_seconds: seconds(self.config.hold_time),
            has_wide_asns: true,
            families: PerFamily([true; 2]),
            restart: (restart.seconds != 0).then_some(restart),
        };
        self.actions.push(Action::Send(link, ours.encode()));
        self.handshakes
            .insert(link, Handshake { is_dialled, deadline: now + TIMEOUT, local, ours, theirs: None });
    }

    /// Handles a message on a connection that is in OpenSent or OpenConfirm.
    pub(super) fn shake(&mut self, link: LinkId, message: Message, now: Instant) -> Result<(), Error> {
        let handshake = self.handshakes.get_mut(&link).ok_or(Error::Closed)?;
        match (message, &handshake.theirs) {
            (Message::Open(body), None) => {
                let theirs = Open::read(body)?;
                theirs.check(&handshake.ours, self.config.asn)?;
                // The connection that the speaker with the higher identifier opened is kept (RFC 4271, 6.8;
                // RFC 6286).
                let are_greater = (self.own.router_id, self.own.asn) > (theirs.router_id, theirs.asn);
                let would_win = handshake.is_dialled == are_greater;
                handshake.theirs = Some(theirs);
                let rival = self.handshakes.iter().find(|(other, it)| **other != link && it.theirs.is_some());
                match rival {
                    Some((&rival, _)) if would_win => self.close(rival, Error::Collision, now),
                    Some(_) => return Err(Error::Collision),
                    None => {}
                }
                self.actions.push(Action::Send(link, wire::keepalive()));
                Ok(())
            }
            (Message::Keepalive, Some(theirs)) => {
                let mut session = Session::new(link, handshake.local, &handshake.ours, theirs, now);
                session.want(&self.own, None, &self.config);
                self.handshakes.remove(&link);
                self.establish(session, now);
                Ok(())
            }
            (message, None) => Err(unexpected(&message, State::OpenSent)),
            (message, Some(_)) => Err(unexpected(&message, State::OpenConfirm)),
        }
    }
}
