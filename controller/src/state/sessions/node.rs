//! What the controller keeps for one node: its connection, and its last reports.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use southd_protocol::channel::{Facts, Position, Up};
use southd_protocol::counters::Counts;
use southd_protocol::dependencies::Slice;
use southd_protocol::status::{ConfigurationState, now};
use southd_protocol::tenant_state::TenantState;
use southd_protocol::{ResourceRef, limits, size};

use super::outbox::Outbox;
use super::signal::Signal;

/// A node that has connected at least once. Its facts and counters are kept while it is away.
pub(super) struct Node {
    pub facts: Facts,
    pub counters: HashMap<ResourceRef, Counts>,
    /// Why its uplink addresses could not be written into its resource.
    pub address_error: Option<String>,
    pub heard_at: Instant,
    presence: Result<Box<Connection>, Absence>,
    /// The bytes that it has reported since its reports were last measured as a whole.
    unmeasured: usize,
}

/// When and why a node's session ended.
pub struct Absence {
    pub since: Instant,
    /// The same moment, as status shows it.
    pub time: String,
    pub cause: String,
}

/// What lasts as long as one session.
pub(super) struct Connection {
    pub signal: Arc<Signal>,
    pub slice: Slice,
    /// Absent if the node is connected to another controller.
    pub outbox: Option<Outbox>,
    /// The last revision that changed its slice.
    pub wanted: u64,
    /// The last revision that it has reported as applied.
    pub applied: Option<u64>,
    pub states: HashMap<ResourceRef, ConfigurationState>,
    pub tenants: HashMap<ResourceRef, TenantState>,
}

impl Connection {
    pub fn new(signal: Arc<Signal>, slice: Slice, outbox: Option<Outbox>, wanted: u64) -> Self {
        Self { signal, slice, outbox, wanted, applied: None, states: HashMap::new(), tenants: HashMap::new() }
    }
}

impl Node {
    /// A node that has just connected. It takes over the facts and counters of its `earlier` sessions.
    pub fn new(connection: Connection, earlier: Option<Self>) -> Self {
        let (facts, mut counters, unmeasured) =
            earlier.map(|node| (node.facts, node.counters, node.unmeasured)).unwrap_or_default();
        counters.retain(|reference, _| connection.slice.since(reference).is_some());
        let presence = Ok(Box::new(connection));
        Self { facts, counters, address_error: None, heard_at: Instant::now(), presence, unmeasured }
    }

    pub fn connection(&self) -> Option<&Connection> {
        self.presence.as_deref().ok()
    }

    pub fn connection_mut(&mut self) -> Option<&mut Connection> {
        self.presence.as_deref_mut().ok()
    }

    pub fn absence(&self) -> Option<&Absence> {
        self.presence.as_ref().err()
    }

    pub fn mark_away(&mut self, cause: &str) {
        self.presence = Err(Absence { since: Instant::now(), time: now(), cause: cause.into() });
    }

    /// Whether its reports take more than the limit after `added` more bytes. If they do, its counters are dropped.
    ///
    /// Most reports replace earlier ones, so the whole is measured only after a quarter of the limit has arrived.
    pub fn exceeds_report_limit(&mut self, added: usize) -> bool {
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

    /// Drops its reports on these resources.
    pub fn forget_reports(&mut self, references: &[ResourceRef]) {
        for reference in references {
            self.counters.remove(reference);
            if let Some(connection) = self.connection_mut() {
                connection.states.remove(reference);
                connection.tenants.remove(reference);
            }
        }
    }

    /// Messages that repeat its status, its counters and its tenants' states. There are none while it is away.
    pub fn replay(&self, position: &Position) -> Vec<Up> {
        let Some(connection) = self.connection() else { return Vec::new() };
        let status = connection.applied.map(|revision| Up::Status {
            applied: Position { revision, ..position.clone() },
            states: connection.states.iter().map(|(of, state)| (of.clone(), Some(state.clone()))).collect(),
        });
        let others = [
            Up::Counters { counters: self.counters.clone().into_iter().collect() },
            Up::Tenants { virtual_gateways: connection.tenants.clone().into_iter().collect() },
        ];
        status.into_iter().chain(others).collect()
    }
}
