//! What each of this controller's own nodes has yet to be sent.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use southd_protocol::channel::{Down, Handover, line};
use southd_protocol::diagnosis::Inquiry;
use southd_protocol::goal::Changed;
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::{Document, Kind, ResourceRef};

use super::fleet::News;
use super::health::Tidings;
use super::nodes::{Connection, Node};
use super::{Fabric, Session};

/// Besides its slice, a node that is busy with a write may have this many deletions waiting.
const BACKLOG: usize = 4096;

pub(super) struct Outbox {
    /// Only names are queued, so a slow node costs little more than its slice.
    unsent: BTreeSet<ResourceRef>,
    needs_snapshot: bool,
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

impl Outbox {
    pub(super) fn new() -> Self {
        Self {
            unsent: BTreeSet::new(),
            needs_snapshot: true,
            tidings: Tidings::new(),
            handovers: HashMap::new(),
            inquiries: Vec::new(),
        }
    }

    pub(super) fn holds(&self, reference: &ResourceRef) -> bool {
        self.unsent.contains(reference)
    }
}

impl Fabric {
    pub(super) fn pass_on_health(&mut self, server: &ResourceRef) {
        let connections = self.nodes.values_mut().filter_map(Node::connection_mut);
        for connection in connections.filter(|connection| connection.slice.since(server).is_some()) {
            let Some(outbox) = &mut connection.outbox else { continue };
            outbox.tidings.stale.insert(server.clone());
            connection.signal.wake.notify_one();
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
            if outbox.unsent.len() > size + BACKLOG {
                slow.push(name.clone());
            }
            outbox.tidings.is_all_stale |= touched
                .iter()
                .any(|it| matches!(it.kind, Kind::Servers | Kind::LoadBalancers | Kind::PublicIpAddresses));
            outbox.unsent.extend(touched);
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
        connection.signal.wake.notify_one();
        Some(())
    }

    /// It is only for this controller's own nodes.
    pub(super) fn pass_on_inquiry(&mut self, node: &ResourceRef, id: String, inquiry: Inquiry) -> Option<()> {
        let connection = self.nodes.get_mut(node)?.connection_mut()?;
        connection.outbox.as_mut()?.inquiries.push(Down::Ask { id, inquiry });
        connection.signal.wake.notify_one();
        Some(())
    }

    /// What brings a node up to date. It is nothing once the session has ended.
    pub fn outgoing(&mut self, session: &Session) -> Option<Vec<Outgoing>> {
        let node = self.nodes.get_mut(&session.node)?;
        let Connection { slice, outbox, .. } = node.of_session(session)?;
        let (outbox, goal) = (outbox.as_mut()?, &self.goal);
        // It comes first, so that a back end is never in a table before what is known of it.
        let health = outbox.tidings.lines(&session.node, slice, goal, &self.health);
        let (mut all, mut deleted) = (vec![Outgoing::Lines(health)], Vec::new());
        let put = |document: &Arc<Document>| match slice.withholds_secrets_of(document) {
            true => Outgoing::Lines(Down::redacted_put_line(document)),
            false => Outgoing::Put(document.clone()),
        };
        let unsent = std::mem::take(&mut outbox.unsent);
        if std::mem::take(&mut outbox.needs_snapshot) {
            // A snapshot without the node itself would stop all of its traffic.
            goal.document(&session.node)?;
            all.push(Outgoing::Lines(line(&Down::Snapshot)));
            all.extend(slice.references().filter_map(|reference| goal.document(reference)).map(put));
        } else {
            all.extend(unsent.into_iter().map(|reference| {
                slice.since(&reference).and(goal.document(&reference)).map(put).unwrap_or_else(|| {
                    Outgoing::Lines(line(&Down::Delete { resource_ref: deleted.push_mut(reference).path() }))
                })
            }));
        }
        if all.len() > 1 {
            all.push(Outgoing::Lines(line(&Down::Commit(self.position.clone()))));
        }
        all.extend(
            outbox.handovers.drain().map(|(_, handover)| Outgoing::Lines(line(&Down::Flows(handover)))),
        );
        all.extend(outbox.inquiries.drain(..).map(|ask| Outgoing::Lines(line(&ask))));
        // Only now: had one come back first, the node would see no change and report none.
        if !deleted.is_empty() {
            node.forget(&deleted);
            self.tell_fleet(&session.node, || News::Forgot(deleted));
        }
        Some(all)
    }
}
