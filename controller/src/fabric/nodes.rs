//! Each node's connection, to this controller or to another, and what it has reported.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use southd_protocol::channel::{Facts, Up};
use southd_protocol::counters::Counts;
use southd_protocol::status::{ConfigurationState, now};
use southd_protocol::tenant_state::TenantState;
use southd_protocol::{ResourceRef, limits, size};
use tokio::sync::Notify;

use super::Fabric;
use super::fleet::News;
use super::outbox::Outbox;
use super::slice::Slice;

pub(super) struct Node {
    pub facts: Facts,
    /// The last that it sent, kept while it is away.
    pub counters: HashMap<ResourceRef, Counts>,
    /// Why its addresses could not be recorded.
    pub unrecorded: Option<String>,
    pub presence: Presence,
    heard_at: Instant,
    /// The bytes that it has reported since all that it holds was last measured.
    unmeasured: usize,
}

pub(super) enum Presence {
    Connected(Box<Connection>),
    Away { since: Instant, time: String, cause: String },
}

pub(super) struct Connection {
    pub signal: Arc<Signal>,
    pub slice: Slice,
    /// Absent if the node is connected to another controller.
    pub outbox: Option<Outbox>,
    /// The last revision that changed its slice, and the last that it has applied.
    pub wanted: u64,
    pub applied: Option<u64>,
    pub states: HashMap<ResourceRef, ConfigurationState>,
    pub tenants: HashMap<ResourceRef, TenantState>,
}

/// From the fabric to the task of one socket.
#[derive(Default)]
pub struct Signal {
    /// There is something to send.
    pub wake: Notify,
    /// Some of that should not wait for the end of a long write.
    is_interrupted: AtomicBool,
    /// Why it is to hang up.
    pub ended: OnceLock<String>,
}

impl Signal {
    pub(super) fn interrupt(&self) {
        self.is_interrupted.store(true, Relaxed);
        self.wake.notify_one();
    }

    pub fn take_interruption(&self) -> bool {
        self.is_interrupted.swap(false, Relaxed)
    }

    pub(super) fn end(&self, cause: &str) {
        self.ended.get_or_init(|| cause.into());
        self.wake.notify_one();
    }
}

/// One connection of a node. A later one takes its place.
pub struct Session {
    pub node: ResourceRef,
    pub signal: Arc<Signal>,
}

impl Connection {
    /// A node is heard only on the resources that it has, or is about to have.
    fn censor(&self, outbox: &Outbox, message: &mut Up) {
        let has = |reference: &ResourceRef| self.slice.since(reference).is_some() || outbox.holds(reference);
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
}

impl Node {
    pub(super) fn connection(&self) -> Option<&Connection> {
        if let Presence::Connected(connection) = &self.presence { Some(connection) } else { None }
    }

    pub(super) fn connection_mut(&mut self) -> Option<&mut Connection> {
        if let Presence::Connected(connection) = &mut self.presence { Some(connection) } else { None }
    }

    pub(super) fn of_session(&mut self, session: &Session) -> Option<&mut Connection> {
        self.connection_mut().filter(|connection| Arc::ptr_eq(&connection.signal, &session.signal))
    }

    /// If it does, its counters are dropped. Most reports replace others, so all are measured only now and then.
    fn outgrows_limit(&mut self, added: usize) -> bool {
        self.unmeasured += added;
        if self.unmeasured < limits::REPORT_BYTES / 4 {
            return false;
        }
        self.unmeasured = 0;
        let held = size::bytes(&(&self.counters, self.connection().map(|it| (&it.states, &it.tenants))));
        if held > limits::REPORT_BYTES {
            self.counters = HashMap::new();
        }
        held > limits::REPORT_BYTES
    }

    /// Drops what it said of resources that it has been told are gone.
    pub(super) fn forget(&mut self, references: &[ResourceRef]) {
        for reference in references {
            self.counters.remove(reference);
            if let Some(connection) = self.connection_mut() {
                connection.states.remove(reference);
                connection.tenants.remove(reference);
            }
        }
    }
}

impl Fabric {
    pub fn is_connected(&self, node: &ResourceRef) -> bool {
        self.away_for(node).is_none()
    }

    /// Whether it is connected, and has yet to apply the last change to its slice.
    pub fn is_behind(&self, node: &ResourceRef) -> bool {
        self.nodes.get(node).and_then(Node::connection).is_some_and(|it| it.applied < Some(it.wanted))
    }

    /// Whether it is connected to this controller, which alone then stores what is learned from it.
    pub(super) fn is_local(&self, node: &ResourceRef) -> bool {
        self.nodes.get(node).and_then(Node::connection).is_some_and(|it| it.outbox.is_some())
    }

    pub(super) fn away_for(&self, node: &ResourceRef) -> Option<Duration> {
        match self.nodes.get(node).map(|node| &node.presence) {
            Some(Presence::Connected(_)) => None,
            Some(Presence::Away { since, .. }) => Some(since.elapsed()),
            None => Some(self.started.elapsed()),
        }
    }

    pub(super) fn silent_for(&self, node: &ResourceRef) -> Duration {
        self.nodes.get(node).map_or(self.started, |node| node.heard_at).elapsed()
    }

    /// What is learned from the facts is already in the first snapshot.
    pub fn connect(&mut self, node: &ResourceRef, facts: Facts) -> Session {
        self.admit(node, facts, self.revision(), Some(Outbox::new()))
    }

    pub(super) fn admit(
        &mut self,
        node: &ResourceRef,
        facts: Facts,
        wanted: u64,
        outbox: Option<Outbox>,
    ) -> Session {
        let session = Session { node: node.clone(), signal: Arc::default() };
        self.dismiss(node, &format!("another agent has connected as {node}"));
        if outbox.is_some() {
            self.tell_fleet(node, || News::Present { wanted, facts: facts.clone() });
        }
        let before = self.nodes.remove(node);
        let connection = Connection {
            signal: session.signal.clone(),
            slice: Slice::new(node, &self.goal, wanted),
            outbox,
            wanted,
            applied: None,
            states: HashMap::new(),
            tenants: HashMap::new(),
        };
        let (old_facts, mut counters, unmeasured) =
            before.map(|node| (node.facts, node.counters, node.unmeasured)).unwrap_or_default();
        counters.retain(|reference, _| connection.slice.since(reference).is_some());
        let presence = Presence::Connected(Box::new(connection));
        self.nodes.insert(
            node.clone(),
            Node {
                facts: old_facts,
                counters,
                unrecorded: None,
                presence,
                heard_at: Instant::now(),
                unmeasured,
            },
        );
        self.sight(node, facts);
        session
    }

    pub fn disconnect(&mut self, session: &Session, cause: &str) {
        if self.nodes.get_mut(&session.node).is_some_and(|node| node.of_session(session).is_some()) {
            self.dismiss(&session.node, cause);
        }
    }

    /// Ends a node's connection. Its agent dials again, and gets a fresh snapshot.
    pub(super) fn dismiss(&mut self, reference: &ResourceRef, cause: &str) {
        if self.is_local(reference) {
            self.egress.is_urgent = true;
            self.tell_fleet(reference, || News::Away { cause: cause.into() });
        }
        if let Some(node) = self.nodes.get_mut(reference)
            && let Some(connection) = node.connection()
        {
            connection.signal.end(cause);
            node.presence = Presence::Away { since: Instant::now(), time: now(), cause: cause.into() };
        }
    }

    pub(super) fn dismiss_all(&mut self, cause: &str) {
        self.fleet.lose_sight();
        for node in self.nodes.keys().cloned().collect::<Vec<_>>() {
            self.dismiss(&node, cause);
        }
    }

    pub fn incoming(&mut self, session: &Session, mut message: Up) {
        let Some(connection) = self.nodes.get_mut(&session.node).and_then(|node| node.of_session(session))
        else {
            return;
        };
        if let Some(outbox) = &connection.outbox {
            connection.censor(outbox, &mut message);
            // What it says of routes and of bytes reaches the others through the store.
            let is_stored = matches!(message, Up::Egress { .. } | Up::Routes { .. });
            let is_idle = is_stored || matches!(message, Up::Hello { .. } | Up::Unknown);
            self.tell_fleet(&session.node, || {
                News::Said(if is_idle { Up::KeepAlive } else { message.clone() })
            });
        }
        let adds = matches!(message, Up::Status { .. } | Up::Counters { .. } | Up::Tenants { .. });
        let bytes = if adds { size::bytes(&message) } else { 0 };
        self.take(&session.node, message);
        if self.nodes.get_mut(&session.node).is_some_and(|node| node.outgrows_limit(bytes)) {
            let cause = format!("its reports have more than the limit of {} MiB", limits::REPORT_BYTES >> 20);
            self.dismiss(&session.node, &cause);
        }
    }

    fn take(&mut self, from: &ResourceRef, message: Up) -> Option<()> {
        let node = self.nodes.get_mut(from)?;
        node.heard_at = Instant::now();
        let connection = node.connection_mut()?;
        match message {
            Up::Facts(facts) => self.sight(from, facts),
            Up::Status { applied, states } => {
                connection.applied = (applied.store == self.position.store).then_some(applied.revision);
                if connection.outbox.as_ref().is_some_and(Outbox::has_changes) {
                    connection.signal.wake.notify_one();
                }
                self.unprogrammed.hear(from, &states);
                for (reference, state) in states {
                    match state {
                        Some(state) => connection.states.insert(reference, state),
                        None => connection.states.remove(&reference),
                    };
                }
            }
            Up::Counters { counters } => node.counters.extend(counters),
            Up::Health { backends } => self.take_verdicts(from, backends),
            Up::Egress { meters, is_whole } => {
                let outbox = connection.outbox.as_ref()?;
                let carries =
                    |network: &_| connection.slice.since(network).is_some() || outbox.holds(network);
                self.egress.hear(from, meters, is_whole, carries)
            }
            Up::Flows(handover) => self.pass_on_flows(from, handover)?,
            Up::Tenants { virtual_gateways } => connection.tenants.extend(virtual_gateways),
            Up::Routes { virtual_gateway, routes } => self.take_routes(from, virtual_gateway, routes),
            Up::Answer { id, answer } => self.inquiries.settle(from, &id, answer),
            Up::Hello { .. } | Up::KeepAlive | Up::Unknown => {}
        }
        Some(())
    }
}
