//! Gives a written resource what its writer cannot be expected to repeat: its identity, secrets and learned values.
//!
//! That parses the resource and its stored version, so it is done before the write takes the fabric's lock. It is done
//! again under the lock only for a resource that has changed in between.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use southd_protocol::goal::{Goal, allocate};
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::{Document, Kind, Problem, secrets};

use super::write::Put;
use super::{Fabric, Learned, Shared, identities, peerings, site_routes};

/// The resources that are looked up for each turn at the lock.
const STRIDE: usize = 1024;

/// What the fabric has of a resource.
struct Basis {
    old: Option<Arc<Document>>,
    learned: Option<Learned>,
    /// Of a NIC: the network that its addresses come from.
    network: Option<Arc<Document>>,
}

pub struct Completion {
    basis: Basis,
    completed: Result<Put, Vec<Problem>>,
}

/// Whether two looks at a resource have found the very same version.
pub fn is_same_version(one: Option<&Arc<Document>>, other: Option<&Arc<Document>>) -> bool {
    one.map(Arc::as_ptr) == other.map(Arc::as_ptr)
}

impl Basis {
    fn complete(&self, new: &Document) -> Result<Put, Vec<Problem>> {
        let old = self.old.as_deref();
        // A new NIC lacks nothing else, and one `apply` may bring a great many.
        if old.is_none()
            && new.reference.kind == Kind::NetworkInterfaces
            && let Some(completed) = new.with_first_identity(identities::fresh())
        {
            return Ok((Arc::new(completed), None));
        }
        let completed = new.edited(|json| {
            identities::carry_over(old, new, json);
            if let Some(old) = old {
                secrets::carry_over(new.reference.kind, &old.to_value(), json);
                peerings::carry_over(old, new, json);
            }
            site_routes::carry_over(old, new, json);
            self.learned.iter().for_each(|learned| learned.write(json));
        });
        Ok((completed.into_result()?, self.learned.clone()))
    }
}

impl Fabric {
    fn basis(&self, new: &Document, was_read: bool) -> Basis {
        let old = self.goal.document(&new.reference);
        let learned = match self.learned(&new.reference) {
            Some(learned) => Some(learned.clone()).filter(|learned| learned.leaves_room_in(new, was_read)),
            // A NIC that is no longer pinned stays where its port is, with no gap.
            None => old.and_then(|old| {
                let server = Nic::of(&old.resource)?.server.as_ref()?;
                let learned =
                    Some(Learned::Server(server.clone())).filter(|it| it.leaves_room_in(new, false));
                learned.filter(|_| self.ports_of(old).contains_key(server))
            }),
        };
        let network = Nic::of(&new.resource).and_then(|nic| self.goal.document(nic.network()?));
        Basis { old: old.cloned(), learned, network: network.cloned() }
    }

    pub(super) fn complete(
        &self,
        new: &Document,
        was_read: bool,
        earlier: Option<&Completion>,
    ) -> Result<Put, Vec<Problem>> {
        let basis = self.basis(new, was_read);
        let holds = |it: &&Completion| {
            is_same_version(it.basis.old.as_ref(), basis.old.as_ref())
                && is_same_version(it.basis.network.as_ref(), basis.network.as_ref())
                && it.basis.learned == basis.learned
        };
        earlier.filter(holds).map_or_else(|| basis.complete(new), |earlier| earlier.completed.clone())
    }
}

impl Shared {
    /// For `Change::completions`. It blocks.
    pub fn complete(&self, put: &[Arc<Document>], was_read: bool) -> Vec<Completion> {
        let mut all = Vec::with_capacity(put.len());
        for stride in put.chunks(STRIDE) {
            let fabric = self.blocking_lock();
            let bases: Vec<_> = stride.iter().map(|new| fabric.basis(new, was_read)).collect();
            drop(fabric);
            let complete =
                |(basis, new): (Basis, &Arc<Document>)| Completion { completed: basis.complete(new), basis };
            all.extend(bases.into_iter().zip(stride).map(complete));
        }
        spare_unchanged(&mut all);
        all
    }
}

/// Puts the stored version in the place of each NIC that allocation would turn into just that.
///
/// Files that leave MACs and addresses out are applied again and again, and the allocator would read each NIC anew under the lock.
/// What a NIC keeps depends only on its stored version and its network, so a goal of only those gives the same answer.
fn spare_unchanged(all: &mut [Completion]) {
    let (mut held, mut trial) = (BTreeMap::new(), Vec::new());
    for Completion { basis, completed } in all.iter() {
        let Some(((new, _), old)) = completed.as_ref().ok().zip(basis.old.as_ref()) else { continue };
        let is_network = matches!(new.reference.kind, Kind::VirtualNetworks | Kind::LogicalNetworks);
        if (is_network || new.reference.kind == Kind::NetworkInterfaces) && !new.same_as(old) {
            held.extend(basis.network.iter().chain([old]).map(|it| (it.reference.clone(), Some(it.clone()))));
            trial.push(new.clone());
        }
    }
    let mut goal = Goal::default();
    goal.impose(held.into_iter().collect());
    allocate(&mut trial, &goal);
    let is_unchanged = |new: &&Arc<Document>| {
        new.reference.kind == Kind::NetworkInterfaces
            && goal.document(&new.reference).is_some_and(|old| old.same_as(new))
    };
    let unchanged: HashSet<_> = trial.iter().filter(is_unchanged).map(|nic| &nic.reference).collect();
    for Completion { basis, completed } in all {
        if let Some(((new, _), old)) = completed.as_mut().ok().zip(basis.old.as_ref())
            && unchanged.contains(&new.reference)
        {
            *new = old.clone();
        }
    }
}
