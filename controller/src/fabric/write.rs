//! Changes to the goal. Each is checked, stored and passed on as a whole, or not at all.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use southd_protocol::channel::Position;
use southd_protocol::goal::{Changed, allocate};
use southd_protocol::{Document, Problem, ResourceRef, secrets};

use super::{Fabric, Meta, learn, peerings, site_routes};
use crate::Error;
use crate::store::{Learned, Record};

#[derive(Debug)]
pub enum Failure {
    Invalid(Vec<Problem>),
    InUse(Problem),
    Store(Error),
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Invalid(problems) => {
                f.write_str(&problems.iter().map(Problem::cause).collect::<Vec<_>>().join("; "))
            }
            Self::InUse(problem) => f.write_str(&problem.cause()),
            Self::Store(error) => error.fmt(f),
        }
    }
}

/// A resource, and the part of it that was learned.
pub(super) type Put = (Arc<Document>, Option<Learned>);

impl Fabric {
    /// Adds or replaces resources as an operator wrote them.
    ///
    /// `was_read` says that they came from a GET, so that a learned value in them is not the operator's word.
    pub fn put(&mut self, documents: Vec<Arc<Document>>, was_read: bool) -> Result<Vec<Changed>, Failure> {
        let put =
            documents.iter().map(|document| self.complete(document, was_read)).collect::<Result<_, _>>();
        let changed = self.commit(put.map_err(Failure::Invalid)?, &[])?;
        self.learn(changed.iter().map(|change| change.reference.clone()).collect());
        Ok(changed)
    }

    pub fn delete(&mut self, reference: &ResourceRef) -> Result<(), Failure> {
        // A placement that was only learned does not keep a server alive.
        let placed = self
            .goal
            .referrers(reference)
            .filter(|nic| self.learned(nic) == Some(&Learned::Server(reference.clone())));
        let unplaced =
            placed.filter_map(|nic| learn::unplaced(self.goal.document(nic)?)).map(|nic| (nic, None));
        let changed = self.commit(unplaced.collect(), std::slice::from_ref(reference))?;
        self.learn(changed.iter().map(|change| change.reference.clone()).collect());
        Ok(())
    }

    /// Gives a resource what its writer cannot be expected to repeat: its identity, secrets and learned values.
    fn complete(&self, new: &Document, was_read: bool) -> Result<Put, Vec<Problem>> {
        let old = self.goal.document(&new.reference);
        let learned = self.learned(&new.reference).filter(|learned| learned.leaves_room_in(new, was_read));
        let completed = new.edited(|json| {
            if new.instance_id.is_none() {
                let kept = old.and_then(|old| old.instance_id.as_ref()).map(|id| id.as_str().to_owned());
                json["instanceId"] = kept.unwrap_or_else(|| uuid::Uuid::new_v4().to_string()).into();
            }
            if let Some(old) = old {
                secrets::carry_over(new.reference.kind, &old.to_value(), json);
                peerings::carry_over(old, new, json);
            }
            site_routes::carry_over(old.map(AsRef::as_ref), new, json);
            if let Some(learned) = learned {
                learned.write(json);
            }
        });
        Ok((completed.into_result()?, learned.cloned()))
    }

    pub(super) fn commit(&mut self, put: Vec<Put>, delete: &[ResourceRef]) -> Result<Vec<Changed>, Failure> {
        let mut learned: HashMap<_, _> =
            put.iter().map(|(new, learned)| (new.reference.clone(), learned.clone())).collect();
        let mut documents: Vec<_> = put.into_iter().map(|(document, _)| document).collect();
        allocate(&mut documents, &self.goal);
        // The allocator may have brought in other resources.
        for reference in documents.iter().map(|document| &document.reference) {
            learned.entry(reference.clone()).or_insert_with(|| self.learned(reference).cloned());
        }
        let applied = self.goal.apply(documents, delete);
        let (mut changed, refused) =
            (applied.changed, applied.refused.into_iter().flat_map(|(_, problems)| problems));
        // A value may stay the same and cease to be learned.
        let is_unchanged = |reference: &ResourceRef| {
            changed.binary_search_by(|change| change.reference.cmp(reference)).is_err()
        };
        let pinned = learned
            .iter()
            .filter(|(reference, now)| now.as_ref() != self.learned(reference) && is_unchanged(reference));
        let pinned = pinned.filter_map(|(reference, _)| self.goal.document(reference)).map(|same| Changed {
            reference: same.reference.clone(),
            before: Some(same.clone()),
            after: Some(same.clone()),
        });
        changed.extend(pinned.collect::<Vec<_>>());
        let position = Position { store: self.position.store.clone(), revision: self.position.revision + 1 };
        let records = changed.iter().map(|change| {
            let record = |new: &Arc<Document>| Record {
                revision: position.revision,
                learned: learned[&new.reference].clone(),
                resource: new.json.clone(),
            };
            (&change.reference, change.after.as_ref().map(record))
        });
        let stored = match self.check(&changed, refused.collect()) {
            Ok(()) if changed.is_empty() => return Ok(changed),
            Ok(()) => self.store.commit(&position, records).map_err(Failure::Store),
            Err(failure) => Err(failure),
        };
        stored.inspect_err(|_| self.goal.undo(&changed))?;

        for Changed { reference, .. } in &changed {
            match learned.remove(reference) {
                Some(learned) => {
                    self.meta.insert(reference.clone(), Meta { revision: position.revision, learned })
                }
                None => self.meta.remove(reference),
            };
        }
        self.position = position;
        self.pass_on(&changed);
        self.close_accounts(&changed);
        Ok(changed)
    }

    /// Unlike an agent's goal, the stored one has no reference that leads nowhere.
    fn check(&self, changed: &[Changed], mut problems: Vec<Problem>) -> Result<(), Failure> {
        let mut dependents = BTreeMap::new();
        for change in changed {
            let Some(new) = &change.after else {
                self.goal.in_use(&change.reference).map_or(Ok(()), |problem| Err(Failure::InUse(problem)))?;
                continue;
            };
            problems.extend(self.goal.dangling(new));
            dependents
                .extend(self.goal.dependents(&new.reference).into_iter().map(|user| (&user.reference, user)));
        }
        changed.iter().for_each(|change| _ = dependents.remove(&change.reference));
        problems.extend(dependents.into_values().flat_map(|user| self.goal.dangling(user)));
        if problems.is_empty() { Ok(()) } else { Err(Failure::Invalid(problems)) }
    }
}
