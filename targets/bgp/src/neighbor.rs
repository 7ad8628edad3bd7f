//! One peer's state machines, joined to their sockets.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use tokio::net::TcpStream;

use crate::error::Error;
use crate::fsm::{Action, Event, LinkId, Peer};
use crate::local::Local;
use crate::net::{AdminDownOnDrop, BfdSender, Closing, Link};
use crate::{PeerConfig, PeerSummary, bfd};

pub struct Neighbor {
    address: IpAddr,
    pub peer: Peer,
    links: BTreeMap<LinkId, Link>,
    bfd: Option<Bfd>,
    /// Of a BFD session that was just turned off.
    admin_down: Option<AdminDownOnDrop>,
    /// The peer's last change, by both clocks.
    since: (Instant, SystemTime),
}

/// How long a new BGP session's routes wait for BFD. A peer that does not run BFD gets them after that.
const BFD_WAIT: Duration = Duration::from_secs(5);

struct Bfd {
    session: bfd::Session,
    sender: BfdSender,
    problem: Option<Error>,
}

impl Neighbor {
    pub fn new(config: &PeerConfig, own: &Arc<Local>, now: Instant) -> Self {
        let mut peer = Peer::new(config.clone(), own.clone(), fastrand::u64(..), now);
        peer.set_calendar(now, SystemTime::now());
        Self {
            address: config.address,
            peer,
            links: BTreeMap::new(),
            bfd: None,
            admin_down: None,
            since: (now, SystemTime::now()),
        }
    }

    pub fn configure(&mut self, config: &PeerConfig, own: &Arc<Local>, now: Instant) {
        let had = self.peer.config().map(|config| config.local_address);
        self.peer.configure(config.clone(), own.clone(), now);
        let wanted = self.peer.config().and_then(|config| config.bfd);
        if wanted.is_none() || had != Some(config.local_address) {
            self.admin_down = self.end_bfd();
        }
        if let Some(wanted) = wanted {
            let fresh = || Bfd {
                session: bfd::Session::new(wanted, fastrand::u64(..), now),
                sender: BfdSender::new(config.address),
                problem: None,
            };
            self.bfd.get_or_insert_with(fresh).session.configure(wanted);
        }
    }

    /// Turns BFD off. The peer is told when the result is dropped.
    pub fn end_bfd(&mut self) -> Option<AdminDownOnDrop> {
        self.bfd.take().map(|bfd| AdminDownOnDrop { sender: bfd.sender, packet: bfd.session.shut_down() })
    }

    /// Tells the peer that it is no longer wanted.
    pub fn remove(mut self, closing: &mut Vec<Closing>, now: Instant) {
        self.admin_down = self.end_bfd();
        self.peer.stop(|| Error::Removed, now);
        self.act(closing, now);
    }

    pub fn accept(&mut self, stream: TcpStream, now: Instant) {
        if let Some(link) = stream.local_addr().ok().and_then(|local| self.peer.accept(local.ip(), now)) {
            self.links.insert(link, Link::open(stream));
        }
    }

    pub fn receive_bfd(&mut self, packet: &[u8], now: Instant) {
        let failure = self.bfd.as_mut().and_then(|bfd| bfd.session.receive(packet, now));
        self.heed(failure, now);
    }

    fn heed(&mut self, failure: Option<bfd::Failure>, now: Instant) {
        if let Some(failure) = failure {
            self.peer.path_failed(failure.is_independent, now);
        }
    }

    /// Does a bounded amount of work, and has the task woken if there may be more.
    pub fn turn(
        &mut self,
        context: &mut Context,
        buffer: &mut [u8],
        closing: &mut Vec<Closing>,
        now: Instant,
    ) {
        self.peer.set_calendar(now, SystemTime::now());
        let mut is_busy = false;
        // Reading comes before the timers, so that a delay of ours is not taken for the peer's silence.
        for (id, link) in &mut self.links {
            if let Poll::Ready(event) = link.poll(context, buffer) {
                self.peer.handle(*id, event, now);
                is_busy = true;
            }
        }
        self.run_bfd(now);
        // Until BFD is up at its own interval, the peer would need seconds, or its hold time, to notice this machine's death.
        let is_unwatched = self.bfd.as_ref().is_some_and(|bfd| !bfd.session.is_confirmed());
        self.peer.hold_updates(is_unwatched && now < self.peer.changed_at() + BFD_WAIT);
        is_busy |= self.act(closing, now);
        for (id, link) in &mut self.links {
            if link.flush(context) {
                self.peer.handle(*id, Event::Drained, now);
                is_busy = true;
            }
        }
        if self.since.0 != self.peer.changed_at() {
            self.since = (self.peer.changed_at(), SystemTime::now());
        }
        if is_busy {
            context.waker().wake_by_ref();
        }
    }

    fn run_bfd(&mut self, now: Instant) {
        let Some(bfd) = &mut self.bfd else { return };
        if let Some(address) = self.peer.local_address() {
            bfd.sender.send_from(address);
        }
        let failure = bfd.session.expire(now);
        while let Some(packet) = bfd.session.transmit(now) {
            let error = bfd.sender.send(&packet).err().filter(|error| error.kind() != ErrorKind::WouldBlock);
            bfd.problem = error.map(|source| Error::BfdSend { peer: self.address, source });
        }
        self.heed(failure, now);
    }

    /// Says whether there was anything to do.
    fn act(&mut self, closing: &mut Vec<Closing>, now: Instant) -> bool {
        let (actions, admin_down) = (self.peer.poll(now), self.admin_down.take().map(Rc::new));
        for action in &actions {
            match action {
                Action::Dial(id) => {
                    self.links.extend(self.peer.config().map(|config| (*id, Link::dial(config))))
                }
                Action::Send(id, bytes) => {
                    self.links.get_mut(id).into_iter().for_each(|link| link.send(bytes))
                }
                Action::Close(id) => {
                    closing.extend(self.links.remove(id).and_then(|link| link.close(admin_down.clone(), now)))
                }
            }
        }
        !actions.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.peer.deadline().into_iter().chain(self.bfd.as_ref().and_then(|bfd| bfd.session.deadline())).min()
    }

    pub fn summary(&self) -> PeerSummary {
        PeerSummary {
            bfd: self.bfd.as_ref().map(|bfd| bfd.session.state()),
            ..self.peer.summary(self.since.1)
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.bfd.iter().flat_map(|bfd| &bfd.problem).map(Error::to_string).chain(self.peer.problems())
    }
}
