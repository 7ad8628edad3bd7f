//! What controllers tell each other of their nodes. It goes straight from one to the next, and never through the store.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::channel::{Facts, Position, Up, line};
use southd_protocol::diagnosis::Inquiry;

use super::nodes::Signal;
use super::unstored::Announcement;
use super::{Fabric, Session};
use crate::store::Store;

/// Each controller says something every second.
const FRESH: Duration = Duration::from_millis(2500);
/// The agents of a controller that fell silent wait 8 s for it, and then dial the next.
const REGROUPING: Duration = Duration::from_secs(10);
/// Without etcd for this long, a controller sends its agents to those that have it.
const STRANDED_AFTER: Duration = Duration::from_secs(10);
/// A controller that is further behind than this is told everything anew.
const FEED_BYTES: usize = 128 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum News {
    /// It has connected. `wanted` is the last revision that changed its slice.
    Present {
        wanted: u64,
        facts: Facts,
    },
    Said(Up),
    Forgot(Vec<ResourceRef>),
    Unrecorded(Option<String>),
    Away {
        cause: String,
    },
}

/// One line from another controller.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Bulletin {
    /// Its reader catches up to this first.
    revision: u64,
    has_store: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    news: Option<(ResourceRef, News)>,
    /// For the controller that has the node. It is apart from `news`, so that an older one skips it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    inquiry: Option<(ResourceRef, String, Inquiry)>,
    /// Changes that are in force and not stored. An older controller skips them too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    unstored: Option<Announcement>,
}

/// The lines that one other controller has yet to be sent.
struct Feed {
    lines: String,
    signal: Arc<Signal>,
}

/// One connection from another controller.
pub struct Visit {
    pub address: String,
    sessions: HashMap<ResourceRef, Session>,
}

#[derive(Default)]
pub(super) struct Fleet {
    /// The other controllers that hold a lease: their addresses and certificates.
    members: BTreeMap<String, Vec<u8>>,
    /// Those that are connected and hold no lease, as they started while etcd took no writes.
    guests: BTreeSet<String>,
    /// When each last spoke, and whether it could reach etcd.
    heard: HashMap<String, (Instant, bool)>,
    feeds: Vec<Feed>,
    /// When a node could last have been connected without this controller's knowing.
    blind_at: Option<Instant>,
}

impl Fleet {
    fn word_of(&self, member: &str) -> Option<bool> {
        self.heard.get(member).filter(|(time, _)| time.elapsed() < FRESH).map(|(_, has_store)| *has_store)
    }

    /// A node's silence means nothing while this holds.
    pub(super) fn is_blind(&self) -> bool {
        self.blind_at.is_some_and(|time| time.elapsed() < REGROUPING)
    }

    pub(super) fn lose_sight(&mut self) {
        if !self.members.is_empty() || !self.guests.is_empty() {
            self.blind_at = Some(Instant::now());
        }
    }
}

impl Fabric {
    pub fn set_members(&mut self, members: BTreeMap<String, Vec<u8>>) {
        let Fleet { guests, heard, .. } = &mut self.fleet;
        guests.retain(|address| !members.contains_key(address));
        heard.retain(|address, _| members.contains_key(address) || guests.contains(address));
        self.fleet.members = members;
    }

    pub fn guests(&self) -> BTreeSet<String> {
        self.fleet.guests.clone()
    }

    /// Begins to hear the controller that has this certificate, if one has.
    pub fn visit_by(&self, certificate: &[u8]) -> Option<Visit> {
        let member = self.fleet.members.iter().find(|(_, own)| *own == certificate);
        // While etcd takes writes, only what is in it counts.
        let takes_guests = matches!(&self.store, Store::Etcd(log) if log.etcd.is_refusing());
        let guest = || crate::fleet::address_in(&self.key, certificate).filter(|_| takes_guests);
        let address = member.map(|(address, _)| address.clone()).or_else(guest)?;
        Some(Visit { address, sessions: HashMap::new() })
    }

    pub fn store_out_for(&mut self) -> Option<Duration> {
        self.store.log()?.etcd.out_for()
    }

    /// Why agents are better off with another controller, if they are. When all lack etcd, none is better.
    pub fn stranding(&mut self) -> Option<&'static str> {
        let (is_out, fleet) = (self.store_out_for() > Some(STRANDED_AFTER), &self.fleet);
        let words: Vec<_> = fleet.members.keys().filter_map(|member| fleet.word_of(member)).collect();
        (is_out && !fleet.members.is_empty() && (words.is_empty() || words.contains(&true)))
            .then_some("this controller cannot reach etcd, and another may")
    }

    pub(super) fn tend_fleet(&mut self) {
        if self
            .fleet
            .members
            .keys()
            .chain(&self.fleet.guests)
            .any(|member| self.fleet.word_of(member).is_none())
        {
            self.fleet.lose_sight();
        }
        if let Some(cause) = self.stranding() {
            let own: Vec<_> = self.nodes.keys().filter(|node| self.is_local(node)).cloned().collect();
            own.iter().for_each(|node| self.dismiss(node, cause));
        }
        let line = self.bulletin(None);
        self.feed(&line);
    }

    fn bulletin(&mut self, news: Option<(ResourceRef, News)>) -> String {
        line(&Bulletin { news, ..self.blank_bulletin() })
    }

    fn blank_bulletin(&mut self) -> Bulletin {
        Bulletin {
            revision: self.revision(),
            has_store: self.store_out_for().is_none(),
            news: None,
            inquiry: None,
            unstored: None,
        }
    }

    fn unstored_bulletin(&mut self, unstored: Announcement) -> String {
        line(&Bulletin { unstored: Some(unstored), ..self.blank_bulletin() })
    }

    pub(super) fn tell_fleet_of_unstored(&mut self, references: &[ResourceRef]) {
        if !self.fleet.feeds.is_empty() {
            let line = self.unstored_bulletin(self.announcement(references));
            self.feed(&line);
        }
    }

    pub(super) fn ask_by_fleet(&mut self, node: &ResourceRef, id: String, inquiry: Inquiry) {
        let line = line(&Bulletin { inquiry: Some((node.clone(), id, inquiry)), ..self.blank_bulletin() });
        self.feed(&line);
    }

    fn feed(&mut self, line: &str) {
        self.fleet.feeds.retain_mut(|feed| {
            feed.lines.push_str(line);
            feed.signal.wake.notify_one();
            if feed.lines.len() > FEED_BYTES {
                feed.signal.end("it does not keep up");
            }
            feed.signal.ended.get().is_none() && Arc::strong_count(&feed.signal) > 1
        });
    }

    pub(super) fn tell_fleet(&mut self, node: &ResourceRef, news: impl FnOnce() -> News) {
        if !self.fleet.feeds.is_empty() {
            let line = self.bulletin(Some((node.clone(), news())));
            self.feed(&line);
        }
    }

    /// All that is known of one of this controller's own nodes.
    fn introduce(&self, name: &ResourceRef) -> Option<Vec<News>> {
        let node = self.nodes.get(name)?;
        let connection = node.connection().filter(|connection| connection.outbox.is_some())?;
        let status = connection.applied.map(|revision| Up::Status {
            applied: Position { revision, ..self.position.clone() },
            states: connection.states.iter().map(|(of, state)| (of.clone(), Some(state.clone()))).collect(),
        });
        let health = self.health.of(name).filter(|it| !it.is_lost).and_then(|it| it.backends.clone());
        let said = (status.into_iter().chain(health.map(|backends| Up::Health { backends }))).chain([
            Up::Counters { counters: node.counters.clone().into_iter().collect() },
            Up::Tenants { virtual_gateways: connection.tenants.clone().into_iter().collect() },
        ]);
        let present = News::Present { wanted: connection.wanted, facts: node.facts.clone() };
        Some(
            [present, News::Unrecorded(node.unrecorded.clone())]
                .into_iter()
                .chain(said.map(News::Said))
                .collect(),
        )
    }

    /// Begins to tell another controller of this one's nodes. Gives the first lines, and what `fed` takes for the rest.
    pub fn open_feed(&mut self) -> (String, Arc<Signal>) {
        let unstored = self.announcement(self.unstored.references());
        let (mut lines, signal) = (self.unstored_bulletin(unstored), Arc::<Signal>::default());
        for node in self.nodes.keys().cloned().collect::<Vec<_>>() {
            for news in self.introduce(&node).into_iter().flatten() {
                lines += &self.bulletin(Some((node.clone(), news)));
            }
        }
        self.fleet.feeds.push(Feed { lines: String::new(), signal: signal.clone() });
        (lines, signal)
    }

    pub fn fed(&mut self, signal: &Arc<Signal>) -> String {
        let feed = self.fleet.feeds.iter_mut().find(|feed| Arc::ptr_eq(&feed.signal, signal));
        feed.map(|feed| std::mem::take(&mut feed.lines)).unwrap_or_default()
    }

    /// Fails if the two disagree on who is connected. The other then dials again, and tells everything anew.
    pub fn hear(&mut self, visit: &mut Visit, bulletin: Bulletin) -> Result<(), String> {
        self.fleet.heard.insert(visit.address.clone(), (Instant::now(), bulletin.has_store));
        if let Some((node, id, inquiry)) = bulletin.inquiry {
            self.pass_on_inquiry(&node, id, inquiry);
        }
        if !self.fleet.members.contains_key(&visit.address) {
            self.fleet.guests.insert(visit.address.clone());
        }
        if bulletin.revision > self.revision() && (bulletin.news.is_some() || bulletin.unstored.is_some()) {
            // The follower says why this fails.
            let _ = self.catch_up();
        }
        bulletin.unstored.into_iter().for_each(|unstored| self.adopt(unstored));
        let Some((node, news)) = bulletin.news else { return Ok(()) };
        let session = visit.sessions.get(&node).filter(|session| session.signal.ended.get().is_none());
        match (news, session) {
            (News::Present { wanted, facts }, _) => {
                visit.sessions.insert(node.clone(), self.admit(&node, facts, wanted, None));
            }
            (News::Away { cause }, _) => {
                visit.sessions.remove(&node).inspect(|session| self.disconnect(session, &cause));
            }
            (_, None) if self.is_connected(&node) => {}
            (_, None) => return Err(format!("it speaks for {node}, which is taken to be away")),
            (News::Said(message), Some(session)) => self.incoming(session, message),
            (News::Forgot(gone), Some(_)) => drop(self.nodes.entry(node).and_modify(|it| it.forget(&gone))),
            (News::Unrecorded(why), Some(_)) => {
                drop(self.nodes.entry(node).and_modify(|it| it.unrecorded = why))
            }
        }
        Ok(())
    }

    pub fn end_visit(&mut self, visit: Visit) {
        self.fleet.blind_at = Some(Instant::now());
        self.fleet.guests.remove(&visit.address);
        let cause = format!("its controller, {}, is not heard", visit.address);
        visit.sessions.values().for_each(|session| self.disconnect(session, &cause));
    }
}
