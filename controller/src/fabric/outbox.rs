//! What each of this controller's own nodes has yet to be sent, and in which order.
//!
//! Lines that are in a socket can be neither merged nor overtaken. So changes wait here until the node has applied the last
//! commit, and then go as one. Health does not wait, and neither does a move: a NIC's migration or a tenant's failover.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_protocol::channel::{Down, Handover, Position, line};
use southd_protocol::diagnosis::Inquiry;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::{Nic, Resource, Typed};
use southd_protocol::{Document, Kind, ResourceRef};

use super::fleet::News;
use super::health::Tidings;
use super::nodes::{Connection, Node};
use super::slice::Slice;
use super::{Fabric, Session};

/// Besides its slice, a node that is busy with a write may have this many deletions waiting.
const BACKLOG: usize = 4096;
/// How long changes wait for a node that has not said that it has applied the last commit.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

pub(super) struct Outbox {
    /// Only names are queued, so a slow node costs little more than its slice.
    unsent: BTreeSet<ResourceRef>,
    /// What moves have touched, and for each whether it has moved itself.
    urgent: BTreeMap<ResourceRef, bool>,
    /// The last commit that had all changes up to its revision, and when it was sent. Absent before the snapshot.
    committed: Option<(u64, Instant)>,
    /// The resources of the lines that are being written. Absent for a snapshot.
    in_flight: Option<BTreeSet<ResourceRef>>,
    tidings: Tidings,
    /// At most one for each of its NICs.
    handovers: HashMap<ResourceRef, Handover>,
    inquiries: Vec<Down>,
}

/// Lines for a node. A resource becomes one only when the socket has room.
pub enum Outgoing {
    Lines(String),
    Put(Arc<Document>),
}

/// Whether a NIC has gone from one host to another, or a virtual gateway from one gateway to another.
fn is_move(change: &Changed) -> bool {
    let [before, after] = [&change.before, &change.after].map(|version| match &version.as_ref()?.resource {
        Resource::Nic(nic) => nic.server.as_ref(),
        Resource::VirtualGateway(tenant) => tenant.gateway(),
        _ => None,
    });
    before.zip(after).is_some_and(|(before, after)| before != after)
}

impl Outbox {
    pub(super) fn new() -> Self {
        Self {
            unsent: BTreeSet::new(),
            urgent: BTreeMap::new(),
            committed: None,
            in_flight: None,
            tidings: Tidings::new(),
            handovers: HashMap::new(),
            inquiries: Vec::new(),
        }
    }

    pub(super) fn holds(&self, reference: &ResourceRef) -> bool {
        self.unsent.contains(reference) || self.urgent.contains_key(reference)
    }

    pub(super) fn has_changes(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// How much longer changes wait for a node that has `applied` this revision.
    fn hold(&self, applied: Option<u64>) -> Duration {
        let awaited = self.committed.filter(|(revision, _)| applied < Some(*revision));
        awaited.map_or(Duration::ZERO, |(_, sent)| LONGEST_HOLD.saturating_sub(sent.elapsed()))
    }

    /// Whether the moves need nothing that waits, such as a change to the ACL of a NIC that has moved.
    fn can_overtake(&self, goal: &Goal) -> bool {
        let (mut seen, mut open) =
            (BTreeSet::from_iter(self.urgent.keys()), Vec::from_iter(self.urgent.keys()));
        while let Some(reference) = open.pop() {
            if self.unsent.contains(reference) {
                return false;
            }
            let named = goal.document(reference).into_iter().flat_map(|it| it.resource.references());
            open.extend(named.map(|(_, named)| named).filter(|named| seen.insert(named)));
        }
        true
    }

    /// The resources of a commit that goes ahead of older changes, if there is to be one.
    fn take_overtaking(&mut self, slice: &Slice, goal: &Goal) -> BTreeSet<ResourceRef> {
        if self.unsent.is_empty() || !self.can_overtake(goal) {
            return BTreeSet::new();
        }
        // What has left the slice with a move may still be named by an old version that the node holds.
        let (ahead, behind): (Vec<_>, Vec<_>) = std::mem::take(&mut self.urgent)
            .into_iter()
            .partition(|(reference, has_moved)| *has_moved || slice.since(reference).is_some());
        self.unsent.extend(behind.into_iter().map(|(reference, _)| reference));
        ahead.into_iter().map(|(reference, _)| reference).collect()
    }

    /// A NIC's flows must follow the commit that has moved it.
    fn take_handovers(&mut self, awaits_commit: impl Fn(&Self, &ResourceRef) -> bool) -> String {
        let due: Vec<_> = self.handovers.keys().filter(|nic| !awaits_commit(self, nic)).cloned().collect();
        due.iter().filter_map(|nic| self.handovers.remove(nic)).map(|it| line(&Down::Flows(it))).collect()
    }
}

impl Fabric {
    pub(super) fn pass_on_health(&mut self, server: &ResourceRef) {
        let connections = self.nodes.values_mut().filter_map(Node::connection_mut);
        for connection in connections.filter(|connection| connection.slice.since(server).is_some()) {
            let Some(outbox) = &mut connection.outbox else { continue };
            outbox.tidings.stale.insert(server.clone());
            connection.signal.interrupt();
        }
    }

    pub(super) fn pass_on(&mut self, changed: &[Changed]) {
        for change in changed {
            if change.after.is_none() {
                self.health.forget(&change.reference);
            }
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
        // A change is whole or absent on each node, so one that does more than move things waits its turn.
        let are_moves = changed.iter().all(is_move);
        let moved: BTreeSet<_> = changed.iter().filter(|_| are_moves).map(|it| &it.reference).collect();
        let (impact, mut slow) = (super::slice::Impact::of(changed), Vec::new());
        for (name, node) in self.nodes.iter_mut().filter(|_| !changed.is_empty()) {
            let Some(Connection { slice, outbox, wanted, signal, .. }) = node.connection_mut() else {
                continue;
            };
            let size = slice.references().len();
            let touched = slice.update(&self.goal, &impact, self.position.revision);
            if touched.is_empty() {
                continue;
            }
            *wanted = self.position.revision;
            let Some(outbox) = outbox else { continue };
            if outbox.unsent.len().max(outbox.urgent.len()) > size + BACKLOG {
                slow.push(name.clone());
            }
            for reference in touched {
                match are_moves {
                    true => {
                        *outbox.urgent.entry(reference.clone()).or_default() |= moved.contains(&reference)
                    }
                    false => drop(outbox.unsent.insert(reference)),
                }
            }
            signal.wake.notify_one();
        }
        slow.iter().for_each(|node| self.dismiss(node, "it is so far behind that it needs a fresh snapshot"));
    }

    /// Only the host that a NIC has just left may tell of its flows, and only once.
    pub(super) fn pass_on_flows(&mut self, from: &ResourceRef, handover: Handover) -> Option<()> {
        self.left.get(&handover.nic).filter(|host| *host == from)?;
        self.left.remove(&handover.nic);
        let connection =
            self.nodes.get_mut(self.goal.get::<Nic>(&handover.nic)?.server.as_ref()?)?.connection_mut()?;
        connection.outbox.as_mut()?.handovers.insert(handover.nic.clone(), handover);
        connection.signal.interrupt();
        Some(())
    }

    /// It is only for this controller's own nodes.
    pub(super) fn pass_on_inquiry(&mut self, node: &ResourceRef, id: String, inquiry: Inquiry) -> Option<()> {
        let connection = self.nodes.get_mut(node)?.connection_mut()?;
        connection.outbox.as_mut()?.inquiries.push(Down::Ask { id, inquiry });
        connection.signal.wake.notify_one();
        Some(())
    }

    /// What a node is to be sent now. It is nothing once the session has ended.
    pub fn outgoing(&mut self, session: &Session) -> Option<Vec<Outgoing>> {
        let node = self.nodes.get_mut(&session.node)?;
        let Connection { slice, outbox, applied, .. } = node.of_session(session)?;
        let (outbox, goal) = (outbox.as_mut()?, &self.goal);
        let (mut all, mut deleted) = (Vec::new(), Vec::new());
        let mut lines_for =
            |reference: &ResourceRef| match slice.since(reference).and(goal.document(reference)) {
                Some(document) if slice.withholds_secrets_of(document) => {
                    Outgoing::Lines(Down::redacted_put_line(document))
                }
                Some(document) => Outgoing::Put(document.clone()),
                None => Outgoing::Lines(line(&Down::Delete {
                    resource_ref: deleted.push_mut(reference.clone()).path(),
                })),
            };
        let commit =
            |revision| Outgoing::Lines(line(&Down::Commit(Position { revision, ..self.position.clone() })));
        let is_deleted = goal.document(&session.node).is_none();
        if let Some((revision, _)) = outbox.committed {
            let mut sent = outbox.take_overtaking(slice, goal);
            // It repeats the last revision, which is still the latest that the node has whole.
            all.extend(sent.iter().map(&mut lines_for).chain((!sent.is_empty()).then(|| commit(revision))));
            let is_awaited = !outbox.urgent.is_empty()
                || !outbox.inquiries.is_empty()
                || outbox.handovers.keys().any(|nic| outbox.unsent.contains(nic));
            if is_awaited || is_deleted || outbox.hold(*applied).is_zero() {
                let mut rest = std::mem::take(&mut outbox.unsent);
                rest.extend(std::mem::take(&mut outbox.urgent).into_keys());
                if !rest.is_empty() {
                    all.extend(rest.iter().map(&mut lines_for).chain([commit(self.position.revision)]));
                    outbox.committed = Some((self.position.revision, Instant::now()));
                }
                sent.append(&mut rest);
            }
            outbox.tidings.is_all_stale |= sent
                .iter()
                .any(|it| matches!(it.kind, Kind::Servers | Kind::LoadBalancers | Kind::PublicIpAddresses));
            outbox.in_flight = Some(sent);
        } else if is_deleted {
            // A snapshot without the node itself would stop all of its traffic.
            return None;
        } else {
            (outbox.unsent, outbox.urgent) = Default::default();
            all.push(Outgoing::Lines(line(&Down::Snapshot)));
            all.extend(slice.references().map(&mut lines_for).chain([commit(self.position.revision)]));
            outbox.committed = Some((self.position.revision, Instant::now()));
        }
        // It comes first, so that a back end is never in a table before what is known of it.
        all.insert(0, Outgoing::Lines(outbox.tidings.lines(&session.node, slice, goal, &self.health)));
        all.push(Outgoing::Lines(outbox.take_handovers(Outbox::holds)));
        all.extend(outbox.inquiries.drain(..).map(|ask| Outgoing::Lines(line(&ask))));
        // Only now: had one come back first, the node would see no change and report none.
        if !deleted.is_empty() {
            node.forget(&deleted);
            self.tell_fleet(&session.node, || News::Forgot(deleted));
        }
        Some(all)
    }

    /// The lines that need no commit, and so may go between those that `outgoing` gave last.
    pub fn interjection(&mut self, session: &Session) -> Option<String> {
        let Connection { slice, outbox, .. } = self.nodes.get_mut(&session.node)?.of_session(session)?;
        let outbox = outbox.as_mut()?;
        let health = outbox.tidings.lines(&session.node, slice, &self.goal, &self.health);
        let awaits_commit = |outbox: &Outbox, nic: &ResourceRef| {
            outbox.holds(nic) || outbox.in_flight.as_ref().is_none_or(|all| all.contains(nic))
        };
        Some(health + &outbox.take_handovers(awaits_commit))
    }

    /// When `outgoing` will give the changes that it has held back, at the latest.
    pub fn held_until(&mut self, session: &Session) -> Option<Instant> {
        let Connection { outbox, applied, .. } = self.nodes.get_mut(&session.node)?.of_session(session)?;
        outbox
            .as_ref()
            .filter(|outbox| outbox.has_changes())
            .map(|outbox| Instant::now() + outbox.hold(*applied))
    }
}

#[cfg(test)]
mod tests;
