//! Writes the tables of the property reference, `docs/reference/properties.md`.
//!
//! The reader says which properties exist and whether each is enforced, and `table.rs` gives their types. Defaults
//! and meanings are written by hand in `descriptions.txt`.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::form::Form;
use super::table;
use crate::Kind;
use crate::fields::Effect;

/// What `descriptions.txt` says of one property, or of one type of resource.
#[derive(Clone, Copy, Default)]
struct Description {
    /// Empty if the property's `Form` says enough.
    value_type: &'static str,
    default: &'static str,
    meaning: &'static str,
}

/// Each description with its path, such as `virtualNetworks.subnets.addressPrefix`.
fn descriptions() -> Vec<(String, Description)> {
    let (mut all, mut objects) = (Vec::new(), "");
    for line in include_str!("descriptions.txt").lines().filter(|line| !line.starts_with('#')) {
        if let Some(heading) = line.strip_prefix('[') {
            objects = heading.trim_end_matches(']');
        } else if let [names, value_type, default, meaning] =
            Vec::from_iter(line.split('|').map(str::trim))[..]
        {
            let description = Description { value_type, default, meaning };
            for object in objects.split(' ') {
                let path = |name| if name == "." { object.to_owned() } else { format!("{object}.{name}") };
                all.extend(names.split(' ').map(|name| (path(name), description)));
            }
        }
    }
    all
}

impl Form {
    /// The form of the property at `path` in a resource, if `table.rs` lists it.
    fn at(kind: Kind, path: &str) -> Option<Self> {
        path.split('.').try_fold(Self::Object(table::properties(kind)), Self::member)
    }

    fn member(self, name: &str) -> Option<Self> {
        match self {
            Self::List(item) | Self::OptionalList(item) => item.member(name),
            Self::Object(members) | Self::Child(members) => {
                members.iter().find(|(member, _)| *member == name).map(|(_, form)| *form)
            }
            Self::Map(form) => Some(*form),
            _ => None,
        }
    }

    fn type_name(self) -> String {
        match self {
            Self::Text => "text".into(),
            Self::Number => "number".into(),
            Self::AsNumber => "AS number".into(),
            Self::Boolean => "boolean".into(),
            Self::Switch(on, off) => format!("`{on}`, `{off}`"),
            Self::Word(words) => {
                let spellings = words.iter().filter_map(|names| names.split('|').next());
                Vec::from_iter(spellings.map(|word| format!("`{word}`"))).join(", ")
            }
            Self::Reference => "reference".into(),
            Self::Object(_) | Self::Map(_) => "object".into(),
            Self::Child(_) => "child".into(),
            Self::List(item) | Self::OptionalList(item) => match item {
                Self::Child(_) => "list of children".into(),
                Self::Object(_) | Self::Reference => format!("list of {}s", item.type_name()),
                _ => format!("list of {}", item.type_name()),
            },
        }
    }
}

/// The section for one type of resource. It has a table for the resource, and one for each object inside it.
pub(crate) fn section(kind: Kind, properties: &BTreeMap<String, Effect>) -> String {
    let descriptions = BTreeMap::from_iter(descriptions());
    let describe = |path: &str| descriptions.get(path).copied().unwrap_or_default();
    let mut tables = BTreeMap::<&str, String>::new();
    for (path, effect) in properties {
        let (object, name) = path.rsplit_once('.').unwrap_or(("", path));
        let Description { value_type, default, meaning } = describe(&format!("{}.{path}", kind.name()));
        let value_type = match (value_type, Form::at(kind, path)) {
            ("", Some(form)) => form.type_name(),
            ("", None) => "any".into(),
            _ => value_type.into(),
        };
        let rows = tables.entry(object).or_default();
        let _ = writeln!(rows, "| `{name}` | {value_type} | {default} | {effect} | {meaning} |");
    }
    let mut text = format!("\n### {}\n\n{}\n", kind.name(), describe(kind.name()).meaning);
    for (object, rows) in tables {
        if !object.is_empty() {
            let _ = write!(text, "\n#### {}: {object}\n", kind.name());
        }
        let _ =
            write!(text, "\n| Property | Type | Default | Effect | Meaning |\n|---|---|---|---|---|\n{rows}");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read::survey;

    #[test]
    fn each_property_that_the_reader_knows_is_described_once() {
        let mut unmatched = descriptions();
        for kind in Kind::all() {
            let properties =
                survey::properties(kind).into_keys().map(|path| format!("{}.{path}", kind.name()));
            for path in properties.chain([kind.name().to_owned()]) {
                let found =
                    unmatched.iter().position(|(described, it)| *described == path && !it.meaning.is_empty());
                unmatched.swap_remove(found.unwrap_or_else(|| panic!("describe {path} in descriptions.txt")));
            }
        }
        let unmatched = Vec::from_iter(unmatched.into_iter().map(|(path, _)| path));
        assert!(unmatched.is_empty(), "described twice, or unknown to the reader: {unmatched:#?}");
    }

    #[test]
    fn each_enforced_property_has_a_type_and_a_default_and_no_type_contradicts_the_table() {
        let descriptions = BTreeMap::from_iter(descriptions());
        for kind in Kind::all() {
            for (path, effect) in survey::properties(kind) {
                let Some(description) = descriptions.get(&format!("{}.{path}", kind.name())) else {
                    continue;
                };
                let (form, has_type) = (Form::at(kind, &path), !description.value_type.is_empty());
                let is_text = form.is_none_or(|form| form.type_name().ends_with("text"));
                assert!(is_text || !has_type, "{kind:?} {path} has its type in table.rs");
                if effect == Effect::Enforced {
                    assert!(has_type || form.is_some(), "{kind:?} {path} has no type");
                    assert!(!description.default.is_empty(), "{kind:?} {path} has no default");
                }
            }
        }
    }
}
