//! Reads the JSON value of one resource into a `Document`, or lists its errors.

use std::sync::Arc;

use serde_json::Value;

use super::entry::{Entry, Invalid};
use super::{added_properties, missing_reference};
use crate::fields::{Fields, strip_read_only};
use crate::resources::Resource;
use crate::text::quoted;
use crate::{
    Code, Document, Id, Json, Kind, Problem, ReferenceError, ResourceRef, limits, plain_json, schema, size,
};

/// Reads a resource whose name is in its own `resourceRef`. It fails if that is missing or malformed.
pub fn named(value: Value, file: Option<&Arc<str>>) -> Result<Entry, Problem> {
    Ok(resource(reference_of(&value)?, value, file))
}

/// Like `named`, for a resource that has been accepted before, perhaps by an older release that knew fewer properties.
pub fn stored(value: Value) -> Result<Entry, Problem> {
    Ok(read(reference_of(&value)?, value, None, true))
}

fn reference_of(value: &Value) -> Result<ResourceRef, Problem> {
    let Value::Object(members) = value else {
        return Err(Problem::error(Code::InvalidJson, "", "is not a JSON object"));
    };
    let bad_name = |message: String| Problem::error(Code::InvalidJsonReferenceFormat, "resourceRef", message);
    let name = members.iter().find(|(key, _)| key.eq_ignore_ascii_case("resourceRef"));
    let Some(name) = name.and_then(|(_, name)| name.as_str()) else {
        return Err(bad_name(missing_reference::message(members)));
    };
    match name.parse() {
        Ok(reference) => Ok(reference),
        // A newer controller may have types that southd does not know. They must not block the other resources.
        Err(error @ ReferenceError::UnknownKind { meant: None, .. }) => {
            Err(Problem::unknown_type(format_args!("{} {error}", quoted(name))))
        }
        Err(error) => Err(bad_name(format!("{} {error}", quoted(name)))),
    }
}

/// Reads `value` as the resource `reference`.
pub fn resource(reference: ResourceRef, value: Value, file: Option<&Arc<str>>) -> Entry {
    read(reference, value, file, false)
}

fn read(reference: ResourceRef, mut value: Value, file: Option<&Arc<str>>, is_stored: bool) -> Entry {
    let mut problems = Vec::new();
    let read = match &mut value {
        deep if nesting(deep) > limits::NESTING => None,
        Value::Object(members) => Fields::read(members, String::new(), &mut problems, |fields| {
            fields.identify(&reference);
            if reference.kind == Kind::VirtualServers {
                // The specification puts this property beside `properties`, and not inside.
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
    problems.iter_mut().filter(|_| is_stored).for_each(added_properties::tolerate);
    match (&read, problems.iter().any(Problem::is_error)) {
        (Some(_), false) => schema::normalize(reference.kind, &mut value),
        // A refused resource always has an error, even if the reader of its type reported none.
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
    strip_read_only(&mut value);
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

impl Document {
    /// Applies `edit` to this resource's JSON, and reads the result as a new version.
    pub fn edited(&self, edit: impl FnOnce(&mut Value)) -> Entry {
        let mut value = self.to_value();
        edit(&mut value);
        read(self.reference.clone(), value, self.file.as_ref(), true)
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

pub(super) fn check_size(text: &str) -> Result<(), Problem> {
    let message = if text.len() > limits::RESOURCE_BYTES {
        format!("is larger than the limit of {} MiB", limits::RESOURCE_BYTES >> 20)
    } else if size::has_more_values(text.as_bytes(), limits::VALUES, usize::MAX) {
        format!("has more than the limit of {} values", limits::VALUES)
    } else {
        return Ok(());
    };
    Err(Problem::error(Code::InvalidRequestFormat, "", message))
}
