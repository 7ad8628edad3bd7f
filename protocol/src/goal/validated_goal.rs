//! Keeps a node's goal valid: good resources are applied, and a bad one is refused with its errors remembered.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::allocate::allocate_without;
use super::running::{self, Allocation};
use super::{Changed, Derived, Goal, allocate};
use crate::read::Entry;
use crate::{Document, Kind, Problem, ResourceRef};

/// Why the latest version of a resource is not in force.
#[derive(Debug, Default)]
struct Refusal {
    problems: Vec<Problem>,
    /// The refused version, if it is valid on its own. It is tried again, as a change to another resource may let it
    /// in.
    document: Option<Arc<Document>>,
}

/// The result of loading a new version of the goal files.
#[derive(Debug)]
pub struct Update {
    pub changed: Vec<Changed>,
    /// All values that were allocated because the files lack them. Once they are written into the files, every node has
    /// the same values, and none that is in use moves.
    pub derived: Vec<Derived>,
    /// Warnings for the values in use that no longer follow from the files.
    pub unwritten: Vec<Problem>,
}

/// A goal, with the resources that were refused from it. A refused resource keeps its last good version, so it harms no
/// other.
#[derive(Debug, Default)]
pub struct ValidatedGoal {
    goal: Goal,
    refusals: BTreeMap<ResourceRef, Refusal>,
}

impl ValidatedGoal {
    pub fn goal(&self) -> &Goal {
        &self.goal
    }

    /// The resources whose latest version is not in force, and why.
    pub fn refused(&self) -> impl Iterator<Item = (&ResourceRef, &[Problem])> {
        self.refusals.iter().map(|(reference, refusal)| (reference, refusal.problems.as_slice()))
    }

    pub fn refusal(&self, reference: &ResourceRef) -> Option<&[Problem]> {
        self.refusals.get(reference).map(|refusal| refusal.problems.as_slice())
    }

    /// Makes `entries` the whole goal. The allocated values depend on `entries` alone, and not on the previous goal.
    pub fn replace(&mut self, entries: Vec<Entry>) -> (Vec<Changed>, Vec<Derived>) {
        let (mut put, delete) = self.begin_whole(entries);
        let derived = allocate(&mut put, &self.last_good());
        let changed = self.apply(put, &delete);
        (changed, self.writable(derived))
    }

    /// The values that have a place in the files. Those of generated resources have none.
    fn writable(&self, mut derived: Vec<Derived>) -> Vec<Derived> {
        derived.retain(|value| {
            self.goal.document(&value.resource).is_none_or(|it| it.generated_for().is_none())
        });
        derived
    }

    /// Makes a new version of the goal files the whole goal. Unlike `replace`, it moves no value that is in use.
    ///
    /// A resource is refused if the files cannot give it a value without moving one. Its error says what to write.
    pub fn update(&mut self, entries: Vec<Entry>) -> Update {
        let (mut written, delete) = self.begin_whole(entries);
        // Deleted resources are taken out first, so that no value is kept that depends on one.
        let gone = self.goal.apply(Vec::new(), &delete).changed;
        let Allocation { mut documents, derived, kept, contested } =
            running::allocate_beside(&written, &self.last_good(), &self.goal);
        self.goal.undo(&gone);

        let files: HashMap<_, _> = match kept.is_empty() {
            true => HashMap::new(),
            false => written.iter().map(|it| (it.reference.clone(), it.file.clone())).collect(),
        };
        let located = |problem: Problem, value: &Derived| {
            problem.at(files.get(&value.resource).and_then(Option::as_ref), Some(&value.resource))
        };
        for value in &contested {
            let refusal = self.refusals.entry(value.resource.clone()).or_default();
            refusal.problems.push(located(running::refusal(value), value));
        }
        let refused: HashSet<_> = contested.iter().map(|value| &value.resource).collect();
        documents.retain(|document| !refused.contains(&document.reference));
        let changed = self.apply(documents, &delete);

        let mut unwritten = Vec::new();
        if !kept.is_empty() {
            // A value that would be moved only by a refused resource needs no warning of its own.
            written.retain(|document| !self.refusals.contains_key(&document.reference));
            let values = running::not_derivable(&kept, written, &self.last_good());
            unwritten.extend(values.iter().map(|value| located(running::reminder(value), value)));
        }
        Update { changed, derived: self.writable(derived), unwritten }
    }

    /// Begins to replace the whole goal. It returns the valid entries, and the resources in force that `entries` lack.
    fn begin_whole(&mut self, mut entries: Vec<Entry>) -> (Vec<Arc<Document>>, Vec<ResourceRef>) {
        self.goal.add_instances_to_files(&mut entries);
        let named: HashSet<_> = entries.iter().map(Entry::reference).collect();
        let references = self.goal.documents().map(|document| &document.reference);
        let delete: Vec<_> = references.filter(|reference| !named.contains(reference)).cloned().collect();
        drop(named);
        self.refusals.clear();
        (self.keep_valid(entries), delete)
    }

    /// The last good versions of the refused resources.
    fn last_good(&self) -> Goal {
        let mut last_good = Goal::default();
        for document in self.refusals.keys().filter_map(|reference| self.goal.document(reference)) {
            last_good.insert(document.clone());
        }
        last_good
    }

    /// Changes some resources, and retries those that were refused because of other resources.
    pub fn amend(&mut self, entries: Vec<Entry>, delete: &[ResourceRef]) -> Vec<Changed> {
        for reference in entries.iter().map(Entry::reference).chain(delete) {
            self.refusals.remove(reference);
        }
        let mut put = self.keep_valid(entries);
        let waiting = self.refusals.extract_if(.., |_, refusal| refusal.document.is_some());
        put.extend(waiting.filter_map(|(_, refusal)| refusal.document));
        allocate_without(&mut put, &self.goal, delete);
        // The allocator adds the back ends of a load balancer that changed, even those that are being deleted.
        let going: HashSet<_> = delete.iter().collect();
        put.retain(|document| !going.contains(&document.reference));
        self.apply(put, delete)
    }

    fn keep_valid(&mut self, entries: Vec<Entry>) -> Vec<Arc<Document>> {
        let mut valid = Vec::new();
        for entry in entries {
            match entry {
                Entry::Valid(document) => valid.push(document),
                Entry::Invalid(invalid) => {
                    self.refusals
                        .insert(invalid.reference, Refusal { problems: invalid.problems, document: None });
                }
            }
        }
        valid
    }

    fn apply(&mut self, put: Vec<Arc<Document>>, delete: &[ResourceRef]) -> Vec<Changed> {
        let mut applied = self.goal.apply(put, delete);
        // A NIC is taken out with its network, so that it is validated again if the network comes back.
        let networks =
            delete.iter().filter(|gone| matches!(gone.kind, Kind::VirtualNetworks | Kind::LogicalNetworks));
        let nics =
            networks.flat_map(|gone| self.goal.nics_of(gone)).filter_map(|(nic, _)| self.goal.document(nic));
        let (names, orphans): (Vec<_>, Vec<_>) = nics.map(|nic| (nic.reference.clone(), nic.clone())).unzip();
        applied.changed.extend(self.goal.apply(Vec::new(), &names).changed);
        let orphans = self.goal.apply(orphans, &[]).refused.into_iter();
        applied.refused.splice(..0, orphans.filter(|(nic, _)| !self.refusals.contains_key(&nic.reference)));
        for (document, problems) in applied.refused {
            self.refusals.insert(document.reference.clone(), Refusal { problems, document: Some(document) });
        }
        applied.changed
    }

    /// Every error and warning, on the assumption that the goal is complete, so that a dangling reference is an error.
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        let waiting = self.refusals.values().filter_map(|refusal| refusal.document.as_ref());
        problems.extend(self.refusals.values().flat_map(|refusal| refusal.problems.iter().cloned()));
        for document in self.goal.documents().chain(waiting) {
            problems.extend(document.warnings.iter().cloned());
            // A NIC without its network is refused, and that error is already listed.
            let dangling = self.goal.dangling(document).into_iter();
            problems.extend(dangling.filter(|problem| problem.property != "ipConfigurations.subnet"));
        }
        problems.sort_by(|a, b| (&a.file, &a.resource).cmp(&(&b.file, &b.resource)));
        problems
    }
}

// Withholding: a node refuses a valid resource for a reason of its own, such as a full table.
impl ValidatedGoal {
    /// The refused resources that are valid on their own, such as the NICs of a network that is withheld.
    pub fn waiting(&self) -> impl Iterator<Item = &Arc<Document>> {
        self.refusals.values().filter_map(|refusal| refusal.document.as_ref())
    }

    /// Reverts the latest change, which must name each resource once. Refusals are not reverted.
    pub fn undo(&mut self, changed: &[Changed]) {
        self.goal.undo(changed);
    }

    /// Makes a change that `undo` took back, without the resources that are `withheld`. It allocates nothing.
    ///
    /// Those stay refused until `amend` or `replace` names them again.
    pub fn redo(
        &mut self,
        put: Vec<Arc<Document>>,
        delete: &[ResourceRef],
        withheld: impl IntoIterator<Item = (ResourceRef, Problem)>,
    ) -> Vec<Changed> {
        for document in &put {
            self.refusals.remove(&document.reference);
        }
        for (reference, problem) in withheld {
            self.refusals.insert(reference, Refusal { problems: vec![problem], document: None });
        }
        self.apply(put, delete)
    }
}
