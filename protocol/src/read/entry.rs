//! The results of reading: an `Entry` for each resource, valid or not, and a `Reading` for a whole input.

use std::collections::HashMap;
use std::sync::Arc;

use crate::{Code, Document, Problem, ResourceRef, limits};

/// A resource whose name could be read, but whose properties have errors.
#[derive(Clone, Debug)]
pub struct Invalid {
    pub reference: ResourceRef,
    pub problems: Vec<Problem>,
}

impl Invalid {
    /// Shortens the list of problems to `room` entries. It always keeps at least one error.
    pub(super) fn cut_to(&mut self, room: usize) {
        if self.problems.len() > room {
            self.problems.sort_by_key(|problem| !problem.is_error());
            self.problems.truncate(room.max(1));
            self.problems.shrink_to_fit();
        }
    }
}

/// One resource of the input, valid or not.
#[derive(Clone, Debug)]
pub enum Entry {
    Valid(Arc<Document>),
    Invalid(Invalid),
}

impl Entry {
    pub fn reference(&self) -> &ResourceRef {
        match self {
            Self::Valid(document) => &document.reference,
            Self::Invalid(invalid) => &invalid.reference,
        }
    }

    pub fn problems(&self) -> &[Problem] {
        match self {
            Self::Valid(document) => &document.warnings,
            Self::Invalid(invalid) => &invalid.problems,
        }
    }

    pub fn into_result(self) -> Result<Arc<Document>, Vec<Problem>> {
        match self {
            Self::Valid(document) => Ok(document),
            Self::Invalid(invalid) => Err(invalid.problems),
        }
    }

    fn file(&self) -> Option<&Arc<str>> {
        match self {
            Self::Valid(document) => document.file.as_ref(),
            Self::Invalid(invalid) => invalid.problems.first()?.file.as_ref(),
        }
    }
}

/// The resources and problems that were found in a file, a directory or a request.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub entries: Vec<Entry>,
    /// Problems that belong to no resource. After an error here, the set of resources is not known.
    pub problems: Vec<Problem>,
}

impl Reading {
    pub(super) fn failed(problem: Problem) -> Self {
        Self { entries: Vec::new(), problems: vec![problem] }
    }

    pub fn is_whole(&self) -> bool {
        !self.problems.iter().any(Problem::is_error)
    }

    /// All of the resources, or every error if one is not valid.
    pub fn into_documents(self) -> Result<Vec<Arc<Document>>, Vec<Problem>> {
        let (mut documents, mut problems) = (Vec::new(), self.problems);
        for entry in self.entries {
            match entry.into_result() {
                Ok(document) => documents.push(document),
                Err(found) => problems.extend(found),
            }
        }
        problems.retain(Problem::is_error);
        if problems.is_empty() { Ok(documents) } else { Err(problems) }
    }

    /// Merges several readings into one. A resource that they define in two different ways is invalid.
    pub fn merge(readings: impl IntoIterator<Item = Self>) -> Self {
        let mut merged = Self::default();
        let mut positions = HashMap::new();
        for reading in readings {
            merged.problems.extend(reading.problems);
            for entry in reading.entries {
                let position = *positions.entry(entry.reference().clone()).or_insert(merged.entries.len());
                match merged.entries.get_mut(position) {
                    None => merged.entries.push(entry),
                    Some(first) => merge_duplicate(first, &entry),
                }
            }
        }
        merged
    }
}

fn merge_duplicate(first: &mut Entry, second: &Entry) {
    if matches!((&*first, second), (Entry::Valid(a), Entry::Valid(b)) if a.same_as(b)) {
        return;
    }
    let reference = first.reference().clone();
    let place = first.file().map(|file| format!(", here and in {file}")).unwrap_or_default();
    let twice = Problem::error(Code::InvalidResourceName, "resourceRef", format!("is defined twice{place}"))
        .at(second.file(), Some(&reference));
    let mut problems = match first {
        Entry::Valid(document) => document.warnings.to_vec(),
        Entry::Invalid(invalid) => std::mem::take(&mut invalid.problems),
    };
    if problems.len() < limits::PROBLEMS || !problems.iter().any(Problem::is_error) {
        problems.extend(second.problems().iter().cloned().chain([twice]));
    }
    *first = Entry::Invalid(Invalid { reference, problems });
}
