//! Fills in what an operator's write may leave out: identifiers, stored secrets and learned values.
//!
//! Completing a write means parsing the resource and its stored version, so it is done before the write takes the lock.
//! It is done again under the lock only for a resource that has changed in between.

mod identities;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use southd_protocol::goal::{Goal, allocate};
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::tree::Address;
use southd_protocol::{Code, Document, Kind, Problem, ResourceRef, secrets};

use super::goal::{Learned, Put, StoredGoal};
use super::placement::NicPlacement;
use super::{peerings, site_routes};

/// A change as an operator has asked for it.
#[derive(Default)]
pub struct Change<'a> {
    pub put: &'a [Arc<Document>],
    /// One for each of `put`, if they have been completed beforehand.
    pub completions: &'a [Completion],
    pub delete: &'a [ResourceRef],
    /// Whether the resources came from a GET. A learned value in them is then only repeated, and stays learned.
    pub was_read: bool,
    /// The child resource that was written, if the request was for a child.
    pub child: Option<&'a Address>,
    /// Whether the change is only checked, and then taken back.
    pub is_dry_run: bool,
}

impl Change<'_> {
    /// Refuses to write or delete a resource that was generated for an application gateway, or that claims to be.
    pub(super) fn refuse_generated(&self, goal: &Goal) -> Result<(), Problem> {
        let named = self.put.iter().map(|new| &new.reference).chain(self.delete);
        let mut versions = named.filter_map(|reference| goal.document(reference)).chain(self.put);
        versions.find_map(|it| Some((&it.reference, it.generated_for()?))).map_or(
            Ok(()),
            |(reference, owner)| {
                let message = format!("is generated for {owner}; change or delete that instead");
                Err(Problem::error(Code::InvalidParameterValue, "", message).at(None, Some(reference)))
            },
        )
    }

    /// The completed resources. An earlier completion is used if nothing that it depends on has changed.
    pub(super) fn complete(&self, goal: &StoredGoal, nics: &NicPlacement) -> Result<Vec<Put>, Vec<Problem>> {
        let complete = |(index, new): (usize, &Arc<Document>)| {
            let basis = Basis::of(goal, nics, new, self.was_read);
            let earlier = self.completions.get(index).filter(|earlier| earlier.basis.is_same_as(&basis));
            earlier.map_or_else(|| basis.complete(new), |earlier| earlier.completed.clone())
        };
        self.put.iter().enumerate().map(complete).collect()
    }
}

/// The part of the controller's state that the completion of one resource depends on.
pub struct Basis {
    old: Option<Arc<Document>>,
    learned: Option<Learned>,
    /// For a NIC, the network that its addresses come from.
    network: Option<Arc<Document>>,
}

/// A resource that has been completed ahead of its write.
pub struct Completion {
    basis: Basis,
    completed: Result<Put, Vec<Problem>>,
}

impl Completion {
    pub fn new(basis: Basis, new: &Document) -> Self {
        Self { completed: basis.complete(new), basis }
    }
}

/// Whether two lookups of a resource have found the same version. It compares pointers, not contents.
pub fn is_same_version(one: Option<&Arc<Document>>, other: Option<&Arc<Document>>) -> bool {
    one.map(Arc::as_ptr) == other.map(Arc::as_ptr)
}

impl Basis {
    pub fn of(goal: &StoredGoal, nics: &NicPlacement, new: &Document, was_read: bool) -> Self {
        let old = goal.document(&new.reference);
        let learned = match goal.learned(&new.reference) {
            Some(learned) => Some(learned.clone()).filter(|learned| learned.leaves_room_in(new, was_read)),
            // If the operator no longer names a NIC's host, the NIC stays on it, provided that its port is there.
            None => old.and_then(|old| {
                let server = Nic::of(&old.resource)?.server.as_ref()?;
                let learned =
                    Some(Learned::Server(server.clone())).filter(|it| it.leaves_room_in(new, false));
                learned.filter(|_| nics.ports_of(goal, old).contains_key(server))
            }),
        };
        let network = Nic::of(&new.resource).and_then(|nic| goal.document(nic.network()?));
        Self { old: old.cloned(), learned, network: network.cloned() }
    }

    fn is_same_as(&self, other: &Self) -> bool {
        is_same_version(self.old.as_ref(), other.old.as_ref())
            && is_same_version(self.network.as_ref(), other.network.as_ref())
            && self.learned == other.learned
    }

    fn complete(&self, new: &Document) -> Result<Put, Vec<Problem>> {
        let old = self.old.as_deref();
        // A fast path, as one `apply` may bring a great many new NICs. Such a NIC lacks only its `instanceId`.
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

/// Replaces a NIC by its stored version if allocation would make the two equal.
///
/// Files that leave MACs and addresses out are applied again and again, and the allocator would parse each NIC again under
/// the lock. What a NIC keeps depends only on its stored version and its network, so a trial with only those gives the same answer.
pub fn skip_unchanged_nics(all: &mut [Completion]) {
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
    goal.apply_unchecked(held.into_iter().collect());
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
