//! The JSON types and spellings of the specification's schemas (section 6).
//!
//! The reader takes a value in many forms, and stores it in this one. So a GET shows the same however a resource was
//! written, and putting that back changes nothing. Empty lists are not stored, and are added for a GET.

mod form;
pub(crate) mod reference;
mod table;

use serde_json::{Map, Value};

use self::form::{Form, Properties};
use crate::Kind;
use crate::fields::{Scalar, is_given};
use crate::resources::bgp_peer::Asn;
use crate::tree::{Address, Location};

/// Rewrites the JSON of a valid resource. A value that does not fit its form stays: the reader has no use for it.
pub(crate) fn normalize(kind: Kind, resource: &mut Value) {
    Form::Child(table::properties(kind)).apply(resource);
}

/// Gives `[]` to each list that is absent from the JSON of one resource. Its children need calls of their own.
pub fn add_empty_lists(address: &Address, resource: &mut Value) {
    let top = table::properties(address.top.kind);
    let properties = address.list().map_or(Some(top), |list| of_children(top, list));
    if let Some((properties, json)) = properties.zip(resource.get_mut("properties")) {
        Form::Object(properties).add_empty_lists(json);
    }
}

/// The properties of the children in `list`, at any depth.
fn of_children(parent: Properties, list: &str) -> Option<Properties> {
    parent.iter().find_map(|(name, form)| match *form {
        Form::List(&Form::Child(child)) | Form::OptionalList(&Form::Child(child)) => {
            if *name == list {
                Some(child)
            } else {
                of_children(child, list)
            }
        }
        _ => None,
    })
}

impl Form {
    fn apply(self, value: &mut Value) {
        match (self, value) {
            (Self::List(form) | Self::OptionalList(form), value) => {
                if !value.is_array() {
                    *value = Value::Array(vec![value.take()]);
                }
                // A list that must not be empty was taken with nothing but `null` in it, and must be taken again.
                if let Some(items) = value.as_array_mut().filter(|items| !items.iter().all(Value::is_null)) {
                    items.retain(|item| !item.is_null());
                    items.iter_mut().for_each(|item| form.apply(item));
                }
            }
            (Self::Object(properties), Value::Object(members)) => apply_to_members(properties, members),
            (Self::Map(form), Value::Object(members)) => {
                members.retain(|_, member| !member.is_null());
                members.values_mut().for_each(|member| form.apply(member));
            }
            (Self::Child(properties), Value::Object(members)) => {
                members.retain(|_, member| !member.is_null());
                members.get_mut("properties").into_iter().for_each(|it| Self::Object(properties).apply(it));
            }
            (Self::Reference, Value::Object(members)) => {
                members.retain(|_, member| !member.is_null());
                if let Some(Value::String(path)) = members.get_mut("resourceRef")
                    && let Ok(Location::Resource(address)) = path.parse()
                {
                    *path = address.path();
                }
            }
            (_, value) => {
                if let Some(converted) = self.convert(value) {
                    *value = converted;
                }
            }
        }
    }

    /// A single value in this form. `None` if it has the form already, or cannot have it.
    fn convert(self, value: &Value) -> Option<Value> {
        let text = match (self, value) {
            (Self::Text, Value::String(_)) | (Self::Boolean, Value::Bool(_)) => return None,
            (_, Value::String(text)) => text.trim(),
            (_, Value::Number(_) | Value::Bool(_)) => &value.to_string(),
            _ => return None,
        };
        Some(match self {
            Self::Text => text.into(),
            Self::Number => u32::parse(text).ok()?.into(),
            Self::AsNumber => Asn::parse(text).ok()?.0.into(),
            Self::Boolean => bool::parse(text).ok()?.into(),
            Self::Switch(on, off) => if bool::parse(text).ok()? { on } else { off }.into(),
            Self::Word(words) => {
                let names =
                    words.iter().find(|names| names.split('|').any(|it| it.eq_ignore_ascii_case(text)))?;
                names.split('|').next()?.into()
            }
            _ => return None,
        })
    }

    fn add_empty_lists(self, value: &mut Value) {
        match (self, value) {
            (Self::List(form) | Self::OptionalList(form), Value::Array(items)) => {
                items.iter_mut().for_each(|item| form.add_empty_lists(item));
            }
            (Self::Object(properties), Value::Object(members)) => {
                for (name, form) in properties {
                    match members.get_mut(*name) {
                        Some(member) => form.add_empty_lists(member),
                        None if matches!(form, Self::List(_)) => {
                            members.insert((*name).into(), Value::Array(Vec::new()));
                        }
                        None => {}
                    }
                }
            }
            _ => {}
        }
    }
}

fn apply_to_members(properties: Properties, members: &mut Map<String, Value>) {
    // The reader has corrected the letter case of the keys that it reads, but not inside properties that it only keeps.
    let mut misspelled = Vec::new();
    members.retain(|key, value| {
        let Some((name, form)) = properties.iter().find(|(name, _)| key.eq_ignore_ascii_case(name)) else {
            return !value.is_null();
        };
        let is_absent = match form {
            Form::Text => value.is_null(),
            Form::List(_) | Form::OptionalList(_) if value.as_array().is_some_and(Vec::is_empty) => true,
            _ => !is_given(value),
        };
        if !is_absent {
            form.apply(value);
            misspelled.extend((key != name).then(|| (key.clone(), *name)));
        }
        !is_absent
    });
    for (key, name) in misspelled {
        if !members.contains_key(name)
            && let Some(value) = members.remove(&key)
        {
            members.insert(name.into(), value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read::survey::{self, Effect};

    fn paths(form: Form, path: &str) -> Vec<String> {
        match form {
            Form::List(form) | Form::OptionalList(form) => paths(*form, path),
            Form::Object(properties) | Form::Child(properties) => {
                properties.iter().flat_map(|(name, form)| paths(*form, &format!("{path}.{name}"))).collect()
            }
            _ => vec![path.trim_start_matches('.').into()],
        }
    }

    #[test]
    fn the_table_has_only_properties_that_the_reader_knows() {
        for kind in Kind::all() {
            let known = survey::properties(kind);
            let is_part_of_kept = |path: &str| {
                known.iter().any(|(kept, effect)| {
                    *effect != Effect::Enforced && path.starts_with(&format!("{kept}."))
                })
            };
            for path in paths(Form::Object(table::properties(kind)), "") {
                assert!(known.contains_key(&path) || is_part_of_kept(&path), "{kind:?}: {path}");
            }
        }
    }
}
