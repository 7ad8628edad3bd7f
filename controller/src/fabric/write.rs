//! Changes to the goal. Each is checked, stored and passed on as a whole, or not at all.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use southd_protocol::goal::{Changed, allocate};
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::tree::Address;
use southd_protocol::{Document, Kind, Problem, ResourceRef, secrets};

use super::{Fabric, Learned, Meta, identities, peerings, record, site_routes};
use crate::Error;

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

impl Failure {
    /// For work that is tried again.
    pub(super) fn log(&self, what: impl std::fmt::Display) {
        match self {
            Self::Store(error) => error.log(what),
            _ => tracing::warn!("{what}: {self}"),
        }
    }
}

/// What an operator asks for.
#[derive(Default)]
pub struct Change<'a> {
    pub put: &'a [Arc<Document>],
    pub delete: &'a [ResourceRef],
    /// They came from a GET, so that a learned value in them is not the operator's word.
    pub was_read: bool,
    /// The one resource within them that was written.
    pub child: Option<&'a Address>,
    /// It is checked, and then taken back.
    pub is_trial: bool,
}

/// A resource, and the part of it that was learned.
pub(super) type Put = (Arc<Document>, Option<Learned>);

impl Fabric {
    pub fn change(&mut self, change: &Change<'_>) -> Result<Vec<Changed>, Failure> {
        let put = change.put.iter().map(|document| self.complete(document, change.was_read));
        let put = put.collect::<Result<Vec<_>, _>>().map_err(Failure::Invalid)?;
        let changed = self.commit_as(put, Some(change))?;
        if !change.is_trial {
            self.learn(changed.iter().map(|change| change.reference.clone()).collect());
        }
        Ok(changed)
    }

    /// Gives a resource what its writer cannot be expected to repeat: its identity, secrets and learned values.
    fn complete(&self, new: &Document, was_read: bool) -> Result<Put, Vec<Problem>> {
        let old = self.goal.document(&new.reference).map(AsRef::as_ref);
        // A new NIC lacks nothing else, and one `apply` may bring a great many.
        if old.is_none()
            && new.reference.kind == Kind::NetworkInterfaces
            && let Some(completed) = new.with_first_identity(identities::fresh())
        {
            return Ok((Arc::new(completed), None));
        }
        let learned = match self.learned(&new.reference) {
            Some(learned) => Some(learned.clone()).filter(|learned| learned.leaves_room_in(new, was_read)),
            // A NIC that is no longer pinned stays where its port is, with no gap.
            None => old.and_then(|old| {
                let server = Nic::of(&old.resource)?.server.as_ref()?;
                let learned =
                    self.ports_of(old).contains_key(server).then(|| Learned::Server(server.clone()));
                learned.filter(|learned| learned.leaves_room_in(new, false))
            }),
        };
        let completed = new.edited(|json| {
            identities::carry_over(old, new, json);
            if let Some(old) = old {
                secrets::carry_over(new.reference.kind, &old.to_value(), json);
                peerings::carry_over(old, new, json);
            }
            site_routes::carry_over(old, new, json);
            learned.iter().for_each(|learned| learned.write(json));
        });
        Ok((completed.into_result()?, learned))
    }

    /// A change of the controller's own. It takes effect even while the store takes no writes.
    pub(super) fn commit(&mut self, put: Vec<Put>) -> Result<Vec<Changed>, Failure> {
        self.commit_as(put, None)
    }

    /// `put` takes the place of what an operator has `asked` to put.
    fn commit_as(&mut self, put: Vec<Put>, asked: Option<&Change<'_>>) -> Result<Vec<Changed>, Failure> {
        let (is_own, own) = (asked.is_none(), Change::default());
        let asked = asked.unwrap_or(&own);
        let mut learned: HashMap<_, _> =
            put.iter().map(|(new, learned)| (new.reference.clone(), learned.clone())).collect();
        let mut documents: Vec<_> = put.into_iter().map(|(document, _)| document).collect();
        allocate(&mut documents, &self.goal);
        // The allocator may have brought in other resources, and does not know which are going.
        let going: BTreeSet<_> = asked.delete.iter().collect();
        documents.retain(|document| !going.contains(&document.reference));
        for reference in documents.iter().map(|document| &document.reference) {
            learned.entry(reference.clone()).or_insert_with(|| self.learned(reference).cloned());
        }
        let applied = self.goal.apply(documents, asked.delete);
        let (mut changed, refused) =
            (applied.changed, applied.refused.into_iter().flat_map(|(_, problems)| problems));
        // A value may stay the same and begin or cease to be learned.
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
        let is_stored = self.check(&changed, refused.collect()).and_then(|()| {
            if changed.is_empty() || asked.is_trial {
                return Ok(false);
            }
            // The next tick tries the store again, so a move need not wait for that.
            let stored = match self.store_status().error().filter(|_| is_own && !self.unstored.is_empty()) {
                Some(fault) => Err(fault),
                None => self.store_change(&changed, &learned, asked.child),
            };
            match stored {
                Err(error) if is_own && error.is_store_fault() => self.defer(&changed, learned),
                stored => stored.map_err(Failure::Store)?,
            }
            Ok(true)
        });
        match is_stored {
            Ok(true) => self.pass_on(&changed),
            _ => self.goal.undo(&changed),
        }
        is_stored.map(|_| changed)
    }

    /// The changes that could not be stored before go with it.
    pub(super) fn store_change(
        &mut self,
        changed: &[Changed],
        learned: &HashMap<ResourceRef, Option<Learned>>,
        child: Option<&Address>,
    ) -> Result<(), Error> {
        let (revision, mut rows, mut metas) = (self.revision().saturating_add(1), Vec::new(), Vec::new());
        let mut earlier: BTreeSet<_> = self.unstored.references().collect();
        for Changed { reference, after, .. } in changed {
            let child = child.filter(|child| !earlier.contains(reference) && child.top == *reference);
            earlier.remove(reference);
            let meta = after.as_ref().map(|new| {
                let meta = Meta::new(revision, learned.get(reference).cloned().flatten());
                match child.zip(self.meta.get(reference)) {
                    Some((child, old)) => meta.sparing_siblings(child, old, new),
                    None => meta,
                }
            });
            rows.push(record::write(&self.key, reference, after.as_deref().zip(meta.as_ref())));
            metas.push((reference.clone(), meta));
        }
        for document in earlier.into_iter().filter_map(|reference| self.goal.document(reference)) {
            let meta = Meta::new(revision, self.learned(&document.reference).cloned());
            rows.push(record::write(&self.key, &document.reference, Some((document, &meta))));
            metas.push((document.reference.clone(), Some(meta)));
        }
        rows.extend(super::egress::closed_accounts(&self.goal, changed));
        self.write(revision, rows)?;
        self.unstored.clear();
        for (reference, meta) in metas {
            match meta {
                Some(meta) => self.meta.insert(reference, meta),
                None => self.meta.remove(&reference),
            };
        }
        Ok(())
    }

    /// Unlike an agent's goal, the stored one has no reference that leads nowhere.
    fn check(&self, changed: &[Changed], mut problems: Vec<Problem>) -> Result<(), Failure> {
        let mut dependents = BTreeMap::new();
        for change in changed {
            let Some(new) = &change.after else {
                let objection = self.goal.objection_to_deleting(&change.reference.clone().into());
                objection.map_or(Ok(()), |problem| Err(Failure::InUse(problem)))?;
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
