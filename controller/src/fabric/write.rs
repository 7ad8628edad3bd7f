//! Changes to the goal. Each is checked, stored and passed on as a whole, or not at all.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use southd_protocol::goal::{Changed, allocate};
use southd_protocol::tree::Address;
use southd_protocol::{Document, Problem, ResourceRef};

use super::{Completion, Fabric, Learned, Meta, record};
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
    /// One for each of `put`, if that work has been done beforehand.
    pub completions: &'a [Completion],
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
        let put = change.put.iter().enumerate();
        let put = put.map(|(index, new)| self.complete(new, change.was_read, change.completions.get(index)));
        let put = put.collect::<Result<Vec<_>, _>>().map_err(Failure::Invalid)?;
        let changed = self.commit_as(put, Some(change))?;
        if !change.is_trial {
            self.learn(changed.iter().map(|change| change.reference.clone()).collect());
        }
        Ok(changed)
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
            rows.push(record::write(&self.key, reference, after.as_deref().zip(meta.as_ref()))?);
            metas.push((reference.clone(), meta));
        }
        for document in earlier.into_iter().filter_map(|reference| self.goal.document(reference)) {
            let meta = Meta::new(revision, self.learned(&document.reference).cloned());
            rows.push(record::write(&self.key, &document.reference, Some((document, &meta)))?);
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
        let gone = changed.iter().filter(|change| change.after.is_none()).map(|change| &change.reference);
        self.goal
            .objection_to_loss_of(&gone.collect())
            .map_or(Ok(()), |problem| Err(Failure::InUse(problem)))?;
        for new in changed.iter().filter_map(|change| change.after.as_ref()) {
            problems.extend(self.goal.dangling(new));
            dependents
                .extend(self.goal.dependents(&new.reference).into_iter().map(|user| (&user.reference, user)));
        }
        changed.iter().for_each(|change| _ = dependents.remove(&change.reference));
        problems.extend(dependents.into_values().flat_map(|user| self.goal.dangling(user)));
        if problems.is_empty() { Ok(()) } else { Err(Failure::Invalid(problems)) }
    }
}
