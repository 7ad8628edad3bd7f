//! Each node's connection: what it has yet to be sent, and what it has reported.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_protocol::channel::{Down, Facts, Handover, Up, line};
use southd_protocol::counters::Counts;
use southd_protocol::goal::Changed;
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::status::{ConfigurationState, now};
use southd_protocol::tenant_state::TenantState;
use southd_protocol::{Kind, ResourceRef};
use tokio::sync::Notify;

use super::Fabric;
use super::health::Bulletin;
use super::slice::Slice;

pub(super) struct Node {
    pub facts: Facts,
    /// The last that it sent, kept while it is away.
    pub counters: HashMap<ResourceRef, Counts>,
    /// Why its addresses could not be recorded.
    pub unrecorded: Option<String>,
    pub presence: Presence,
    heard_at: Instant,
}

pub(super) enum Presence {
    Connected(Box<Connection>),
    Away { since: Instant, time: String, cause: String },
}

pub(super) struct Connection {
    wake: Arc<Notify>,
    pub slice: Slice,
    /// Only names are queued, so a slow node costs no more than its slice.
    unsent: BTreeSet<ResourceRef>,
    needs_snapshot: bool,
    bulletin: Bulletin,
    /// At most one for each of its NICs.
    handovers: HashMap<ResourceRef, Handover>,
    /// The last revision that changed its slice, and the last that it has applied.
    pub wanted: u64,
    pub applied: Option<u64>,
    pub states: HashMap<ResourceRef, ConfigurationState>,
    pub tenants: HashMap<ResourceRef, TenantState>,
}

/// One connection of a node. A later one takes its place.
pub struct Session {
    pub node: ResourceRef,
    /// Signalled when there is something to send.
    pub wake: Arc<Notify>,
}

impl Connection {
    /// Whether the node has this resource, or is about to.
    fn has(&self, reference: &ResourceRef) -> bool {
        self.slice.since(reference).is_some() || self.unsent.contains(reference)
    }
}

impl Node {
    pub(super) fn connection(&self) -> Option<&Connection> {
        if let Presence::Connected(connection) = &self.presence { Some(connection) } else { None }
    }

    fn connection_mut(&mut self) -> Option<&mut Connection> {
        if let Presence::Connected(connection) = &mut self.presence { Some(connection) } else { None }
    }

    fn of_session(&mut self, session: &Session) -> Option<&mut Connection> {
        self.connection_mut().filter(|connection| Arc::ptr_eq(&connection.wake, &session.wake))
    }
}

impl Fabric {
    pub(super) fn is_connected(&self, node: &ResourceRef) -> bool {
        self.away_for(node).is_none()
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
        let session = Session { node: node.clone(), wake: Arc::default() };
        let before = self.nodes.remove(node);
        if let Some(older) = before.as_ref().and_then(Node::connection) {
            older.wake.notify_one();
        }
        let connection = Connection {
            wake: session.wake.clone(),
            slice: Slice::new(node, &self.goal, self.revision()),
            unsent: BTreeSet::new(),
            needs_snapshot: true,
            bulletin: Bulletin::new(),
            handovers: HashMap::new(),
            wanted: self.revision(),
            applied: None,
            states: HashMap::new(),
            tenants: HashMap::new(),
        };
        let (old_facts, mut counters) = before.map(|node| (node.facts, node.counters)).unwrap_or_default();
        counters.retain(|reference, _| connection.slice.since(reference).is_some());
        let presence = Presence::Connected(Box::new(connection));
        self.nodes.insert(
            node.clone(),
            Node { facts: old_facts, counters, unrecorded: None, presence, heard_at: Instant::now() },
        );
        self.sight(node, facts);
        session
    }

    pub fn disconnect(&mut self, session: &Session, cause: String) {
        if let Some(node) = self.nodes.get_mut(&session.node)
            && node.of_session(session).is_some()
        {
            node.presence = Presence::Away { since: Instant::now(), time: now(), cause };
        }
    }

    pub(super) fn pass_on_health(&mut self, server: &ResourceRef) {
        let connections = self.nodes.values_mut().filter_map(Node::connection_mut);
        for connection in connections.filter(|connection| connection.slice.since(server).is_some()) {
            connection.bulletin.stale.insert(server.clone());
            connection.wake.notify_one();
        }
    }

    pub(super) fn pass_on(&mut self, changed: &[Changed]) {
        changed
            .iter()
            .filter(|change| change.after.is_none())
            .for_each(|gone| self.health.forget(&gone.reference));
        for change in changed {
            let [before, after] =
                [&change.before, &change.after].map(|it| Nic::of(&it.as_ref()?.resource)?.server.clone());
            match (before, after) {
                (Some(before), Some(after)) if before != after => {
                    self.left.insert(change.reference.clone(), before)
                }
                (Some(_), Some(_)) => None,
                _ => self.left.remove(&change.reference),
            };
        }
        for connection in self.nodes.values_mut().filter_map(Node::connection_mut) {
            for reference in connection.slice.update(&self.goal, changed, self.position.revision) {
                connection.bulletin.is_all_stale |=
                    matches!(reference.kind, Kind::Servers | Kind::LoadBalancers | Kind::PublicIpAddresses);
                connection.unsent.insert(reference);
                connection.wanted = self.position.revision;
                connection.wake.notify_one();
            }
        }
    }

    /// Only the host that a NIC has just left may tell of its flows, and only once.
    fn pass_on_flows(&mut self, from: &ResourceRef, handover: Handover) -> Option<()> {
        self.left.get(&handover.nic).filter(|host| *host == from)?;
        self.left.remove(&handover.nic);
        let connection =
            self.nodes.get_mut(self.goal.get::<Nic>(&handover.nic)?.server.as_ref()?)?.connection_mut()?;
        connection.handovers.insert(handover.nic.clone(), handover);
        connection.wake.notify_one();
        Some(())
    }

    /// The lines that bring a node up to date, or `None` if a later connection has taken this one's place.
    pub fn outgoing(&mut self, session: &Session) -> Option<String> {
        let node = self.nodes.get_mut(&session.node)?;
        let (connection, mut deleted) = (node.of_session(session)?, Vec::new());
        // It comes first, so that a back end is never in a table before what is known of it.
        let health = connection.bulletin.lines(&session.node, &connection.slice, &self.goal, &self.health);
        let (mut lines, mut unsent) = (String::new(), std::mem::take(&mut connection.unsent));
        if std::mem::take(&mut connection.needs_snapshot) {
            lines += &line(&Down::Snapshot);
            unsent = connection.slice.references().cloned().collect();
        }
        for reference in unsent {
            lines += &match connection.slice.since(&reference).and(self.goal.document(&reference)) {
                Some(document) if connection.slice.withholds_secrets_of(document) => {
                    Down::redacted_put_line(document)
                }
                Some(document) => Down::put_line(document),
                None => {
                    // Only now: had it come back first, the node would see no change and report none.
                    connection.states.remove(&reference);
                    connection.tenants.remove(&reference);
                    line(&Down::Delete { resource_ref: deleted.push_mut(reference).path() })
                }
            };
        }
        let flows: String =
            connection.handovers.drain().map(|(_, handover)| line(&Down::Flows(handover))).collect();
        deleted.iter().for_each(|reference| drop(node.counters.remove(reference)));
        if !lines.is_empty() {
            lines += &line(&Down::Commit(self.position.clone()));
        }
        Some(health + &lines + &flows)
    }

    /// A node is heard only on the resources that it was sent.
    pub fn incoming(&mut self, session: &Session, message: Up) {
        let Some(node) = self.nodes.get_mut(&session.node) else { return };
        node.heard_at = Instant::now();
        let Some(connection) = node.of_session(session) else { return };
        match message {
            Up::Facts(facts) => self.sight(&session.node, facts),
            Up::Status { applied, states } => {
                connection.applied = (applied.store == self.position.store).then_some(applied.revision);
                for (reference, state) in states {
                    match state.filter(|_| connection.has(&reference)) {
                        Some(state) => connection.states.insert(reference, state),
                        None => connection.states.remove(&reference),
                    };
                }
            }
            Up::Counters { mut counters } => {
                counters.retain(|reference, _| connection.has(reference));
                node.counters.extend(counters);
            }
            Up::Health { backends } => self.take_verdicts(&session.node, backends),
            Up::Egress { meters, is_whole } => {
                self.egress.hear(&session.node, meters, is_whole, |network| connection.has(network))
            }
            Up::Flows(handover) => _ = self.pass_on_flows(&session.node, handover),
            Up::Tenants { mut virtual_gateways } => {
                virtual_gateways.retain(|reference, _| connection.has(reference));
                connection.tenants.extend(virtual_gateways);
            }
            Up::Routes { virtual_gateway, routes } => {
                self.take_routes(&session.node, virtual_gateway, routes)
            }
            Up::Hello { .. } | Up::KeepAlive | Up::Unknown => {}
        }
    }
}
