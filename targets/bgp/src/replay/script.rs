//! Simulates the network and the clock for one peer's state machine.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::messages::{IPV4, IPV6, keepalive, open, restart, wide};
use crate::error::Error;
use crate::fsm::{Action, Event, LinkId, Peer};
use crate::rib::Snapshot;
use crate::{Desired, PeerConfig, PeerSummary, Route, State};

pub const LOCAL: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2));
pub const OWN_ID: u32 = 50;

/// One peer's state machine under test. We are AS 65001, and the peer is AS 65000.
pub struct Script {
    pub peer: Peer,
    pub own: Desired,
    pub config: PeerConfig,
    pub now: Instant,
    /// The connection that was last opened or accepted.
    pub link: LinkId,
    pub is_reading: bool,
    pub dials: Vec<Instant>,
    pub closed: Vec<LinkId>,
    sent: Vec<(LinkId, Vec<u8>)>,
}

pub fn usual_open() -> Vec<u8> {
    open(65000, 30, 1, &[IPV4, IPV6, &wide(65000), &restart(0x80, 0x80)])
}

impl Script {
    /// A state machine that has started to connect.
    pub fn new(adjust: impl FnOnce(&mut Desired, &mut PeerConfig)) -> Self {
        let next_hops = vec!["fd00::2".parse().unwrap()];
        let mut own = Desired { asn: 65001, router_id: OWN_ID, next_hops, ..Desired::default() };
        let mut config = PeerConfig::new([10, 0, 0, 1].into(), 65000);
        adjust(&mut own, &mut config);
        let now = Instant::now();
        let peer = Peer::new(config.clone(), Arc::new(own.clone().into()), 1, now);
        let (dials, closed, sent) = Default::default();
        let mut script =
            Self { peer, own, config, now, link: LinkId::default(), is_reading: true, dials, closed, sent };
        script.settle();
        script
    }

    pub fn established() -> Self {
        Self::new(|_, _| {}).opened(&usual_open())
    }

    /// Takes the outgoing connection to Established, and discards the handshake's messages.
    pub fn opened(mut self, open: &[u8]) -> Self {
        self.connect();
        self.receive(open);
        self.sent.clear();
        self.receive(&keepalive());
        assert_eq!(self.summary().state, State::Established, "{:?}", self.summary());
        self
    }

    pub fn settle(&mut self) {
        loop {
            let actions = self.peer.poll(self.now);
            if actions.is_empty() {
                assert!(
                    self.peer.deadline().is_none_or(|deadline| deadline > self.now),
                    "the engine would spin"
                );
                return;
            }
            for action in actions {
                match action {
                    Action::Dial(link) => {
                        self.link = link;
                        self.dials.push(self.now);
                    }
                    Action::Close(link) => self.closed.push(link),
                    Action::Send(link, bytes) => {
                        self.sent.push((link, bytes));
                        if self.is_reading {
                            self.peer.handle(link, Event::Drained, self.now);
                        }
                    }
                }
            }
        }
    }

    pub fn event(&mut self, link: LinkId, event: Event) {
        self.peer.handle(link, event, self.now);
        self.settle();
    }

    pub fn connect(&mut self) -> LinkId {
        self.event(self.link, Event::Connected(LOCAL));
        self.link
    }

    pub fn accept(&mut self) -> Option<LinkId> {
        self.link = self.peer.accept(LOCAL, self.now)?;
        self.settle();
        Some(self.link)
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.event(self.link, Event::Received(bytes));
    }

    pub fn fail(&mut self, error: Error) {
        self.event(self.link, Event::Failed(error));
    }

    pub fn change(&mut self, adjust: impl FnOnce(&mut Desired, &mut PeerConfig)) {
        adjust(&mut self.own, &mut self.config);
        self.peer.configure(self.config.clone(), Arc::new(self.own.clone().into()), self.now);
        self.settle();
    }

    /// Advances the clock from one deadline to the next, as the engine does.
    pub fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while let Some(deadline) = self.peer.deadline().filter(|deadline| *deadline <= end) {
            self.now = deadline;
            self.settle();
        }
        self.now = end;
    }

    pub fn wait_for_dial(&mut self) {
        let before = self.dials.len();
        while self.dials.len() == before {
            self.now = self.peer.deadline().expect("a timer");
            self.settle();
        }
    }

    /// The messages sent on the current link since the last call.
    pub fn sent(&mut self) -> Vec<Vec<u8>> {
        let link = self.link;
        let stream: Vec<u8> =
            self.sent.extract_if(.., |(to, _)| *to == link).flat_map(|(_, bytes)| bytes).collect();
        let (mut rest, mut messages) = (&stream[..], Vec::new());
        while !rest.is_empty() {
            let length = u16::from_be_bytes([rest[16], rest[17]]);
            messages.push(rest.split_off(..usize::from(length)).unwrap().to_vec());
        }
        messages
    }

    /// The code and subcode with which the current link was closed.
    pub fn notification(&mut self) -> Option<(u8, u8)> {
        let last = self.sent().pop().filter(|message| message[18] == 3)?;
        assert!(self.closed.contains(&self.link) && last.len() <= 4096);
        Some((last[19], last[20]))
    }

    pub fn summary(&self) -> PeerSummary {
        self.peer.summary(SystemTime::UNIX_EPOCH)
    }

    pub fn error(&self) -> String {
        self.summary().last_error.unwrap_or_default()
    }

    pub fn routes(&self) -> Vec<Route> {
        Snapshot { own: Arc::default(), learned: vec![self.peer.learned()] }.routes()
    }

    pub fn prefixes(&self) -> Vec<String> {
        let name = |route: &Route| format!("{}{}", route.prefix, if route.is_stale { " stale" } else { "" });
        self.routes().iter().map(name).collect()
    }
}
