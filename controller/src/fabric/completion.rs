//! Gives a written resource what its writer cannot be expected to repeat: its identity, secrets and learned values.
//!
//! That parses the resource and its stored version, so it is done before the write takes the fabric's lock. It is done
//! again under the lock only for a resource that has changed in between.

use std::sync::Arc;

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
        Basis { old: old.cloned(), learned }
    }

    pub(super) fn complete(
        &self,
        new: &Document,
        was_read: bool,
        earlier: Option<&Completion>,
    ) -> Result<Put, Vec<Problem>> {
        let basis = self.basis(new, was_read);
        let holds = |it: &&Completion| {
            is_same_version(it.basis.old.as_ref(), basis.old.as_ref()) && it.basis.learned == basis.learned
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
        all
    }
}
