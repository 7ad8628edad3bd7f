//! Splits the bytes of a goal file or of a request body into resources, and reads each.

use std::sync::Arc;

use serde::de::IgnoredAny;
use serde_json::Value;

use super::entry::{Entry, Reading};
use super::one_resource::{check_size, named};
use super::{encoding, spans};
use crate::{Code, Problem, Severity, limits, plain_json, size};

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
    if let (Some(_), "" | "null" | "{}") = (file, text.trim_matches(spans::WHITESPACE)) {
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

/// Parses one resource's JSON. It also returns a key that one of the objects has twice, if there is one.
fn parse(text: &str) -> Result<(Value, Option<String>), Problem> {
    check_size(text)?;
    plain_json::with_repeated_key(text)
        .map_err(|error| Problem::error(Code::InvalidJson, "", format!("does not parse as JSON: {error}")))
}

/// Finds the resources of a file and leaves each unparsed, so that one at a time is in memory.
///
/// It also gives the unknown keys beside a `value` list.
pub(super) fn items(text: &str) -> serde_json::Result<(Vec<&str>, Vec<String>)> {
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
    let text = bounded(text.trim_matches(spans::WHITESPACE))?;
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
