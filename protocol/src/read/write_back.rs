//! Writes allocated values back into the text of a goal file, and leaves every other byte as it is.

use std::collections::HashMap;
use std::ops::Range;

use serde_json::{Map, Value};

use super::encoding;
use super::input::items;
use super::spans::{self, Member, WHITESPACE};
use crate::derived::Derived;
use crate::{Id, ResourceRef, plain_json};

/// The contents of a goal file, with those of the `derived` values that belong to its resources.
///
/// A value replaces what its property has, such as `null`. Otherwise it is added last, laid out like the member before.
pub fn with_derived(bytes: &[u8], derived: &[Derived]) -> Result<Vec<u8>, String> {
    let mut values = HashMap::<_, Vec<_>>::new();
    derived.iter().for_each(|value| values.entry(&value.resource).or_default().push(value));
    let text = encoding::decode(bytes)?;
    let mut editor = Editor { text: &text, edits: Vec::new() };
    for resource in items(&text).map_err(|error| error.to_string())?.0 {
        let reference = text_of(&spans::members(resource), "resourceRef");
        let reference = reference.and_then(|it| it.parse::<ResourceRef>().ok());
        if let Some(values) = reference.and_then(|reference| values.get(&reference)) {
            editor.fill_resource(resource, values);
        }
    }
    encoding::encode_like(bytes, &editor.finish())
}

/// The value of a member as text, if it is a string or a number.
fn text_of(members: &[Member<'_>], name: &str) -> Option<String> {
    match plain_json::from_str(spans::member(members, name)?.value).ok()? {
        Value::String(text) => Some(text),
        value => value.is_number().then(|| value.to_string()),
    }
}

fn child_id(child: &str) -> Option<Id> {
    let members = spans::members(child);
    let from_reference =
        || text_of(&members, "resourceRef")?.trim_end_matches('/').rsplit('/').next()?.parse().ok();
    text_of(&members, "resourceId").and_then(|id| id.parse().ok()).or_else(from_reference)
}

fn member_of<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    Some(spans::member(&spans::members(object), name)?.value)
}

/// Collects edits to a text. Every piece of JSON that its methods take must be a slice of `text`.
struct Editor<'a> {
    text: &'a str,
    /// What replaces each range of bytes. No two overlap.
    edits: Vec<(Range<usize>, String)>,
}

impl Editor<'_> {
    fn range(&self, part: &str) -> Range<usize> {
        let start = part.as_ptr().addr() - self.text.as_ptr().addr();
        start..start + part.len()
    }

    fn slice(&self, range: Range<usize>) -> &str {
        self.text.get(range).unwrap_or_default()
    }

    fn fill_resource(&mut self, resource: &str, values: &[&Derived]) {
        let mut by_holder = HashMap::<_, Vec<_>>::new();
        for value in values {
            by_holder.entry(value.child.clone()).or_default().push((value.name, &value.value));
        }
        if let Some(own) = by_holder.get(&None) {
            self.fill(resource, own);
        }
        let mut lists: Vec<_> = by_holder.keys().flatten().map(|(list, _)| *list).collect();
        lists.sort();
        lists.dedup();
        for list in lists {
            let children =
                member_of(resource, "properties").and_then(|properties| member_of(properties, list));
            for child in children.into_iter().flat_map(spans::items) {
                if let Some(own) = child_id(child).and_then(|id| by_holder.get(&Some((list, id)))) {
                    self.fill(child, own);
                }
            }
        }
    }

    /// Sets properties of a resource or a child.
    fn fill(&mut self, holder: &str, values: &[(&str, &Value)]) {
        match member_of(holder, "properties").filter(|properties| properties.starts_with('{')) {
            Some(properties) => self.set(properties, values),
            None => {
                let properties = values.iter().map(|(name, value)| ((*name).to_owned(), (*value).clone()));
                self.set(holder, &[("properties", &Map::from_iter(properties).into())]);
            }
        }
    }

    fn set(&mut self, object: &str, values: &[(&str, &Value)]) {
        let members = spans::members(object);
        let (gap, colon) = members.last().map_or((" ", ": "), |last| self.layout(last, members.len()));
        let (mut replaced, mut added) = (Vec::new(), String::new());
        for (name, value) in values {
            match spans::member(&members, name) {
                Some(member) => replaced.push((self.range(member.value), value.to_string())),
                None if members.is_empty() && added.is_empty() => added = format!("{name:?}{colon}{value}"),
                None => added += &format!(",{gap}{name:?}{colon}{value}"),
            }
        }
        let end = members.last().map_or(self.range(object).start + 1, |last| self.range(last.value).end);
        self.edits.extend(replaced.into_iter().chain([(end..end, added)]));
    }

    /// The spacing to copy from the last of an object's `count` members: what follows a comma, and what separates a key
    /// from its value.
    fn layout(&self, last: &Member<'_>, count: usize) -> (&str, &str) {
        let (key, value) = (self.range(last.key), self.range(last.value));
        let gap = self.slice(self.slice(0..key.start).trim_end_matches(WHITESPACE).len()..key.start);
        let colon = self.slice(key.end..value.start);
        // One member on the line of its brace does not show what follows a comma.
        (if count == 1 && gap.is_empty() && colon.ends_with(' ') { " " } else { gap }, colon)
    }

    fn finish(mut self) -> String {
        self.edits.sort_by_key(|(range, _)| (range.start, range.end));
        let (mut edited, mut copied) = (String::with_capacity(self.text.len()), 0);
        for (range, new) in &self.edits {
            edited.extend([self.slice(copied..range.start), new]);
            copied = range.end;
        }
        edited + self.slice(copied..self.text.len())
    }
}
