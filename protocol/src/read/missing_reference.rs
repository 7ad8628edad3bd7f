//! Writes the error message for a resource that has no `resourceRef`, with a guess at what it should be.

use std::sync::LazyLock;

use serde_json::{Map, Value};

use super::survey;
use crate::json_members::member;
use crate::text::quoted;
use crate::{Id, Kind};

/// The message. It suggests a `resourceRef` of the type that the resource's properties point to.
pub(super) fn message(resource: &Map<String, Value>) -> String {
    if member(resource, "resourceRef").is_some_and(|given| !given.is_null()) {
        return "is not text of the form \"/TYPE/ID\"".into();
    }
    let id = member(resource, "resourceId").and_then(|id| id.as_str()?.parse::<Id>().ok());
    let example = |kind: Kind| {
        let id = kind.singleton_id().or(id.as_ref().map(Id::as_str)).unwrap_or("ID");
        quoted(&format!("/{}/{id}", kind.name()))
    };
    let mut kinds = likeliest_kinds(resource);
    let is_named =
        |kind: &Kind| kind.singleton_id().is_some_and(|it| Some(it.into()) == id.as_ref().map(Id::folded));
    if kinds.iter().any(is_named) {
        kinds.retain(is_named);
    }
    let examples = match kinds.len() {
        1..=4 => kinds.into_iter().map(example).collect::<Vec<_>>().join(" or "),
        _ => "\"/TYPE/ID\"".into(),
    };
    format!("is missing, so the resource's type is unknown; write it as {examples}")
}

/// The types that know the most of the resource's properties.
fn likeliest_kinds(resource: &Map<String, Value>) -> Vec<Kind> {
    static KNOWN: LazyLock<Vec<(Kind, Vec<String>)>> = LazyLock::new(|| {
        Kind::all().map(|kind| (kind, survey::properties(kind).into_keys().collect())).collect()
    });
    let properties = member(resource, "properties").and_then(Value::as_object).unwrap_or(resource);
    let score = |names: &[String]| names.iter().filter(|name| member(properties, name).is_some()).count();
    let scores: Vec<_> = KNOWN.iter().map(|(kind, names)| (*kind, score(names))).collect();
    let best = scores.iter().map(|(_, score)| *score).max();
    scores.into_iter().filter(|(_, score)| Some(*score) == best).map(|(kind, _)| kind).collect()
}
