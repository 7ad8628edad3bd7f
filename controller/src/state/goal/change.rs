//! Allocates, applies and checks one change of the goal, in memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::{self, Display};

use southd_protocol::goal::{Changed, Goal, allocate_without};
use southd_protocol::{Problem, ResourceRef};

use super::learned::{Learned, Put};
use crate::Error;

/// Why a change was not made.
#[derive(Debug)]
pub enum ChangeError {
    Invalid(Vec<Problem>),
    /// It deletes a resource that another still names.
    InUse(Problem),
    Store(Error),
}

impl Display for ChangeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invalid(problems) => {
                f.write_str(&problems.iter().map(Problem::cause).collect::<Vec<_>>().join("; "))
            }
            Self::InUse(problem) => f.write_str(&problem.cause()),
            Self::Store(error) => error.fmt(f),
        }
    }
}

impl ChangeError {
    /// Logs the failure of work that will be tried again.
    pub fn log(&self, what: impl Display) {
        match self {
            Self::Store(error) => error.log(what),
            _ => tracing::warn!("{what}: {self}"),
        }
    }
}

/// A change that has passed all checks and is applied in memory, but is not stored yet.
#[derive(Default)]
pub struct Staged {
    changed: Vec<Changed>,
    /// The learned value that each written resource has after the change.
    learned: HashMap<ResourceRef, Option<Learned>>,
}

impl Staged {
    /// Applies a change to `goal`, which stays as it was on an error. `learned_before` gives a resource's learned value.
    pub(super) fn apply(
        goal: &mut Goal,
        put: Vec<Put>,
        delete: &[ResourceRef],
        learned_before: impl Fn(&ResourceRef) -> Option<Learned>,
    ) -> Result<Self, ChangeError> {
        let mut learned: HashMap<_, _> =
            put.iter().map(|(new, learned)| (new.reference.clone(), learned.clone())).collect();
        let mut documents: Vec<_> = put.into_iter().map(|(document, _)| document).collect();
        let delete = &mut delete.to_vec();
        goal.add_instances(&mut documents, delete).map_err(ChangeError::Invalid)?;
        allocate_without(&mut documents, goal, delete);
        // The allocator may have added other resources, even those that are being deleted.
        let going: BTreeSet<_> = delete.iter().collect();
        documents.retain(|document| !going.contains(&document.reference));
        for reference in documents.iter().map(|document| &document.reference) {
            learned.entry(reference.clone()).or_insert_with(|| learned_before(reference));
        }
        let applied = goal.apply(documents, delete);
        let mut changed = applied.changed;
        // A resource also counts as changed if a value stays the same, but begins or ceases to be learned.
        let is_unchanged = |reference: &ResourceRef| {
            changed.binary_search_by(|change| change.reference.cmp(reference)).is_err()
        };
        let relabelled = learned
            .iter()
            .filter(|(reference, now)| **now != learned_before(reference) && is_unchanged(reference))
            .filter_map(|(reference, _)| goal.document(reference))
            .map(|same| Changed {
                reference: same.reference.clone(),
                before: Some(same.clone()),
                after: Some(same.clone()),
            });
        changed.extend(relabelled.collect::<Vec<_>>());
        let refused = applied.refused.into_iter().flat_map(|(_, problems)| problems);
        check_references(goal, &changed, refused.collect()).inspect_err(|_| goal.undo(&changed))?;
        Ok(Self { changed, learned })
    }

    pub fn changed(&self) -> &[Changed] {
        &self.changed
    }

    pub fn into_changed(self) -> Vec<Changed> {
        self.changed
    }

    pub(super) fn learned(&self, reference: &ResourceRef) -> Option<Learned> {
        self.learned.get(reference).cloned().flatten()
    }
}

/// Fails if a change leaves a reference to something that is missing, or if there are `problems` already.
///
/// An agent tolerates such references in its goal. The controller's goal never has one.
fn check_references(goal: &Goal, changed: &[Changed], mut problems: Vec<Problem>) -> Result<(), ChangeError> {
    let gone = changed.iter().filter(|change| change.after.is_none()).map(|change| &change.reference);
    if let Some(problem) = goal.bulk_deletion_error(&gone.collect()) {
        return Err(ChangeError::InUse(problem));
    }
    let mut dependents = BTreeMap::new();
    for new in changed.iter().filter_map(|change| change.after.as_ref()) {
        problems.extend(goal.dangling(new));
        dependents.extend(goal.dependents(&new.reference).into_iter().map(|user| (&user.reference, user)));
    }
    changed.iter().for_each(|change| _ = dependents.remove(&change.reference));
    problems.extend(dependents.into_values().flat_map(|user| goal.dangling(user)));
    if problems.is_empty() { Ok(()) } else { Err(ChangeError::Invalid(problems)) }
}
