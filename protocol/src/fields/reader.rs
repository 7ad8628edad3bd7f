//! `Fields` reads one JSON object key by key. It matches keys in any letter case, and warns of those that nobody asked
//! for.

use std::mem::discriminant;

use serde_json::{Map, Value};

use super::effect::{Effect, Survey};
use super::read_only::READ_ONLY;
use crate::text::{likely_spelling, quoted};
use crate::{Code, Problem, Severity, limits};

/// A JSON object that is being read, with the keys that were asked for and the problems found so far.
pub(crate) struct Fields<'a> {
    pub(super) members: &'a mut Map<String, Value>,
    /// The property path of this object, for messages.
    pub(super) path: String,
    /// The `resourceRef` of the resource whose properties these are.
    pub(super) owner: &'a str,
    pub(super) known: Vec<&'static str>,
    /// Keys that get no warning, and that are left exactly as they were written.
    pub(super) tolerated: Vec<&'static str>,
    pub(super) problems: &'a mut Vec<Problem>,
    /// Where to note each property that is asked for. It is present only in a survey, which lists properties and reads
    /// no values.
    pub(super) survey: Option<&'a Survey>,
}

impl<'a> Fields<'a> {
    pub(super) fn new(
        members: &'a mut Map<String, Value>,
        path: String,
        problems: &'a mut Vec<Problem>,
    ) -> Self {
        let known = Vec::with_capacity(16);
        Self { members, path, owner: "", known, tolerated: Vec::new(), problems, survey: None }
    }

    /// Runs `read` over an object, then warns of the keys that it did not ask for.
    pub(crate) fn read<T>(
        members: &'a mut Map<String, Value>,
        path: String,
        problems: &'a mut Vec<Problem>,
        read: impl FnOnce(&mut Fields<'_>) -> Option<T>,
    ) -> Option<T> {
        Self::new(members, path, problems).read_all(read)
    }

    pub(super) fn read_all<T>(&mut self, read: impl FnOnce(&mut Fields<'_>) -> Option<T>) -> Option<T> {
        let earlier = self.problems.len();
        let result = read(self);
        // A reader that stopped at an error has not asked for all the keys that it knows.
        let has_stopped = result.is_none() && self.problems.iter().skip(earlier).any(Problem::is_error);
        for key in self.unknown() {
            let meant = likely_spelling(&key, self.known.iter().chain(&self.tolerated).copied());
            if meant.is_some() || !(has_stopped || self.value(&key).is_null()) {
                self.add(Problem::unknown_property(self.path_to(&key), meant));
            }
        }
        result
    }

    /// Notes in `survey` each property that `read` asks for.
    pub(crate) fn survey<T>(survey: &Survey, read: impl FnOnce(&mut Fields<'_>) -> T) {
        let (members, problems) = (&mut Map::new(), &mut Vec::new());
        read(&mut Fields { survey: Some(survey), ..Fields::new(members, String::new(), problems) });
    }

    /// Whether this is a survey, in which a reader must ask for every property that it could.
    pub(crate) fn is_survey(&self) -> bool {
        self.survey.is_some()
    }

    /// Continues a survey inside the nested object `name`.
    pub(super) fn survey_within<T>(&mut self, name: &'static str, read: impl FnOnce(&mut Fields<'_>) -> T) {
        self.canonicalize_key(name);
        let (members, problems, path) = (&mut Map::new(), &mut Vec::new(), self.path_to(name));
        read(&mut Fields { survey: self.survey, ..Fields::new(members, path, problems) });
    }

    /// Notes in a survey what southd does with these properties. A property that is read, and not noted here, counts as
    /// enforced.
    pub(crate) fn note_effect(&mut self, names: &[&'static str], effect: Effect) {
        if let Some(survey) = self.survey {
            survey.borrow_mut().extend(names.iter().map(|name| (self.path_to(name), effect)));
        }
    }

    pub(super) fn unknown(&self) -> Vec<String> {
        let known = |key: &str| {
            self.known
                .iter()
                .chain(&self.tolerated)
                .chain(&READ_ONLY)
                .any(|name| key.len() == name.len() && key.eq_ignore_ascii_case(name))
        };
        self.members.keys().filter(|key| !known(key)).cloned().collect()
    }

    /// The value of a key, or `null` if the key is absent.
    pub(super) fn value(&self, key: &str) -> &Value {
        self.members.get(key).unwrap_or(&Value::Null)
    }

    pub(super) fn path_to(&self, name: &str) -> String {
        let dot = if self.path.is_empty() || name.is_empty() { "" } else { "." };
        [&self.path, dot, name].concat()
    }

    pub(crate) fn report(&mut self, severity: Severity, name: &str, message: impl Into<String>) {
        self.add(Problem::new(severity, self.path_to(name), message));
    }

    fn add(&mut self, problem: Problem) {
        // Past the limit, the first problem of each sort is still kept: it decides the resource's state, or the result
        // of `--strict`.
        let sort = |problem: &Problem| (discriminant(&problem.severity), problem.is_unknown());
        if self.problems.len() < limits::PROBLEMS
            || !self.problems.iter().rev().any(|other| sort(other) == sort(&problem))
        {
            self.problems.push(problem);
        }
    }

    pub(crate) fn error(&mut self, code: Code, name: &str, message: impl Into<String>) {
        self.report(Severity::Error(code), name, message);
    }

    pub(super) fn canonicalize_key(&mut self, name: &'static str) {
        if self.known.contains(&name) {
            return;
        }
        self.known.push(name);
        self.note_effect(&[name], Effect::Enforced);
        let is_other =
            |key: &&String| key.len() == name.len() && *key != name && key.eq_ignore_ascii_case(name);
        while let Some(key) = self.members.keys().find(is_other).cloned() {
            let Some(value) = self.members.remove(&key).filter(|value| !value.is_null()) else { continue };
            if self
                .members
                .insert(name.into(), value.clone())
                .is_some_and(|old| !old.is_null() && old != value)
            {
                self.error(Code::InvalidJson, name, "is given twice, in different letter cases");
            }
        }
    }

    /// Whether a property is there. `null` and blank text count as absent.
    pub(crate) fn has(&mut self, name: &'static str) -> bool {
        self.canonicalize_key(name);
        is_given(self.value(name))
    }

    /// Whether a property is there and is not an empty list or object.
    pub(crate) fn has_content(&mut self, name: &'static str) -> bool {
        self.has(name) && has_content(self.value(name))
    }

    pub(crate) fn require(&mut self, name: &'static str, code: Code) {
        if !self.has(name) {
            self.error(code, name, "is missing");
        }
    }

    /// Whether any error has been found in this object so far.
    pub(crate) fn has_error(&self) -> bool {
        self.problems.iter().any(Problem::is_error)
    }

    /// Runs `read`, and returns its result unless it has reported an error.
    pub(crate) fn unless_invalid<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let mut earlier = std::mem::take(self.problems);
        let result = read(self);
        let is_valid = !self.has_error();
        std::mem::swap(self.problems, &mut earlier);
        earlier.into_iter().for_each(|problem| self.add(problem));
        is_valid.then_some(result)
    }

    /// Refuses an empty entry in a list. Readers skip those, which would widen a list that restricts traffic.
    pub(crate) fn refuse_empty_entries(&mut self, name: &'static str) {
        let is_empty = |entry: &Value| !has_content(entry);
        if self.has(name) && self.value(name).as_array().is_some_and(|list| list.iter().any(is_empty)) {
            self.error(Code::InvalidParameterValue, name, "has an empty entry");
        }
    }

    /// Refuses an unknown key that looks like one of `names` which is absent. Its author would believe that it applies.
    pub(crate) fn refuse_misspellings(&mut self, names: &[&'static str]) {
        for key in self.unknown() {
            if let Some(meant) = likely_spelling(&key, names.iter().copied()).filter(|meant| !self.has(meant))
            {
                self.error(Code::InvalidJson, meant, format!("is misspelled as {}", quoted(&key)));
            }
        }
    }

    /// Reports an error if a list or an object is missing or empty.
    pub(crate) fn require_content(&mut self, name: &'static str, code: Code) {
        if !self.has_content(name) {
            let message = match self.value(name) {
                Value::Array(_) => "is an empty list, and needs at least one entry",
                Value::Object(_) => "is empty",
                _ => "is missing",
            };
            self.error(code, name, message);
        }
    }
}

/// Whether a value is present. `null` and blank text count as absent.
pub(crate) fn is_given(value: &Value) -> bool {
    value.as_str().map_or(!value.is_null(), |text| !text.trim().is_empty())
}

pub(super) fn has_content(value: &Value) -> bool {
    match value {
        Value::Array(items) => !items.is_empty(),
        Value::Object(members) => members.values().any(|member| !member.is_null()),
        _ => is_given(value),
    }
}
