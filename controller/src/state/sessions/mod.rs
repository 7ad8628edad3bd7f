//! Nodes' sessions: which nodes are connected, what each has yet to be sent, and what each has reported.
//!
//! A node is local if its agent is connected to this controller. Every controller also keeps a session for each node
//! of its peers, so that any of them can answer for all.

mod node;
mod outbox;
mod sent_health;
mod signal;
#[cfg(test)]
mod slice_tests;
mod unprogrammed;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use southd_protocol::channel::{Facts, Handover, Position, Up};
use southd_protocol::counters::Counts;
use southd_protocol::dependencies::{Delta, Slice, Subscribers};
use southd_protocol::diagnosis::Inquiry;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::status::ConfigurationState;
use southd_protocol::tenant_state::TenantState;
use southd_protocol::{Kind, ResourceRef};

pub use self::node::Absence;
use self::node::{Connection, Node};
pub use self::outbox::Outgoing;
use self::outbox::{Outbox, Recipient};
pub use self::signal::{Session, Signal};
use self::unprogrammed::{Unprogrammed, is_unprogrammed};
use super::goal::StoredGoal;
use super::health::BackendHealth;

/// The node whose session carries the reports of `node`. A hosted gateway shares its host's switch, and so its session.
/// A hosted MUX has its own.
pub fn session_of<'a>(goal: &'a Goal, node: &'a ResourceRef) -> &'a ResourceRef {
    if node.kind == Kind::Gateways { goal.agent_of(node) } else { node }
}

pub struct Sessions {
    /// The nodes that have connected to any controller since this one started.
    nodes: BTreeMap<ResourceRef, Node>,
    /// An index over the slices of the connected nodes, so that a change visits only the nodes that it concerns.
    subscribers: Subscribers,
    unprogrammed: Unprogrammed,
    started: Instant,
}

/// Who is connected.
impl Sessions {
    pub(super) fn new() -> Self {
        Self {
            nodes: BTreeMap::new(),
            subscribers: Subscribers::default(),
            unprogrammed: Unprogrammed::default(),
            started: Instant::now(),
        }
    }

    fn connection(&self, node: &ResourceRef) -> Option<&Connection> {
        self.nodes.get(node)?.connection()
    }

    fn connection_mut(&mut self, node: &ResourceRef) -> Option<&mut Connection> {
        self.nodes.get_mut(node)?.connection_mut()
    }

    /// The nodes that are connected or have been.
    pub(super) fn nodes(&self) -> impl Iterator<Item = &ResourceRef> {
        self.nodes.keys()
    }

    pub(super) fn local_nodes(&self) -> impl Iterator<Item = &ResourceRef> {
        self.nodes().filter(|node| self.is_local(node))
    }

    /// Whether a node has connected at any time since this controller started.
    pub(super) fn is_known(&self, node: &ResourceRef) -> bool {
        self.nodes.contains_key(node)
    }

    /// Whether a node is connected to any controller.
    pub fn is_connected(&self, node: &ResourceRef) -> bool {
        self.connection(node).is_some()
    }

    /// Whether a node is connected to this controller. Only that controller stores what is learned from the node.
    pub(super) fn is_local(&self, node: &ResourceRef) -> bool {
        self.connection(node).is_some_and(|it| it.outbox.is_some())
    }

    /// Whether a node is connected, and has yet to apply the last change to its slice.
    pub fn is_behind(&self, node: &ResourceRef) -> bool {
        self.connection(node).is_some_and(|it| it.applied < Some(it.wanted))
    }

    /// Whether a session has neither ended nor been replaced.
    pub(super) fn is_current(&self, session: &Session) -> bool {
        self.connection(&session.node).is_some_and(|it| session.has_signal(&it.signal))
    }

    /// When and why a node's last session ended. It is `None` if the node is connected, or never was.
    pub(super) fn absence(&self, node: &ResourceRef) -> Option<&Absence> {
        self.nodes.get(node)?.absence()
    }

    /// How long a node has been disconnected. For one that has never connected, it counts from the controller's start.
    pub(super) fn away_for(&self, node: &ResourceRef) -> Option<Duration> {
        let since = self.nodes.get(node).map_or(Some(self.started), |node| Some(node.absence()?.since));
        since.map(|since| since.elapsed())
    }

    /// The time since a node's last message, or else since the controller's start.
    pub(super) fn silent_for(&self, node: &ResourceRef) -> Duration {
        self.nodes.get(node).map_or(self.started, |node| node.heard_at).elapsed()
    }

    /// Begins a session for a node that has none. `wanted` is the last revision that changed its slice.
    pub(super) fn begin(&mut self, goal: &Goal, node: &ResourceRef, wanted: u64, is_local: bool) -> Session {
        let (session, slice) = (Session::new(node), Slice::new(node, goal, wanted));
        self.subscribers.add(&slice);
        let connection =
            Connection::new(session.signal.clone(), slice, is_local.then(Outbox::default), wanted);
        let earlier = self.nodes.remove(node);
        self.nodes.insert(node.clone(), Node::new(connection, earlier));
        session
    }

    pub(super) fn end(&mut self, node: &ResourceRef, cause: &str) {
        if let Some(node) = self.nodes.get_mut(node)
            && let Some(connection) = node.connection()
        {
            self.subscribers.remove(&connection.slice);
            connection.signal.end(cause);
            node.mark_away(cause);
        }
    }
}

/// What nodes are sent.
impl Sessions {
    /// Updates the slices that a change concerns, and queues it for the local nodes among them.
    ///
    /// It gives the nodes whose queues have grown too long. The caller must end their sessions.
    pub(super) fn follow(&mut self, goal: &StoredGoal, changed: &[Changed]) -> Vec<ResourceRef> {
        if self.nodes.is_empty() {
            return Vec::new();
        }
        // A change reaches a node as a whole, so only one that is nothing but moves may overtake others.
        let moved: Option<BTreeSet<_>> =
            changed.iter().map(|change| outbox::is_move(change).then_some(&change.reference)).collect();
        let (delta, mut slow) = (Delta::of(goal, changed), Vec::new());
        for name in self.subscribers.of(&delta) {
            let Some(connection) = self.nodes.get_mut(&name).and_then(Node::connection_mut) else { continue };
            let size = connection.slice.size();
            let touched = connection.slice.update(goal, &delta, goal.revision(), &mut self.subscribers);
            if touched.is_empty() {
                continue;
            }
            connection.wanted = goal.revision();
            let Some(outbox) = &mut connection.outbox else { continue };
            slow.extend(outbox.is_overfull(size).then_some(name));
            outbox.add_changes(touched, moved.as_ref());
            connection.signal.wake.notify_one();
        }
        slow
    }

    /// Queues a host's back ends' health for the local nodes that have the host in their slices.
    pub(super) fn send_health(&mut self, goal: &Goal, host: &ResourceRef) {
        // They are among the nodes that an edit of the host would concern.
        let version = goal.document(host).cloned();
        let edit = [Changed { reference: host.clone(), before: version.clone(), after: version }];
        for node in self.subscribers.of(&Delta::of(goal, &edit)) {
            if let Some(Connection { slice, outbox: Some(outbox), signal, .. }) = self.connection_mut(&node)
                && slice.since(host).is_some()
            {
                outbox.add_health(host);
                signal.interrupt();
            }
        }
    }

    /// Queues a migrated NIC's flows for its new host, if that is local.
    pub(super) fn send_flows(&mut self, host: &ResourceRef, handover: Handover) {
        if let Some(Connection { outbox: Some(outbox), signal, .. }) = self.connection_mut(host) {
            outbox.add_flows(handover);
            signal.interrupt();
        }
    }

    /// Queues a diagnostic query for a node, if that is local.
    pub(super) fn send_query(&mut self, node: &ResourceRef, id: String, inquiry: Inquiry) {
        if let Some(Connection { outbox: Some(outbox), signal, .. }) = self.connection_mut(node) {
            outbox.add_query(id, inquiry);
            signal.wake.notify_one();
        }
    }

    fn outbox_of<'a>(&'a mut self, session: &'a Session) -> Option<(&'a mut Outbox, Recipient<'a>)> {
        let connection = self.connection_mut(&session.node).filter(|it| session.has_signal(&it.signal))?;
        let recipient =
            Recipient { node: &session.node, slice: &connection.slice, applied: connection.applied };
        Some((connection.outbox.as_mut()?, recipient))
    }

    /// Takes what a node is to be sent now. It also gives the resources that this deletes on the node.
    pub(super) fn take_outgoing(
        &mut self,
        goal: &StoredGoal,
        health: &BackendHealth,
        session: &Session,
    ) -> Option<(Vec<Outgoing>, Vec<ResourceRef>)> {
        let (outbox, recipient) = self.outbox_of(session)?;
        let (outgoing, deleted) = outbox.take(recipient, goal, health)?;
        // Not earlier: if a resource came back before its deletion was sent, the node would not report on it again.
        self.forget_reports(&session.node, &deleted);
        Some((outgoing, deleted))
    }

    pub(super) fn take_urgent_lines(
        &mut self,
        goal: &Goal,
        health: &BackendHealth,
        session: &Session,
    ) -> Option<String> {
        self.outbox_of(session).map(|(outbox, recipient)| outbox.take_urgent_lines(recipient, goal, health))
    }

    /// The latest time at which the changes that are held back for a node will be due. It is `None` if there are none.
    pub fn held_until(&self, session: &Session) -> Option<Instant> {
        let connection = self.connection(&session.node).filter(|it| session.has_signal(&it.signal))?;
        let outbox = connection.outbox.as_ref().filter(|outbox| outbox.has_changes())?;
        Some(Instant::now() + outbox.hold_time(connection.applied))
    }

    /// Whether a resource is in a node's slice, or has left it without the node having been told yet.
    pub(super) fn is_sent(&self, node: &ResourceRef, reference: &ResourceRef) -> bool {
        self.connection(node).is_some_and(|it| {
            it.slice.since(reference).is_some() || it.outbox.as_ref().is_some_and(|it| it.holds(reference))
        })
    }

    /// The last revision that changed a connected node's slice.
    pub(super) fn wanted(&self, node: &ResourceRef) -> Option<u64> {
        self.connection(node).map(|it| it.wanted)
    }
}

/// What nodes report.
impl Sessions {
    /// Removes from a message whatever it says about resources that the node is not sent.
    pub(super) fn drop_foreign_reports(&self, from: &ResourceRef, message: &mut Up) {
        let has = |reference: &ResourceRef| self.is_sent(from, reference);
        match message {
            Up::Status { states, .. } => states
                .iter_mut()
                .filter(|(reference, _)| !has(reference))
                .for_each(|(_, state)| *state = None),
            Up::Counters { counters } => counters.retain(|reference, _| has(reference)),
            Up::Tenants { virtual_gateways } => virtual_gateways.retain(|reference, _| has(reference)),
            _ => {}
        }
    }

    fn edit(&mut self, node: &ResourceRef, edit: impl FnOnce(&mut Node)) {
        if let Some(node) = self.nodes.get_mut(node) {
            edit(node);
        }
    }

    pub(super) fn mark_heard(&mut self, node: &ResourceRef) {
        self.edit(node, |node| node.heard_at = Instant::now());
    }

    pub(super) fn set_facts(&mut self, node: &ResourceRef, facts: Facts) {
        self.edit(node, |node| node.facts = facts);
    }

    pub(super) fn set_address_error(&mut self, node: &ResourceRef, cause: Option<String>) {
        self.edit(node, |node| node.address_error = cause);
    }

    pub(super) fn take_status(
        &mut self,
        goal: &StoredGoal,
        from: &ResourceRef,
        applied: &Position,
        states: BTreeMap<ResourceRef, Option<ConfigurationState>>,
    ) {
        self.unprogrammed.take_status(from, &states);
        let Some(connection) = self.connection_mut(from) else { return };
        connection.applied = (applied.store == goal.position().store).then_some(applied.revision);
        if connection.outbox.as_ref().is_some_and(Outbox::has_changes) {
            connection.signal.wake.notify_one();
        }
        for (reference, state) in states {
            match state {
                Some(state) => connection.states.insert(reference, state),
                None => connection.states.remove(&reference),
            };
        }
    }

    pub(super) fn take_counters(&mut self, from: &ResourceRef, counters: BTreeMap<ResourceRef, Counts>) {
        self.edit(from, |node| node.counters.extend(counters));
    }

    pub(super) fn take_tenants(&mut self, from: &ResourceRef, tenants: BTreeMap<ResourceRef, TenantState>) {
        if let Some(connection) = self.connection_mut(from) {
            connection.tenants.extend(tenants);
        }
    }

    /// Counts the bytes of a new report, and says whether all that is kept of the node now exceeds the limit.
    pub(super) fn exceeds_report_limit(&mut self, node: &ResourceRef, added: usize) -> bool {
        self.nodes.get_mut(node).is_some_and(|node| node.exceeds_report_limit(added))
    }

    pub(super) fn forget_reports(&mut self, node: &ResourceRef, references: &[ResourceRef]) {
        self.edit(node, |node| node.forget_reports(references));
    }

    /// Messages that repeat a connected node's status, counters and tenants' states in full.
    pub(super) fn replay(&self, goal: &StoredGoal, node: &ResourceRef) -> Vec<Up> {
        self.nodes.get(node).map(|node| node.replay(goal.position())).unwrap_or_default()
    }

    /// A node's last facts. They are kept while it is away.
    pub(super) fn facts(&self, node: &ResourceRef) -> Option<&Facts> {
        self.nodes.get(node).map(|node| &node.facts)
    }

    /// Why a node's uplink addresses could not be written into its resource.
    pub(super) fn address_error(&self, node: &ResourceRef) -> Option<&str> {
        self.nodes.get(node)?.address_error.as_deref()
    }

    pub(super) fn counters(&self, node: &ResourceRef, of: &ResourceRef) -> Option<&Counts> {
        self.nodes.get(node)?.counters.get(of)
    }

    pub(super) fn tenant_state(&self, gateway: &ResourceRef, of: &ResourceRef) -> Option<&TenantState> {
        self.connection(gateway)?.tenants.get(of)
    }

    /// The state that a connected node last reported for a resource. It may be about an older version.
    pub(super) fn last_state(&self, node: &ResourceRef, of: &ResourceRef) -> Option<&ConfigurationState> {
        self.connection(node)?.states.get(of)
    }

    /// Like `last_state`, but only if the node has applied the current version of the resource.
    pub(super) fn current_state(&self, node: &ResourceRef, of: &ResourceRef) -> Option<&ConfigurationState> {
        let connection = self.connection(node)?;
        // The node's own resource is up to date only when its whole slice is.
        let needed = if of == node { Some(connection.wanted) } else { connection.slice.since(of) };
        connection.states.get(of).filter(|_| connection.applied >= needed)
    }

    /// The connected nodes that could not program a resource, each with the state that it reported.
    pub(super) fn failures_to_program(
        &self,
        of: &ResourceRef,
    ) -> impl Iterator<Item = (&ResourceRef, &ConfigurationState)> {
        let states = self.unprogrammed.nodes(of).filter_map(|node| Some((node, self.last_state(node, of)?)));
        states.filter(|(_, state)| is_unprogrammed(state))
    }
}
