//! The controller's state. It has no sockets: the listeners call it under one lock.
//!
//! Each part owns its data, and is given the other parts that it reads. `ControllerState` holds the parts, and runs
//! the steps of any work that changes more than one of them.

mod backup;
mod completion;
mod fleet;
mod goal;
mod health;
mod metering;
#[cfg(test)]
mod mutation;
mod operations;
mod peerings;
mod placement;
mod queries;
mod sessions;
mod site_routes;
mod snat_demand;
mod status;

use std::collections::BTreeSet;
use std::sync::Arc;

use southd_protocol::channel::{Facts, Handover, Position, Up};
use southd_protocol::diagnosis::{Answer, Inquiry};
use southd_protocol::goal::Changed;
use southd_protocol::health::Verdict;
use southd_protocol::metering::Egress;
use southd_protocol::resources::{Gateway, Typed};
use southd_protocol::tenant_state::LearnedRoutes;
use southd_protocol::text::counted;
use southd_protocol::{Document, Kind, ResourceRef, SubnetRef, limits, size};
use tokio::sync::oneshot;

pub use self::backup::{Snapshot, check_backup};
use self::completion::Basis;
pub use self::completion::{Change, Completion, is_same_version, skip_unchanged_nics};
use self::fleet::{Fleet, NodeEvent};
pub use self::fleet::{PeerMessage, PeerSession};
use self::goal::{Announcement, Put, Staged, StoredGoal};
pub use self::goal::{ChangeError, Etags, StoreStatus};
use self::health::BackendHealth;
use self::metering::Metering;
pub use self::operations::Operation;
use self::operations::Operations;
use self::placement::{GatewayPlacement, NicPlacement};
use self::queries::PendingQueries;
use self::sessions::Sessions;
pub use self::sessions::{Outgoing, Session};
use self::site_routes::SiteRoutes;
use self::snat_demand::SnatDemand;
pub use self::status::{Observation, StatusReader, of_frontend, state_of, tenant_state, vips_of};
use crate::Error;
use crate::store::{Batch, Key, Row, Store, Table, new_identity};

pub struct ControllerState {
    pub goal: StoredGoal,
    pub operations: Operations,
    pub metering: Metering,
    pub sessions: Sessions,
    pub fleet: Fleet,
    nics: NicPlacement,
    gateways: GatewayPlacement,
    health: BackendHealth,
    site_routes: SiteRoutes,
    snat_demand: SnatDemand,
    queries: PendingQueries,
}

impl ControllerState {
    /// An empty state. The caller then loads the store's contents with `absorb` or `catch_up`.
    pub fn new(store: Store, key: Key) -> Self {
        Self {
            goal: StoredGoal::new(store, key),
            operations: Operations::default(),
            metering: Metering::default(),
            sessions: Sessions::new(),
            fleet: Fleet::default(),
            nics: NicPlacement::default(),
            gateways: GatewayPlacement::new(),
            health: BackendHealth::default(),
            site_routes: SiteRoutes::default(),
            snat_demand: SnatDemand::default(),
            queries: PendingQueries::default(),
        }
    }

    pub fn status(&self) -> StatusReader<'_> {
        StatusReader::new(&self.goal, &self.sessions, &self.health, &self.metering, &self.nics)
    }

    /// Runs once a second. It handles timeouts, and tries again the work that has failed.
    pub fn tick(&mut self) {
        self.check_fleet();
        self.retry_store();
        self.queries.drop_abandoned();
        self.learn_pending();
        self.mark_lost_hosts();
        self.check_gateways();
        self.grant_port_blocks();
        for (gateway, tenant, routes) in self.site_routes.take_retries() {
            // A gateway that has gone to another controller has reported newer routes there.
            if self.sessions.is_local(&gateway) {
                self.record_routes(&gateway, tenant, routes);
            }
        }
        self.flush(self.goal.etcd().is_none() || self.metering.is_due());
    }
}

/// Changing the goal.
impl ControllerState {
    /// What the completion of a resource depends on, so that it can be completed without the lock.
    pub fn basis_of(&self, new: &Document, was_read: bool) -> Basis {
        Basis::of(&self.goal, &self.nics, new, was_read)
    }

    /// Whether a resource is a NIC whose VM may be running.
    pub fn may_be_running(&self, document: &Document) -> bool {
        self.nics.may_be_running(&self.goal, &self.sessions, document)
    }

    /// Makes an operator's change. It is checked, stored and sent to the nodes as a whole, or not at all.
    pub fn change(&mut self, change: &Change<'_>) -> Result<Vec<Changed>, ChangeError> {
        let put = change.complete(&self.goal, &self.nics).map_err(ChangeError::Invalid)?;
        change.refuse_generated(&self.goal).map_err(|problem| ChangeError::Invalid(vec![problem]))?;
        let changed = self.commit(put, Some(change))?;
        if !change.is_dry_run {
            self.learn(changed.iter().map(|change| change.reference.clone()).collect());
        }
        Ok(changed)
    }

    /// Makes a change. With no operator's `request` it is the controller's own, and takes effect even if the store is down.
    fn commit(&mut self, put: Vec<Put>, request: Option<&Change<'_>>) -> Result<Vec<Changed>, ChangeError> {
        let staged = self.goal.stage(put, request.map_or(&[], |it| it.delete))?;
        if staged.changed().is_empty() || request.is_some_and(|it| it.is_dry_run) {
            return Ok(self.goal.unstage(staged));
        }
        // If the store is known to be down, a move does not wait for another attempt. The next tick makes one.
        let is_own = request.is_none();
        let fault = (is_own && self.goal.has_unstored()).then(|| self.goal.store_status().error());
        match fault.flatten().map_or_else(|| self.store_change(&staged, request), Err) {
            Ok(()) => {}
            Err(error) if is_own && error.is_store_fault() => {
                self.goal.keep_unstored(&staged);
                self.fleet.announce(&self.goal, staged.changed());
            }
            Err(error) => {
                self.goal.unstage(staged);
                return Err(ChangeError::Store(error));
            }
        }
        self.distribute(staged.changed());
        Ok(staged.into_changed())
    }

    /// Tells every other part of a change that the goal already has. All changes of the goal come through here.
    fn distribute(&mut self, changed: &[Changed]) {
        self.health.follow(changed);
        self.nics.follow(changed);
        self.gateways.follow(changed);
        self.snat_demand.follow(changed);
        for node in self.sessions.follow(&self.goal, changed) {
            self.end_session(&node, "it is so far behind that it needs a fresh snapshot");
        }
        // A host may already have the gateway's tenants, but without their secrets.
        for change in changed.iter().filter(|change| change.reference.kind == Kind::Gateways) {
            let [before, after] = [&change.before, &change.after]
                .map(|version| Gateway::of(&version.as_ref()?.resource)?.server.as_ref());
            if let Some(server) = after.filter(|_| change.before.is_some() && before != after) {
                self.end_session(server, "it has become a gateway, and needs a fresh snapshot");
            }
        }
    }
}

/// Writing to the store, and reading from it.
impl ControllerState {
    fn store_change(&mut self, staged: &Staged, request: Option<&Change<'_>>) -> Result<(), Error> {
        let rows =
            metering::totals_to_delete(&self.goal, staged.changed()).chain(self.operations.unsaved_rows());
        let rows = rows.collect();
        let stored = self.goal.store_change(staged, request.and_then(|it| it.child), rows)?;
        self.operations.mark_saved();
        self.load_rows(&stored)
    }

    /// Stores rows that are not resources, together with the operations that wait to be saved.
    fn store_rows(&mut self, mut rows: Vec<Row>) -> Result<(), Error> {
        rows.extend(self.operations.unsaved_rows());
        if rows.is_empty() {
            return Ok(());
        }
        let stored = self.goal.store_rows(rows)?;
        self.operations.mark_saved();
        self.load_rows(&stored)
    }

    /// Hands stored rows to the parts that keep a copy of their tables.
    fn load_rows(&mut self, rows: &[Row]) -> Result<(), Error> {
        rows.iter().try_for_each(|row| match row.table {
            Table::Resources => Ok(()),
            Table::Egress => self.metering.load(row),
            Table::Operations => self.operations.load(row),
        })
    }

    pub fn save_operations(&mut self) -> Result<(), Error> {
        self.store_rows(Vec::new())
    }

    fn save_totals(&mut self, rows: Vec<Row>) -> Result<(), Error> {
        self.store_rows(rows).map(|()| self.metering.mark_saved())
    }

    /// Stores what is not written at once: the operations that wait and, if `with_totals`, the hosts' meter readings.
    pub fn flush(&mut self, with_totals: bool) {
        let saved = match with_totals {
            true => self.save_totals(self.metering.unsaved_rows(&self.goal)),
            false => self.save_operations(),
        };
        saved.unwrap_or_else(|error| error.log("cannot store totals"));
        self.goal.release_write_lock();
    }

    /// Sets a subnet's egress totals to zero. Gives the totals that it had, or `None` if there is no such subnet.
    pub fn reset_egress(&mut self, subnet: &SubnetRef) -> Result<Option<Egress>, Error> {
        let Some((rows, before)) = self.metering.reset_rows(&self.goal, subnet) else { return Ok(None) };
        self.save_totals(rows).map(|()| Some(before))
    }

    /// Stores the unstored changes if it can, and finds out whether a store that has failed works again.
    pub fn retry_store(&mut self) {
        let (status, needs_probe) = (self.goal.store_status(), self.goal.store().needs_probe());
        let written = if needs_probe && self.goal.store().awaits_rewrite() {
            self.rewrite(false)
        } else if status.unstored > 0 && (needs_probe || status.cause.is_none()) {
            let stored = self.store_change(&Staged::default(), None);
            stored.inspect(|()| {
                tracing::info!("stored the changes to {}", counted(status.unstored, "resource"))
            })
        } else if needs_probe {
            self.goal.store_rows(Vec::new()).map(drop)
        } else {
            Ok(())
        };
        written.unwrap_or_else(|error| error.log("cannot write to the store"));
        self.goal.log_store_fault();
    }

    /// Takes in a batch that is already stored: one that was read at the start, or that another controller wrote.
    ///
    /// If one resource cannot be read, the whole batch is refused. Nodes would take a missing resource for deleted.
    pub fn absorb(&mut self, Batch { position, is_whole, rows }: Batch) -> Result<(), Error> {
        let (resources, others): (Vec<_>, Vec<_>) =
            rows.into_iter().partition(|row| row.table == Table::Resources);
        let records = self.goal.read_records(resources)?;
        if is_whole {
            self.metering.keep_only(&others);
            self.operations.clear();
        }
        self.load_rows(&others)?;
        let changed = self.goal.absorb(records, position, is_whole);
        if is_whole {
            // Neither this controller nor the others know what each node has missed, so all get a fresh snapshot.
            self.fleet.distrust_silence();
            for node in Vec::from_iter(self.sessions.nodes().cloned()) {
                self.end_session(&node, "the controller has read its store anew");
            }
        }
        self.distribute(&changed);
        if self.sessions.nodes().next().is_some() {
            self.nics.retry_later(changed.into_iter().map(|change| change.reference));
        }
        Ok(())
    }

    /// Takes in what other controllers have written to etcd.
    pub fn catch_up(&mut self) -> Result<(), Error> {
        for batch in self.goal.read_new_batches()? {
            if batch.is_whole && !self.goal.position().store.is_empty() {
                tracing::info!("reading the store anew, at revision {}", batch.position.revision);
            }
            tokio::task::block_in_place(|| self.absorb(batch)).inspect_err(|_| self.goal.rewind_log())?;
        }
        Ok(())
    }

    /// Catches up if `head`, the latest batch in etcd, is not the last that this controller has read.
    pub fn follow_log(&mut self, head: &[u8]) -> Result<(), Error> {
        if self.goal.is_behind(head) {
            self.catch_up()?;
            self.learn_pending();
            self.goal.release_write_lock();
        }
        Ok(())
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot::of(&self.goal, &self.metering)
    }

    /// Writes the whole store again, in the current format. With `is_new` the store also gets a new identity.
    pub fn rewrite(&mut self, is_new: bool) -> Result<(), Error> {
        let batch = self.snapshot().into_batch(self.goal.key())?;
        let position = if is_new { new_identity(self.goal.revision()) } else { batch.position };
        self.replace_store(position, batch.rows)
    }

    /// Replaces everything by a backup, which must have passed `check_backup`.
    pub fn restore(&mut self, backup: &Batch) -> Result<(), Error> {
        // No later change may give a resource the revision that it has in the backup.
        let position = new_identity(self.goal.revision().max(backup.position.revision).saturating_add(1));
        self.replace_store(position, backup.rows.clone())
    }

    fn replace_store(&mut self, position: Position, mut rows: Vec<Row>) -> Result<(), Error> {
        rows.extend(self.operations.rows());
        let batch = Batch { position, is_whole: true, rows };
        self.goal.store_whole(&batch)?;
        self.operations.mark_saved();
        self.absorb(batch)
    }
}

/// Nodes' sessions and messages.
impl ControllerState {
    /// Begins a session with an agent. What is learned from its facts is already in its first snapshot.
    pub fn connect(&mut self, node: &ResourceRef, facts: Facts) -> Session {
        self.begin_session(node, facts, self.goal.revision(), true)
    }

    /// `wanted` is the last revision that changed the node's slice. A node that is not local is another controller's.
    fn begin_session(&mut self, node: &ResourceRef, facts: Facts, wanted: u64, is_local: bool) -> Session {
        self.end_session(node, &format!("another agent has connected as {node}"));
        if is_local {
            self.fleet.publish(&self.goal, node, || NodeEvent::Connected { wanted, facts: facts.clone() });
        }
        let session = self.sessions.begin(&self.goal, node, wanted, is_local);
        self.take_facts(node, facts);
        session
    }

    /// Ends a session, unless a later one has already replaced it.
    pub fn disconnect(&mut self, session: &Session, cause: &str) {
        if self.sessions.is_current(session) {
            self.end_session(&session.node, cause);
        }
    }

    /// Ends a node's session, if it has one. Its agent dials again, and gets a fresh snapshot.
    fn end_session(&mut self, node: &ResourceRef, cause: &str) {
        if self.sessions.is_local(node) {
            self.metering.save_soon();
            self.fleet.publish(&self.goal, node, || NodeEvent::Away { cause: cause.into() });
        }
        self.sessions.end(node, cause);
        self.health.watch(node);
    }

    /// Hands a node's message to the part that it concerns.
    pub fn incoming(&mut self, session: &Session, mut message: Up) {
        let (from, is_local) = (&session.node, self.sessions.is_local(&session.node));
        if !self.sessions.is_current(session) {
            return;
        }
        if is_local {
            self.sessions.drop_foreign_reports(from, &mut message);
            self.fleet.publish(&self.goal, from, || NodeEvent::of_message(&message));
        }
        let is_kept = matches!(message, Up::Status { .. } | Up::Counters { .. } | Up::Tenants { .. });
        let kept_bytes = if is_kept { size::bytes(&message) } else { 0 };
        self.sessions.mark_heard(from);
        match message {
            Up::Facts(facts) => self.take_facts(from, facts),
            Up::Status { applied, states } => self.sessions.take_status(&self.goal, from, &applied, states),
            Up::Counters { counters } => {
                if is_local {
                    self.snat_demand.note(&self.goal, from, &counters);
                }
                self.sessions.take_counters(from, counters)
            }
            Up::Tenants { virtual_gateways } => self.sessions.take_tenants(from, virtual_gateways),
            Up::Health { backends } => self.take_health(from, backends),
            Up::Egress { meters, is_whole } if is_local => {
                self.metering.take_readings(from, meters, is_whole, |it| self.sessions.is_sent(from, it))
            }
            Up::Flows(handover) => self.take_flows(from, handover),
            Up::Routes { virtual_gateway, routes } => self.record_routes(from, virtual_gateway, routes),
            Up::Answer { id, answer } => self.queries.take_answer(from, &id, answer),
            Up::Egress { .. } | Up::Hello { .. } | Up::KeepAlive | Up::Unknown => {}
        }
        if self.sessions.exceeds_report_limit(from, kept_bytes) {
            let cause = format!("its reports have more than the limit of {} MiB", limits::REPORT_BYTES >> 20);
            self.end_session(from, &cause);
        }
    }

    /// Takes what a node is to be sent now. It is `None` once the session has ended.
    pub fn outgoing(&mut self, session: &Session) -> Option<Vec<Outgoing>> {
        let (outgoing, deleted) = self.sessions.take_outgoing(&self.goal, &self.health, session)?;
        if !deleted.is_empty() {
            self.fleet.publish(&self.goal, &session.node, || NodeEvent::Deleted(deleted));
        }
        Some(outgoing)
    }

    /// Takes the lines that need no commit, and so may be sent in the middle of what `outgoing` last gave.
    pub fn urgent_lines(&mut self, session: &Session) -> Option<String> {
        self.sessions.take_urgent_lines(&self.goal, &self.health, session)
    }

    /// Sends a diagnostic query to a node, through its own controller. It is `None` if the node is not connected.
    pub fn ask(&mut self, node: &ResourceRef, inquiry: Inquiry) -> Option<oneshot::Receiver<Answer>> {
        let node = &sessions::session_of(&self.goal, node).clone();
        let (id, answer) = self.sessions.is_connected(node).then(|| self.queries.begin(node))?;
        match self.sessions.is_local(node) {
            true => self.sessions.send_query(node, id, inquiry),
            false => self.fleet.forward_query(&self.goal, node, id, inquiry),
        }
        Some(answer)
    }

    fn take_flows(&mut self, from: &ResourceRef, handover: Handover) {
        if let Some(host) = self.nics.take_handover_target(&self.goal, from, &handover.nic) {
            self.sessions.send_flows(host, handover);
        }
    }

    fn take_health(&mut self, host: &ResourceRef, backends: Vec<Verdict>) {
        match self.health.take_report(&self.goal, host, backends) {
            Ok(true) => self.sessions.send_health(&self.goal, host),
            Ok(false) => {}
            Err(cause) => self.end_session(host, &cause),
        }
    }

    fn mark_lost_hosts(&mut self) {
        if self.fleet.trusts_silence() {
            let silence = |host: &_| self.sessions.away_for(host).map(|_| self.sessions.silent_for(host));
            for host in self.health.mark_lost(&self.goal, silence) {
                self.sessions.send_health(&self.goal, &host);
            }
        }
    }
}

/// The controller's own changes to the goal, which follow from what nodes report.
impl ControllerState {
    fn take_facts(&mut self, node: &ResourceRef, facts: Facts) {
        let mut affected = self.nics.take_ports(&self.goal, &self.sessions, node, &facts);
        self.sessions.set_facts(node, facts);
        affected.push(node.clone());
        self.learn(affected);
    }

    fn learn_pending(&mut self) {
        let pending = self.nics.take_retries();
        self.learn(pending);
    }

    /// Fills in what the operator has left out of these resources: NICs' hosts and nodes' provider addresses.
    /// It also records the peerings that have become connected.
    fn learn(&mut self, references: Vec<ResourceRef>) {
        let connected = peerings::newly_connected(&self.goal, &references);
        if !connected.is_empty()
            && let Err(error) = self.commit(connected, None)
        {
            error.log("cannot record that a peering is connected");
            self.nics.retry_later(references.iter().cloned());
        }
        // A server that is new, or back, may have reported ports while it was not in the goal.
        let mut due: BTreeSet<_> = placement::nics_with_ports_on(&self.goal, &self.sessions, &references);
        due.extend(references);
        let mut moves = Vec::new();
        for reference in due {
            let Some(document) = self.goal.document(&reference).cloned() else { continue };
            moves.extend(self.nics.place(&self.goal, &self.sessions, &self.fleet, &document));
            self.record_addresses(&document);
        }
        let moved: Vec<_> = moves.iter().map(|(nic, _)| nic.reference.clone()).collect();
        if !moved.is_empty() && self.commit(moves, None).is_err() {
            self.nics.retry_later(moved);
        }
    }

    /// Writes a local node's uplink addresses into its resource. It does nothing for any other resource.
    fn record_addresses(&mut self, document: &Arc<Document>) {
        let node = &document.reference;
        let Some(facts) = self.sessions.facts(node).filter(|_| self.sessions.is_local(node)) else { return };
        let put = placement::with_uplink_addresses(&self.goal, document, facts);
        let error = put.and_then(|put| self.commit(vec![put], None).err());
        self.nics.retry_later(error.is_some().then(|| node.clone()));
        let cause =
            error.filter(|it| !matches!(it, ChangeError::Store(Error::Overtaken))).map(|it| it.to_string());
        if cause.as_deref() != self.sessions.address_error(node) {
            self.fleet.publish(&self.goal, node, || NodeEvent::AddressError(cause.clone()));
            self.sessions.set_address_error(node, cause);
        }
    }

    fn record_routes(&mut self, gateway: &ResourceRef, tenant: ResourceRef, routes: LearnedRoutes) {
        let Some(put) = self.site_routes.edit(&self.goal, gateway, &tenant, &routes) else { return };
        if let Err(error) = self.commit(vec![put], None) {
            error.log(format_args!("cannot store the routes of {tenant}"));
            self.site_routes.retry_later(gateway, tenant, routes);
        }
    }

    /// Gives another block of SNAT ports to the NICs that have used theirs up.
    fn grant_port_blocks(&mut self) {
        for (nic, is_ipv6) in self.snat_demand.take_due(&self.goal, &self.sessions) {
            // A block that is not stored could be given twice.
            let grown = self
                .goal
                .with_further_blocks(&nic, is_ipv6)
                .filter(|_| self.goal.store_status().error().is_none());
            let Some(grown) = grown else { continue };
            match self.commit(vec![(grown, self.goal.learned(&nic).cloned())], None) {
                Ok(_) => tracing::info!("{nic} has used up its SNAT ports, and gets another block"),
                Err(error) => error.log(format_args!("{nic} cannot be given more SNAT ports")),
            }
        }
    }

    /// Fails over the tenants of lost gateways, and places the virtual gateways that have no gateway yet.
    fn check_gateways(&mut self) {
        for lost in self.gateways.find_lost(&self.goal, &self.sessions, &self.fleet) {
            let Some(moves) = placement::fail_over(&self.goal, &self.sessions, &lost) else { continue };
            match self.commit(moves, None) {
                Ok(moved) => moved
                    .iter()
                    .for_each(|it| tracing::warn!("{lost} is lost, and {} has moved", it.reference)),
                Err(error) => error.log(format_args!("{lost} is lost, and its tenants cannot move")),
            }
        }
        for tenant in self.gateways.due_for_placement(&self.goal) {
            let reference = tenant.reference.clone();
            // Writing it again as it is lets the allocator choose a gateway.
            if let Err(error) = self.commit(vec![(tenant, None)], None) {
                error.log(format_args!("{reference} cannot be placed"));
                if matches!(error, ChangeError::Store(_)) {
                    self.gateways.retry_later();
                }
            }
        }
    }
}

/// The other controllers of a fleet.
impl ControllerState {
    fn check_fleet(&mut self) {
        self.fleet.check_peers();
        if let Some(cause) = self.fleet.reason_to_refuse_agents(&self.goal) {
            for node in Vec::from_iter(self.sessions.local_nodes().cloned()) {
                self.end_session(&node, cause);
            }
        }
        self.fleet.send_heartbeat(&self.goal);
    }

    /// The first lines for a peer that this controller has just dialled: the unstored changes, and all local nodes.
    pub fn lines_for_new_peer(&self) -> String {
        fleet::first_lines(&self.goal, &self.sessions, &self.health)
    }

    /// Takes in a peer's message. It fails if the two disagree on who is connected; the peer then dials again.
    pub fn incoming_from_peer(&mut self, peer: &mut PeerSession, message: PeerMessage) -> Result<(), String> {
        self.fleet.mark_heard(peer, &message);
        let PeerMessage { revision, event, query, unstored, .. } = message;
        if let Some((node, id, inquiry)) = query {
            self.sessions.send_query(&node, id, inquiry);
        }
        if revision > self.goal.revision() && (event.is_some() || unstored.is_some()) {
            // The task that follows the log meets the same error, and logs it.
            let _ = self.catch_up();
        }
        unstored.into_iter().for_each(|announcement| self.adopt(announcement));
        let Some((node, event)) = event else { return Ok(()) };
        match (event, peer.session_of(&node)) {
            (NodeEvent::Connected { wanted, facts }, _) => {
                peer.add(self.begin_session(&node, facts, wanted, false))
            }
            (NodeEvent::Away { cause }, _) => {
                peer.remove(&node).inspect(|session| self.disconnect(session, &cause));
            }
            (_, None) if self.sessions.is_connected(&node) => {}
            (_, None) => return Err(format!("it speaks for {node}, which is taken to be away")),
            (NodeEvent::Message(message), Some(session)) => self.incoming(session, message),
            (NodeEvent::Deleted(deleted), Some(_)) => self.sessions.forget_reports(&node, &deleted),
            (NodeEvent::AddressError(cause), Some(_)) => self.sessions.set_address_error(&node, cause),
        }
        Ok(())
    }

    fn adopt(&mut self, announcement: Announcement) {
        let changed = self.goal.adopt(announcement);
        self.distribute(&changed);
        self.nics.retry_later(changed.into_iter().map(|change| change.reference));
    }

    /// Ends a peer's connection, and with it the sessions of all its nodes.
    pub fn disconnect_peer(&mut self, peer: PeerSession) {
        self.fleet.mark_gone(&peer);
        let cause = format!("its controller, {}, is not heard", peer.address());
        peer.sessions().for_each(|session| self.disconnect(session, &cause));
    }
}
