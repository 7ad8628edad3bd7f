//! What this controller knows of its peers, the other controllers on the same etcd, and what it tells them.
//!
//! Each controller sends its own nodes' reports straight to every peer. They never go through the store.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::channel::{Facts, Up, line};
use southd_protocol::diagnosis::Inquiry;
use southd_protocol::goal::Changed;

use super::goal::{Announcement, StoredGoal};
use super::health::BackendHealth;
use super::sessions::{Session, Sessions, Signal};
use crate::peer_certificate;

/// A peer sends a heartbeat every second, and counts as silent after this long.
const PEER_TIMEOUT: Duration = Duration::from_millis(2500);
/// How long a silent peer's agents may take to reach another controller. They first wait 8 s for their own.
const RECONNECT_TIME: Duration = Duration::from_secs(10);
/// After this long without etcd, a controller sends its agents away, to the peers that can reach it.
const ETCD_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest queue for one peer. A peer that falls further behind is dialled again, and told everything anew.
const QUEUE_BYTES: usize = 128 << 20;

/// Something that has happened to one of the sender's nodes.
#[derive(Serialize, Deserialize)]
pub enum NodeEvent {
    /// `wanted` is the last revision that changed the node's slice.
    #[serde(rename = "present")]
    Connected { wanted: u64, facts: Facts },
    #[serde(rename = "said")]
    Message(Up),
    /// The node has been told to delete these resources, so its reports on them are void.
    #[serde(rename = "forgot")]
    Deleted(Vec<ResourceRef>),
    /// Why the node's uplink addresses cannot be recorded, or `None` once they can.
    #[serde(rename = "unrecorded")]
    AddressError(Option<String>),
    #[serde(rename = "away")]
    Away { cause: String },
}

impl NodeEvent {
    /// A node's message as peers get it. Routes and meter readings reach them through the store, and so count only as
    /// a sign of life.
    pub fn of_message(message: &Up) -> Self {
        Self::Message(match message {
            Up::Egress { .. } | Up::Routes { .. } | Up::Hello { .. } | Up::Unknown => Up::KeepAlive,
            other => other.clone(),
        })
    }
}

/// One line from a controller to a peer. With no optional part, it is a heartbeat.
///
/// Each kind of content has a field of its own, so that an older controller skips the kinds that it does not know.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerMessage {
    /// The sender's revision. The receiver first catches up to it.
    pub(super) revision: u64,
    /// Whether the sender can reach etcd.
    pub(super) has_store: bool,
    #[serde(rename = "news", default, skip_serializing_if = "Option::is_none")]
    pub(super) event: Option<(ResourceRef, NodeEvent)>,
    /// A diagnostic query and its identifier, for whichever peer has the node. The answer comes back as an event.
    #[serde(rename = "inquiry", default, skip_serializing_if = "Option::is_none")]
    pub(super) query: Option<(ResourceRef, String, Inquiry)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) unstored: Option<Announcement>,
}

impl PeerMessage {
    fn heartbeat(goal: &StoredGoal) -> Self {
        let has_store = etcd_outage(goal).is_none();
        Self { revision: goal.revision(), has_store, event: None, query: None, unstored: None }
    }

    fn of_event(goal: &StoredGoal, node: &ResourceRef, event: NodeEvent) -> Self {
        Self { event: Some((node.clone(), event)), ..Self::heartbeat(goal) }
    }

    fn of_unstored<'a>(goal: &StoredGoal, references: impl Iterator<Item = &'a ResourceRef>) -> Self {
        Self { unstored: Some(goal.announcement(references)), ..Self::heartbeat(goal) }
    }
}

fn etcd_outage(goal: &StoredGoal) -> Option<Duration> {
    goal.etcd()?.out_for()
}

/// The lines that bring a new peer up to date: the unstored changes, and all that is known of each local node.
pub fn first_lines(goal: &StoredGoal, sessions: &Sessions, health: &BackendHealth) -> String {
    let mut lines = line(&PeerMessage::of_unstored(goal, goal.unstored_references()));
    for node in sessions.local_nodes() {
        let Some((wanted, facts)) = sessions.wanted(node).zip(sessions.facts(node).cloned()) else {
            continue;
        };
        let backends = health.by_host().of(node).filter(|it| !it.is_lost).and_then(|it| it.backends.clone());
        let messages =
            sessions.replay(goal, node).into_iter().chain(backends.map(|backends| Up::Health { backends }));
        let address_error = NodeEvent::AddressError(sessions.address_error(node).map(Into::into));
        let events = [NodeEvent::Connected { wanted, facts }, address_error];
        for event in events.into_iter().chain(messages.map(NodeEvent::Message)) {
            lines += &line(&PeerMessage::of_event(goal, node, event));
        }
    }
    lines
}

/// A connection from a peer, with the sessions of the nodes that it reports on.
pub struct PeerSession {
    address: String,
    sessions: HashMap<ResourceRef, Session>,
}

impl PeerSession {
    pub fn address(&self) -> &str {
        &self.address
    }

    /// A node's session through this peer, unless that has ended.
    pub(super) fn session_of(&self, node: &ResourceRef) -> Option<&Session> {
        self.sessions.get(node).filter(|session| session.signal.ended.get().is_none())
    }

    pub(super) fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.sessions.values()
    }

    pub(super) fn add(&mut self, session: Session) {
        self.sessions.insert(session.node.clone(), session);
    }

    pub(super) fn remove(&mut self, node: &ResourceRef) -> Option<Session> {
        self.sessions.remove(node)
    }
}

/// The lines that one peer has yet to be sent.
struct PeerQueue {
    lines: String,
    signal: Arc<Signal>,
}

#[derive(Default)]
pub struct Fleet {
    /// The peers that are registered in etcd, by address, with their certificates.
    members: BTreeMap<String, Vec<u8>>,
    /// The peers that are connected but not registered, because they started while etcd took no writes.
    unregistered: BTreeSet<String>,
    /// When each peer last sent a message, and whether it could then reach etcd.
    heard: HashMap<String, (Instant, bool)>,
    queues: Vec<PeerQueue>,
    /// The last time at which a node may have been connected to a peer without this controller knowing.
    uncertain_at: Option<Instant>,
}

impl Fleet {
    pub fn set_members(&mut self, members: BTreeMap<String, Vec<u8>>) {
        self.unregistered.retain(|address| !members.contains_key(address));
        self.heard.retain(|address, _| members.contains_key(address) || self.unregistered.contains(address));
        self.members = members;
    }

    pub fn unregistered(&self) -> BTreeSet<String> {
        self.unregistered.clone()
    }

    /// Begins a session with the peer that has this certificate. It is `None` if the certificate is not a peer's.
    pub fn authenticate(&self, goal: &StoredGoal, certificate: &[u8]) -> Option<PeerSession> {
        let member = self.members.iter().find(|(_, own)| *own == certificate);
        // While etcd takes writes, every peer must register there.
        let may_be_unregistered = goal.etcd().is_some_and(|etcd| etcd.is_refusing());
        let proven = || peer_certificate::address_in(goal.key(), certificate).filter(|_| may_be_unregistered);
        let address = member.map(|(address, _)| address.clone()).or_else(proven)?;
        Some(PeerSession { address, sessions: HashMap::new() })
    }

    pub(super) fn mark_heard(&mut self, peer: &PeerSession, message: &PeerMessage) {
        self.heard.insert(peer.address.clone(), (Instant::now(), message.has_store));
        if !self.members.contains_key(&peer.address) {
            self.unregistered.insert(peer.address.clone());
        }
    }

    pub(super) fn mark_gone(&mut self, peer: &PeerSession) {
        self.uncertain_at = Some(Instant::now());
        self.unregistered.remove(&peer.address);
    }

    /// Whether a peer can reach etcd, or `None` if it is silent.
    fn has_store(&self, peer: &str) -> Option<bool> {
        self.heard
            .get(peer)
            .filter(|(time, _)| time.elapsed() < PEER_TIMEOUT)
            .map(|(_, has_store)| *has_store)
    }

    /// Whether a silent node can be taken for dead. It cannot while it may be connected to a peer that is not heard,
    /// nor until it has had time to dial another controller.
    pub(super) fn trusts_silence(&self) -> bool {
        self.uncertain_at.is_none_or(|time| time.elapsed() >= RECONNECT_TIME)
    }

    /// Makes `trusts_silence` false for a while. It does nothing if there is no peer.
    pub(super) fn distrust_silence(&mut self) {
        if !self.members.is_empty() || !self.unregistered.is_empty() {
            self.uncertain_at = Some(Instant::now());
        }
    }

    /// Notes whether any peer is silent.
    pub(super) fn check_peers(&mut self) {
        if self.members.keys().chain(&self.unregistered).any(|peer| self.has_store(peer).is_none()) {
            self.distrust_silence();
        }
    }

    /// Why agents should dial another controller, if they should. If no peer reaches etcd either, they stay.
    pub fn reason_to_refuse_agents(&self, goal: &StoredGoal) -> Option<&'static str> {
        let is_out = etcd_outage(goal) > Some(ETCD_TIMEOUT);
        let heard: Vec<_> = self.members.keys().filter_map(|member| self.has_store(member)).collect();
        (is_out && !self.members.is_empty() && (heard.is_empty() || heard.contains(&true)))
            .then_some("this controller cannot reach etcd, and another may")
    }

    /// Begins to queue lines for a peer. The signal says when there are some, and names the queue for `take_queued`.
    pub fn open_queue(&mut self) -> Arc<Signal> {
        self.queues.push_mut(PeerQueue { lines: String::new(), signal: Arc::default() }).signal.clone()
    }

    pub fn take_queued(&mut self, signal: &Arc<Signal>) -> String {
        let queue = self.queues.iter_mut().find(|queue| Arc::ptr_eq(&queue.signal, signal));
        queue.map(|queue| std::mem::take(&mut queue.lines)).unwrap_or_default()
    }

    /// Queues a message for every peer. With no peer, the message is not even made.
    fn broadcast(&mut self, message: impl FnOnce() -> PeerMessage) {
        if self.queues.is_empty() {
            return;
        }
        let line = line(&message());
        self.queues.retain_mut(|queue| {
            queue.lines.push_str(&line);
            queue.signal.wake.notify_one();
            if queue.lines.len() > QUEUE_BYTES {
                queue.signal.end("it does not keep up");
            }
            queue.signal.ended.get().is_none() && Arc::strong_count(&queue.signal) > 1
        });
    }

    pub(super) fn send_heartbeat(&mut self, goal: &StoredGoal) {
        self.broadcast(|| PeerMessage::heartbeat(goal));
    }

    /// Tells the peers what has happened to a local node.
    pub(super) fn publish(
        &mut self,
        goal: &StoredGoal,
        node: &ResourceRef,
        event: impl FnOnce() -> NodeEvent,
    ) {
        self.broadcast(|| PeerMessage::of_event(goal, node, event()));
    }

    /// Tells the peers of a change that is in force and not stored.
    pub(super) fn announce(&mut self, goal: &StoredGoal, changed: &[Changed]) {
        self.broadcast(|| PeerMessage::of_unstored(goal, changed.iter().map(|it| &it.reference)));
    }

    pub(super) fn forward_query(
        &mut self,
        goal: &StoredGoal,
        node: &ResourceRef,
        id: String,
        inquiry: Inquiry,
    ) {
        self.broadcast(|| PeerMessage {
            query: Some((node.clone(), id, inquiry)),
            ..PeerMessage::heartbeat(goal)
        });
    }
}
