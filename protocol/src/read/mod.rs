//! The tolerant reader: from what controllers and PowerShell write to typed resources.

mod encoding;
pub(crate) mod fields;
mod files;
pub(crate) mod scalar;
mod spans;
pub mod survey;
mod unnamed;
mod write_back;

use std::collections::HashMap;
use std::sync::Arc;

use serde::de::IgnoredAny;
use serde_json::Value;

use self::fields::Fields;
pub use self::files::{empty_directory, file, file_bytes, list_files, paths, watched_file};
pub use self::write_back::with_derived;
use crate::resources::Resource;
use crate::text::quoted;
use crate::{
    Code, Document, Id, Json, Kind, Problem, ReferenceError, ResourceRef, Severity, limits, plain_json,
    schema, size,
};

/// A resource that has a name, but errors in its properties.
#[derive(Clone, Debug)]
pub struct Invalid {
    pub reference: ResourceRef,
    pub problems: Vec<Problem>,
}

impl Invalid {
    /// It keeps one error, however little `room` there is.
    fn cut_to(&mut self, room: usize) {
        if self.problems.len() > room {
            self.problems.sort_by_key(|problem| !problem.is_error());
            self.problems.truncate(room.max(1));
            self.problems.shrink_to_fit();
        }
    }
}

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

/// What some input held.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub entries: Vec<Entry>,
    /// Problems that belong to no resource. After an error here, the set of resources is not known.
    pub problems: Vec<Problem>,
}

impl Reading {
    fn failed(problem: Problem) -> Self {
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

    /// Joins readings. A resource that they define in two different ways is invalid.
    pub fn merge(readings: impl IntoIterator<Item = Self>) -> Self {
        let mut merged = Self::default();
        let mut positions = HashMap::new();
        for reading in readings {
            merged.problems.extend(reading.problems);
            for entry in reading.entries {
                let position = *positions.entry(entry.reference().clone()).or_insert(merged.entries.len());
                match merged.entries.get_mut(position) {
                    None => merged.entries.push(entry),
                    Some(first) => redefine(first, &entry),
                }
            }
        }
        merged
    }
}

fn redefine(first: &mut Entry, second: &Entry) {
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

/// Reads one resource, an array of them or `{"value": [...]}`, in UTF-8 or UTF-16.
///
/// A `file` that is empty or `null` gets a warning: a failed export or copy leaves one.
pub fn bytes(bytes: &[u8], file: Option<&Arc<str>>) -> Reading {
    let failed =
        |message: String| Reading::failed(Problem::error(Code::InvalidJson, "", message).at(file, None));
    let text = match encoding::decode(bytes) {
        Ok(text) => text,
        Err(message) => return failed(message),
    };
    if let (Some(_), "" | "null" | "{}") = (file, text.trim_matches(spans::BLANKS)) {
        let message = "is empty or null, so it holds no resource; if that is meant, write [] in it";
        let warning = Problem::new(Severity::Warning, "", message).at(file, None);
        return Reading { entries: Vec::new(), problems: vec![warning] };
    }
    let (items, unknown) = match items(&text) {
        Ok(items) => items,
        Err(error) => return failed(format!("does not parse as JSON resources: {error}")),
    };
    let (mut reading, mut listed) = (Reading::default(), 0);
    reading
        .problems
        .extend(unknown.into_iter().map(|key| Problem::unknown_property(key, None).at(file, None)));
    for (index, item) in items.into_iter().enumerate() {
        match item_of_file(item, file) {
            Ok(mut entry) => {
                if let Entry::Invalid(invalid) = &mut entry {
                    invalid.cut_to(limits::PROBLEMS.saturating_sub(listed));
                    listed += invalid.problems.len();
                }
                reading.entries.push(entry);
            }
            Err(problem) if reading.problems.len() >= limits::PROBLEMS && !problem.is_error() => {}
            Err(mut problem) => {
                problem.property =
                    format!("resource {}: {}", index + 1, problem.property).trim_end().to_owned();
                reading.problems.push(problem.at(file, None));
                if reading.problems.len() > limits::PROBLEMS {
                    break;
                }
            }
        }
    }
    Reading::merge([reading])
}

fn item_of_file(item: &str, file: Option<&Arc<str>>) -> Result<Entry, Problem> {
    let (value, repeated) = parse(item)?;
    let mut entry = named(value, file)?;
    if let (Entry::Valid(document), Some(key)) = (&mut entry, repeated)
        && let Some(document) = Arc::get_mut(document)
    {
        let warning = Problem::new(Severity::Warning, key, "is given twice in one object; the last counts");
        let warning = warning.at(file, Some(&document.reference));
        document.warnings = document.warnings.iter().cloned().chain([warning]).collect();
    }
    Ok(entry)
}

/// Reads the JSON of one resource in any encoding, without interpreting it.
pub fn json(bytes: &[u8]) -> Result<Value, Problem> {
    let text = encoding::decode(bytes).map_err(|message| Problem::error(Code::InvalidJson, "", message))?;
    parse(&text).map(|(value, _)| value)
}

fn check_size(text: &str) -> Result<(), Problem> {
    let message = if text.len() > limits::RESOURCE_BYTES {
        format!("is larger than the limit of {} MiB", limits::RESOURCE_BYTES >> 20)
    } else if size::has_more_values(text.as_bytes(), limits::VALUES, usize::MAX) {
        format!("has more than the limit of {} values", limits::VALUES)
    } else {
        return Ok(());
    };
    Err(Problem::error(Code::InvalidRequestFormat, "", message))
}

/// The value, and a key that one of its objects has twice.
fn parse(text: &str) -> Result<(Value, Option<String>), Problem> {
    check_size(text)?;
    plain_json::with_repeated_key(text)
        .map_err(|error| Problem::error(Code::InvalidJson, "", format!("does not parse as JSON: {error}")))
}

/// Finds the resources of a file and leaves each unparsed, so that one at a time is in memory.
///
/// It also gives the unknown keys beside a `value` list.
fn items(text: &str) -> serde_json::Result<(Vec<&str>, Vec<String>)> {
    let bounded = |text| match size::has_more_values(str::as_bytes(text), limits::RESOURCES, 1) {
        true => {
            Err(serde::de::Error::custom(format!("they are more than the limit of {}", limits::RESOURCES)))
        }
        false => Ok(text),
    };
    if text.trim().is_empty() {
        return Ok(Default::default());
    }
    serde_json::from_str::<IgnoredAny>(text)?;
    let text = bounded(text.trim_matches(spans::BLANKS))?;
    let members = spans::members(text);
    let is_of_list = |name: &str| ["nextLink", "value"].iter().any(|known| name.eq_ignore_ascii_case(known));
    let others = || members.iter().map(|member| &member.name).filter(|name| !is_of_list(name));
    Ok(match (spans::member(&members, "resourceRef"), spans::member(&members, "value")) {
        (None, Some(list)) => {
            (spans::items(bounded(list.value)?), others().take(limits::PROBLEMS / 2).cloned().collect())
        }
        _ if text.starts_with('{') && others().next().is_none() => Default::default(),
        _ => (spans::items(text), Vec::new()),
    })
}

/// Reads a resource that names itself. Fails if it cannot be told which resource this is.
pub fn named(value: Value, file: Option<&Arc<str>>) -> Result<Entry, Problem> {
    let Value::Object(members) = &value else {
        return Err(Problem::error(Code::InvalidJson, "", "is not a JSON object"));
    };
    let bad_name = |message: String| Problem::error(Code::InvalidJsonReferenceFormat, "resourceRef", message);
    let name = members.iter().find(|(key, _)| key.eq_ignore_ascii_case("resourceRef"));
    let Some(name) = name.and_then(|(_, name)| name.as_str()) else {
        return Err(bad_name(unnamed::advice(members)));
    };
    match name.parse() {
        Ok(reference) => Ok(resource(reference, value, file)),
        // A newer controller has types that no southd acts on; they must not hold up the rest.
        Err(error @ ReferenceError::UnknownKind { meant: None, .. }) => {
            Err(Problem::unknown_type(format_args!("{} {error}", quoted(name))))
        }
        Err(error) => Err(bad_name(format!("{} {error}", quoted(name)))),
    }
}

/// Reads `value` as the resource `reference`.
pub fn resource(reference: ResourceRef, mut value: Value, file: Option<&Arc<str>>) -> Entry {
    let mut problems = Vec::new();
    let read = match &mut value {
        deep if nesting(deep) > limits::NESTING => None,
        Value::Object(members) => Fields::read(members, String::new(), &mut problems, |fields| {
            fields.identify(&reference);
            if reference.kind == Kind::VirtualServers {
                // The specification has this one beside `properties`.
                fields.tolerate(&["markServerReadOnly"]);
            }
            let instance_id = fields
                .optional::<Id>("instanceId", Code::InvalidParameterValue)
                .filter(|id| id.as_str() != UNSET_GUID);
            let resource =
                fields.properties(&reference.path(), |fields| Resource::read(reference.kind, fields));
            Some((instance_id, resource?))
        }),
        _ => {
            problems.push(Problem::error(Code::InvalidJson, "", "is not a JSON object"));
            None
        }
    };
    match (&read, problems.iter().any(Problem::is_error)) {
        (Some(_), false) => schema::normalize(reference.kind, &mut value),
        // Whatever the reader of a type has overlooked, a resource is never refused without an error.
        (None, false) => {
            problems.push(Problem::error(Code::InvalidJson, "", "lacks a value that it must have"))
        }
        (_, true) => {}
    }
    // Reading wraps a bare item in a list, and what is stored must pass the same limit when it is read again.
    if nesting(&value) > limits::NESTING {
        let message = format!("is nested deeper than the limit of {} levels", limits::NESTING);
        problems.push(Problem::error(Code::InvalidJson, "", message));
    }
    strip_reports(&mut value);
    let json = plain_json::to_string(value);
    problems.extend(check_size(&json).err());
    let problems: Vec<_> = problems.into_iter().map(|problem| problem.at(file, Some(&reference))).collect();
    match read.filter(|_| !problems.iter().any(Problem::is_error)) {
        Some((instance_id, resource)) => {
            let (json, file, warnings) = (Json::new(&json), file.cloned(), problems.into());
            Entry::Valid(Arc::new(Document { reference, instance_id, resource, json, file, warnings }))
        }
        None => Entry::Invalid(Invalid { reference, problems }),
    }
}

/// What .NET writes for a GUID that was never set.
const UNSET_GUID: &str = "00000000-0000-0000-0000-000000000000";

fn nesting(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(nesting).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(nesting).max().unwrap_or(0),
        _ => 0,
    }
}

/// What a controller reported about a resource. A dump carries it, and it must not pass for today's state.
const REPORTED: [&str; 5] = ["configurationState", "counters", "etag", "provisioningState", "runningState"];

fn strip_reports(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(strip_reports),
        Value::Object(members) => {
            members.retain(|key, _| !REPORTED.iter().any(|name| key.eq_ignore_ascii_case(name)));
            members
                .iter_mut()
                .filter(|(key, _)| *key != "tags")
                .for_each(|(_, member)| strip_reports(member));
        }
        _ => {}
    }
}
