//! Applies a change to a goal. Each new resource is validated against the others, and is admitted or refused.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::container::{Changed, Goal};
use super::validate;
use crate::{Document, Problem, ResourceRef};

/// The result of a change: what was changed, and what was refused.
#[derive(Debug, Default)]
pub struct Applied {
    pub changed: Vec<Changed>,
    /// The resources that conflict with the others, and why. Each keeps the version that it had.
    pub refused: Vec<(Arc<Document>, Vec<Problem>)>,
}

impl Goal {
    /// Puts and deletes resources as one change, so that two NICs can swap addresses.
    pub fn apply(&mut self, mut put: Vec<Arc<Document>>, delete: &[ResourceRef]) -> Applied {
        put.retain(|new| self.document(&new.reference).is_none_or(|old| !old.same_as(new)));
        // Existing resources are admitted first, so that a new one cannot take their addresses.
        put.sort_by_cached_key(|new| {
            (new.reference.kind, self.document(&new.reference).is_none(), new.reference.clone())
        });
        let mut refused = Vec::new();
        loop {
            let mut attempt = self.attempt(&put, delete);
            // A refused resource keeps its old version, so the others must be validated again against that. Resources
            // of later kinds may have failed only because it was absent, so they get another try.
            let had_version = |document: &Document| {
                let position =
                    attempt.changed.binary_search_by(|change| change.reference.cmp(&document.reference));
                position
                    .ok()
                    .and_then(|position| attempt.changed.get(position))
                    .is_some_and(|it| it.before.is_some())
            };
            let Some(kind) =
                attempt.refused.iter().find(|(new, _)| had_version(new)).map(|(new, _)| new.reference.kind)
            else {
                attempt.changed.retain(|change| change.versions().next().is_some());
                attempt.refused.append(&mut refused);
                return attempt;
            };
            attempt.refused.retain(|(new, _)| new.reference.kind == kind && had_version(new));
            let kept: BTreeSet<_> = attempt.refused.iter().map(|(new, _)| &new.reference).collect();
            put.retain(|new| !kept.contains(&new.reference));
            self.undo(&attempt.changed);
            refused.append(&mut attempt.refused);
        }
    }

    /// Removes every resource that the change touches, then admits each new version that is valid. `changed` is
    /// returned sorted.
    fn attempt(&mut self, put: &[Arc<Document>], delete: &[ResourceRef]) -> Applied {
        let touched: BTreeSet<_> = put.iter().map(|new| &new.reference).chain(delete).collect();
        let before: BTreeMap<_, _> =
            touched.into_iter().map(|reference| (reference, self.remove(reference))).collect();
        let mut refused = Vec::new();
        for new in put {
            match validate::against(self, new, before.get(&new.reference).and_then(Option::as_deref)) {
                problems if problems.is_empty() => self.insert(new.clone()),
                problems => refused.push((new.clone(), problems)),
            }
        }
        let changed = before.into_iter().map(|(reference, before)| Changed {
            reference: reference.clone(),
            before,
            after: self.document(reference).cloned(),
        });
        Applied { changed: changed.collect(), refused }
    }
}
