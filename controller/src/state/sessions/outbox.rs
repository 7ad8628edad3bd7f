//! What one local node has yet to be sent, and in which order.
//!
//! Lines that are already in a socket can be neither merged nor overtaken. So changes wait here until the node has
//! applied the last commit, and then go as one. Two things do not wait: back ends' health, and moves. A move is a
//! NIC's migration or a virtual gateway's failover.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_protocol::channel::{Down, Handover, Position, line};
use southd_protocol::dependencies::Slice;
use southd_protocol::diagnosis::Inquiry;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::Resource;
use southd_protocol::{Document, ResourceRef};

use super::sent_health::SentHealth;
use crate::state::goal::StoredGoal;
use crate::state::health::BackendHealth;

/// How many more resources than its slice has may wait for a node. The extra ones are deletions.
const BACKLOG: usize = 4096;
/// How long changes wait for a node that has not reported the last commit as applied.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Outbox {
    /// The resources to put or delete. Only their names are queued, so a slow node costs little more than its slice.
    unsent: BTreeSet<ResourceRef>,
    /// The same for moves. The flag is set for a resource that has moved itself, and not just come or gone with one.
    urgent: BTreeMap<ResourceRef, bool>,
    /// The last commit that had all changes up to its revision, and when it was sent. Absent before the snapshot.
    committed: Option<(u64, Instant)>,
    /// The resources in the lines that are being written. Absent while those are a snapshot.
    in_flight: Option<BTreeSet<ResourceRef>>,
    health: SentHealth,
    /// The flows of NICs that have moved to this node, by NIC.
    handovers: HashMap<ResourceRef, Handover>,
    queries: Vec<Down>,
}

/// The node that an outbox is for.
#[derive(Clone, Copy)]
pub(super) struct Recipient<'a> {
    pub node: &'a ResourceRef,
    pub slice: &'a Slice,
    /// The last revision that it has reported as applied.
    pub applied: Option<u64>,
}

/// Something to send to a node.
pub enum Outgoing {
    Lines(String),
    /// A resource. It is turned into a line only when the socket has room.
    Put(Arc<Document>),
}

/// Whether a NIC has gone from one host to another, or a virtual gateway from one gateway to another.
pub(super) fn is_move(change: &Changed) -> bool {
    let [before, after] = [&change.before, &change.after].map(|version| match &version.as_ref()?.resource {
        Resource::Nic(nic) => nic.server.as_ref(),
        Resource::VirtualGateway(tenant) => tenant.gateway(),
        _ => None,
    });
    before.zip(after).is_some_and(|(before, after)| before != after)
}

impl Outbox {
    /// Queues the resources that a change has `touched`. If the change is only moves, `moved` has what has moved.
    pub fn add_changes(&mut self, touched: Vec<ResourceRef>, moved: Option<&BTreeSet<&ResourceRef>>) {
        let Some(moved) = moved else { return self.unsent.extend(touched) };
        for reference in touched {
            let has_moved = moved.contains(&reference);
            *self.urgent.entry(reference).or_default() |= has_moved;
        }
    }

    pub fn add_health(&mut self, host: &ResourceRef) {
        self.health.mark_stale(host);
    }

    pub fn add_flows(&mut self, handover: Handover) {
        self.handovers.insert(handover.nic.clone(), handover);
    }

    pub fn add_query(&mut self, id: String, inquiry: Inquiry) {
        self.queries.push(Down::Ask { id, inquiry });
    }

    /// Whether a change to this resource is queued.
    pub fn holds(&self, reference: &ResourceRef) -> bool {
        self.unsent.contains(reference) || self.urgent.contains_key(reference)
    }

    pub fn has_changes(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn is_overfull(&self, slice_size: usize) -> bool {
        self.unsent.len().max(self.urgent.len()) > slice_size + BACKLOG
    }

    /// How much longer changes wait for a node that has `applied` this revision.
    pub fn hold_time(&self, applied: Option<u64>) -> Duration {
        let awaited = self.committed.filter(|(revision, _)| applied < Some(*revision));
        awaited.map_or(Duration::ZERO, |(_, sent)| LONGEST_HOLD.saturating_sub(sent.elapsed()))
    }

    /// Takes all that is due: a snapshot at first, and changes after that. It also gives the resources that it deletes.
    pub fn take(
        &mut self,
        to: Recipient<'_>,
        goal: &StoredGoal,
        health: &BackendHealth,
    ) -> Option<(Vec<Outgoing>, Vec<ResourceRef>)> {
        let (slice, mut all, mut deleted) = (to.slice, Vec::new(), Vec::new());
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
            |revision| Outgoing::Lines(line(&Down::Commit(Position { revision, ..goal.position().clone() })));
        let is_node_deleted = goal.document(to.node).is_none();
        if let Some((revision, _)) = self.committed {
            let mut sent = self.take_overtaking(slice, goal);
            // This commit repeats the last revision, which is still the latest that the node has in full.
            all.extend(sent.iter().map(&mut lines_for).chain((!sent.is_empty()).then(|| commit(revision))));
            let is_awaited = !self.urgent.is_empty()
                || !self.queries.is_empty()
                || self.handovers.keys().any(|nic| self.unsent.contains(nic));
            if is_awaited || is_node_deleted || self.hold_time(to.applied).is_zero() {
                let mut rest = std::mem::take(&mut self.unsent);
                rest.extend(std::mem::take(&mut self.urgent).into_keys());
                if !rest.is_empty() {
                    all.extend(rest.iter().map(&mut lines_for).chain([commit(goal.revision())]));
                    self.committed = Some((goal.revision(), Instant::now()));
                }
                sent.append(&mut rest);
            }
            sent.iter().for_each(|reference| self.health.follow(slice, reference));
            self.in_flight = Some(sent);
        } else if is_node_deleted {
            // A snapshot without the node itself would stop all of its traffic.
            return None;
        } else {
            (self.unsent, self.urgent) = Default::default();
            all.push(Outgoing::Lines(line(&Down::Snapshot)));
            all.extend(slice.references().map(&mut lines_for).chain([commit(goal.revision())]));
            slice.references().for_each(|reference| self.health.follow(slice, reference));
            self.committed = Some((goal.revision(), Instant::now()));
        }
        // Health comes first, so that a node never has a back end before it knows how that is doing.
        all.insert(0, Outgoing::Lines(self.health.take_lines(to.node, slice, goal, health)));
        all.push(Outgoing::Lines(self.take_handovers(Self::holds)));
        all.extend(self.queries.drain(..).map(|query| Outgoing::Lines(line(&query))));
        Some((all, deleted))
    }

    /// Takes the lines that need no commit, and so may be sent in the middle of what `take` last gave.
    pub fn take_urgent_lines(&mut self, to: Recipient<'_>, goal: &Goal, health: &BackendHealth) -> String {
        let awaits_commit = |outbox: &Self, nic: &ResourceRef| {
            outbox.holds(nic) || outbox.in_flight.as_ref().is_none_or(|all| all.contains(nic))
        };
        self.health.take_lines(to.node, to.slice, goal, health) + &self.take_handovers(awaits_commit)
    }

    /// Whether the moves depend on none of the changes that wait, such as a change to a moved NIC's ACL.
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

    /// Takes the resources of the moves, if they can go in a commit of their own ahead of older changes.
    fn take_overtaking(&mut self, slice: &Slice, goal: &Goal) -> BTreeSet<ResourceRef> {
        if self.unsent.is_empty() || !self.can_overtake(goal) {
            return BTreeSet::new();
        }
        // A resource that has left the slice with a move must wait: an old version on the node may still name it.
        let (ahead, behind): (Vec<_>, Vec<_>) = std::mem::take(&mut self.urgent)
            .into_iter()
            .partition(|(reference, has_moved)| *has_moved || slice.since(reference).is_some());
        self.unsent.extend(behind.into_iter().map(|(reference, _)| reference));
        ahead.into_iter().map(|(reference, _)| reference).collect()
    }

    /// Takes the flows that are due. A NIC's flows must follow the commit that has moved the NIC.
    fn take_handovers(&mut self, awaits_commit: impl Fn(&Self, &ResourceRef) -> bool) -> String {
        let due: Vec<_> = self.handovers.keys().filter(|nic| !awaits_commit(self, nic)).cloned().collect();
        due.iter().filter_map(|nic| self.handovers.remove(nic)).map(|it| line(&Down::Flows(it))).collect()
    }
}

#[cfg(test)]
mod tests;
