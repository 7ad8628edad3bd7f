//! One JSON object, read key by key. It collects every problem, and respells the keys that it knows.

use std::collections::HashSet;
use std::mem::discriminant;
use std::ops::RangeInclusive;

use serde_json::{Map, Value};

use super::REPORTED;
use super::scalar::Scalar;
use super::survey::{Effect, Survey};
use crate::limits;
use crate::text::{near_miss, quoted};
use crate::{ChildRef, Code, Id, Kind, Problem, ResourceRef, Severity, SubnetRef};

pub(crate) struct Fields<'a> {
    members: &'a mut Map<String, Value>,
    /// The property path of this object, for messages.
    path: String,
    /// The `resourceRef` of the resource whose properties these are.
    owner: &'a str,
    known: Vec<&'static str>,
    /// Keys that get no warning, and that are left exactly as they were written.
    tolerated: Vec<&'static str>,
    problems: &'a mut Vec<Problem>,
    /// Present while the reader lists its properties, and reads none.
    survey: Option<&'a Survey>,
}

/// The property path of a child resource.
pub(crate) fn child_path(list: &str, id: &Id) -> String {
    format!("{list}[{:?}]", id.as_str())
}

impl<'a> Fields<'a> {
    fn new(members: &'a mut Map<String, Value>, path: String, problems: &'a mut Vec<Problem>) -> Self {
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

    fn read_all<T>(&mut self, read: impl FnOnce(&mut Fields<'_>) -> Option<T>) -> Option<T> {
        let earlier = self.problems.len();
        let result = read(self);
        // A reader that stopped at an error has not asked for all the keys that it knows.
        let has_stopped = result.is_none() && self.problems.iter().skip(earlier).any(Problem::is_error);
        for key in self.unknown() {
            let meant = near_miss(&key, self.known.iter().chain(&self.tolerated).copied());
            if meant.is_some() || !(has_stopped || self.value(&key).is_null()) {
                self.add(Problem::unknown_property(self.path_to(&key), meant));
            }
        }
        result
    }

    /// Notes in `survey` each property that `read` asks for.
    pub(super) fn survey<T>(survey: &Survey, read: impl FnOnce(&mut Fields<'_>) -> T) {
        let (members, problems) = (&mut Map::new(), &mut Vec::new());
        read(&mut Fields { survey: Some(survey), ..Fields::new(members, String::new(), problems) });
    }

    /// In a survey, goes on into the object `name`.
    fn survey_within<T>(&mut self, name: &'static str, read: impl FnOnce(&mut Fields<'_>) -> T) {
        self.respell(name);
        let (members, problems, path) = (&mut Map::new(), &mut Vec::new(), self.path_to(name));
        read(&mut Fields { survey: self.survey, ..Fields::new(members, path, problems) });
    }

    /// Says what comes of properties. One that is only read is enforced.
    pub(crate) fn class(&mut self, names: &[&'static str], effect: Effect) {
        if let Some(survey) = self.survey {
            survey.borrow_mut().extend(names.iter().map(|name| (self.path_to(name), effect)));
        }
    }

    fn unknown(&self) -> Vec<String> {
        let known = |key: &str| {
            self.known
                .iter()
                .chain(&self.tolerated)
                .chain(&REPORTED)
                .any(|name| key.len() == name.len() && key.eq_ignore_ascii_case(name))
        };
        self.members.keys().filter(|key| !known(key)).cloned().collect()
    }

    /// `null` if the key is absent.
    fn value(&self, key: &str) -> &Value {
        self.members.get(key).unwrap_or(&Value::Null)
    }

    fn path_to(&self, name: &str) -> String {
        let dot = if self.path.is_empty() || name.is_empty() { "" } else { "." };
        [&self.path, dot, name].concat()
    }

    pub(crate) fn report(&mut self, severity: Severity, name: &str, message: impl Into<String>) {
        self.add(Problem::new(severity, self.path_to(name), message));
    }

    fn add(&mut self, problem: Problem) {
        // However many there are, the first of each sort is kept: it decides the resource's state, or `--strict`.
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

    /// For a setting that would affect traffic, and that southd does not act on.
    pub(crate) fn unsupported(&mut self, name: &'static str, is_set: bool, result: &str) {
        self.class(&[name], Effect::Unsupported);
        if is_set {
            self.report(
                Severity::Unenforced,
                name,
                format!("is not supported by this version of southd, so {result}"),
            );
        }
    }

    /// For a setting that would restrict traffic, and that southd does not act on. If it is set, the caller must fail
    /// closed, as `result` says. It raises no error, for the reason that `tolerate` gives.
    #[must_use]
    pub(crate) fn restricts(&mut self, name: &'static str, result: &str) -> bool {
        self.tolerated.push(name);
        let is_set =
            self.members.iter().any(|(key, value)| key.eq_ignore_ascii_case(name) && has_content(value));
        self.unsupported(name, is_set, result);
        is_set
    }

    /// Refuses a property that does nothing here, and whose writer would believe that it protects something.
    pub(crate) fn belongs_in(&mut self, name: &'static str, list: &str) {
        if self.survey.is_none() && self.has_content(name) {
            self.error(Code::InvalidJson, name, format!("has no effect here; put it in each of the {list}"));
        }
    }

    /// Keeps properties that southd has no use for.
    pub(crate) fn keep(&mut self, names: &[&'static str]) {
        for name in names {
            self.respell(name);
        }
        self.class(names, Effect::Informational);
    }

    /// Like `keep`, but it changes no key and raises no error. A resource that was stored before southd knew these
    /// properties may have them in any form, and must still be read.
    pub(crate) fn tolerate(&mut self, names: &[&'static str]) {
        self.tolerated.extend(names);
        self.class(names, Effect::Informational);
    }

    /// Drops back references and usage figures: they describe the controller that wrote them.
    pub(crate) fn discard(&mut self, names: &[&'static str]) {
        self.known.extend(names);
        self.class(names, Effect::Informational);
        self.members.retain(|key, _| !names.iter().any(|name| key.eq_ignore_ascii_case(name)));
    }

    fn respell(&mut self, name: &'static str) {
        if self.known.contains(&name) {
            return;
        }
        self.known.push(name);
        self.class(&[name], Effect::Enforced);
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
        self.respell(name);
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

    /// Like `require`, for a list or an object, which must not be empty either.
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

    pub(crate) fn optional<T: Scalar>(&mut self, name: &'static str, code: Code) -> Option<T> {
        let parsed = self.has(name).then(|| scalar(self.value(name)))?;
        parsed.map_err(|message| self.error(code, name, message)).ok()
    }

    pub(crate) fn required<T: Scalar>(&mut self, name: &'static str, code: Code) -> Option<T> {
        self.require(name, code);
        self.optional(name, code)
    }

    /// A whole number of `range`.
    pub(crate) fn within<T>(&mut self, name: &'static str, range: RangeInclusive<T>, code: Code) -> Option<T>
    where
        T: Copy + PartialOrd + TryFrom<u32> + std::fmt::Display,
    {
        let number: u32 = self.optional(name, code)?;
        let fitting = T::try_from(number).ok().filter(|number| range.contains(number));
        if fitting.is_none() {
            self.error(code, name, format!("{number} is not from {} to {}", range.start(), range.end()));
        }
        fitting
    }

    /// Like `within`, for a number that PowerShell writes as zero when it is not set.
    pub(crate) fn within_or_unset<T>(
        &mut self,
        name: &'static str,
        range: RangeInclusive<T>,
        code: Code,
    ) -> Option<T>
    where
        T: Copy + PartialOrd + TryFrom<u32> + std::fmt::Display,
    {
        if self.is_zero(name) { None } else { self.within(name, range, code) }
    }

    pub(crate) fn is_zero(&mut self, name: &'static str) -> bool {
        self.has(name) && scalar(self.value(name)) == Ok(0u32)
    }

    /// Text that no message may quote, with its spaces.
    pub(crate) fn secret(&mut self, name: &'static str) -> Option<String> {
        match self.has(name).then(|| self.value(name))? {
            Value::String(text) => Some(text.clone()),
            _ => {
                self.error(Code::InvalidParameterValue, name, "is not text");
                None
            }
        }
    }

    /// A boolean that is off unless it is set.
    pub(crate) fn flag(&mut self, name: &'static str) -> bool {
        self.optional(name, Code::InvalidParameterValue).unwrap_or(false)
    }

    /// The items of a list. PowerShell writes a list of one as the bare item, which is wrapped here.
    fn items(&mut self, name: &'static str, limit: usize) -> &mut [Value] {
        if !self.has(name) {
            return &mut [];
        }
        if self.value(name).as_array().is_some_and(|items| items.len() > limit) {
            self.error(
                Code::InvalidParameterValue,
                name,
                format!("has more than the limit of {limit} entries"),
            );
            return &mut [];
        }
        let Some(value) = self.members.get_mut(name) else { return &mut [] };
        if !value.is_array() {
            *value = Value::Array(vec![value.take()]);
        }
        value.as_array_mut().map_or(&mut [], |items| items)
    }

    pub(crate) fn list<T: Scalar>(&mut self, name: &'static str, limit: usize, code: Code) -> Vec<T> {
        let parsed: Vec<_> =
            self.items(name, limit).iter().filter(|item| !item.is_null()).map(scalar).collect();
        parsed
            .into_iter()
            .filter_map(|item| item.map_err(|message| self.error(code, name, message)).ok())
            .collect()
    }

    pub(crate) fn object<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(&mut Fields<'_>) -> Option<T>,
    ) -> Option<T> {
        if self.survey.is_some() {
            self.survey_within(name, read);
            return None;
        }
        let path = self.has(name).then(|| self.path_to(name))?;
        within(self.members.get_mut(name)?, path, self.problems, read)
    }

    pub(crate) fn objects<T>(
        &mut self,
        name: &'static str,
        limit: usize,
        mut read: impl FnMut(&mut Fields<'_>) -> Option<T>,
    ) -> Vec<T> {
        if self.survey.is_some() {
            self.survey_within(name, read);
            return Vec::new();
        }
        if !self.has(name) {
            return Vec::new();
        }
        let path = self.path_to(name);
        let mut problems = Vec::new();
        let items = self.items(name, limit).iter_mut().enumerate().filter(|(_, item)| !item.is_null());
        let mut objects: Vec<_> = items
            .filter_map(|(index, item)| within(item, format!("{path}[{index}]"), &mut problems, &mut read))
            .collect();
        self.problems.append(&mut problems);
        objects.shrink_to_fit();
        objects
    }

    /// The target of the `{"resourceRef": ...}` object that this is.
    pub(crate) fn target<T: Scalar>(&mut self) -> Option<T> {
        // PowerShell scripts put a copy of the whole resource where a reference to it belongs.
        self.tolerated.extend(["instanceId", "properties", "resourceId", "resourceMetadata", "tags"]);
        if self.members.values().any(|member| !member.is_null()) {
            self.require("resourceRef", Code::InvalidJsonReferenceFormat);
        }
        self.optional("resourceRef", Code::InvalidJsonReferenceFormat)
    }

    /// Like `target`, for a child in the `list` of a resource of `kind`.
    pub(crate) fn child_target(&mut self, kind: Kind, list: &'static str) -> Option<ChildRef> {
        let text: String = self.target()?;
        let refuse = |error| {
            self.error(Code::InvalidJsonReferenceFormat, "resourceRef", format!("{} {error}", quoted(&text)))
        };
        ChildRef::parse(&text, kind, list).map_err(refuse).ok()
    }

    /// Like `target`, for a subnet of a network of `kind`.
    pub(crate) fn subnet_target(&mut self, kind: Kind) -> Option<SubnetRef> {
        self.child_target(kind, "subnets")
            .map(|ChildRef { parent, id, .. }| SubnetRef { network: parent, id })
    }

    /// The top-level resource whose properties these are.
    pub(crate) fn owner(&self) -> Option<ResourceRef> {
        // A survey is of no resource, and must not stop for want of one.
        self.survey.map(|_| ResourceRef::before(Kind::LoadBalancers)).or_else(|| self.owner.parse().ok())
    }

    pub(crate) fn reference(&mut self, name: &'static str, kind: Kind) -> Option<ResourceRef> {
        let reference = self.object(name, |fields| fields.target())?;
        self.of_kind(name, reference, kind)
    }

    pub(crate) fn references(&mut self, name: &'static str, limit: usize, kind: Kind) -> Vec<ResourceRef> {
        let all = self.objects(name, limit, |fields| fields.target());
        all.into_iter().filter_map(|reference| self.of_kind(name, reference, kind)).collect()
    }

    fn of_kind(&mut self, name: &str, reference: ResourceRef, kind: Kind) -> Option<ResourceRef> {
        if reference.kind != kind {
            let message = format!("must name one of {}, not {reference}", kind.name());
            self.error(Code::InvalidJsonReferenceWrongType, name, message);
            return None;
        }
        Some(reference)
    }

    /// A list of child resources; `read` gets each one's identifier and properties.
    pub(crate) fn children<T>(
        &mut self,
        name: &'static str,
        limit: usize,
        mut read: impl FnMut(Id, &mut Fields<'_>) -> Option<T>,
    ) -> Vec<T> {
        if self.survey.is_some() {
            return self.objects(name, limit, |child| read(name.parse().ok()?, child));
        }
        let (owner, list) = (self.owner, self.path_to(name));
        let mut seen = HashSet::new();
        self.objects(name, limit, |child| {
            let id = child.child_id()?;
            child.path = child_path(&list, &id);
            if !seen.insert(id.clone()) {
                child.error(Code::InvalidResourceName, "resourceId", "is used twice in this list");
            }
            let reference = [owner, name, id.as_str()].join("/");
            child.members.insert("resourceId".into(), id.as_str().into());
            child.members.insert("resourceRef".into(), reference.as_str().into());
            child.properties(&reference, |properties| read(id, properties))
        })
    }

    fn child_id(&mut self) -> Option<Id> {
        if self.has("resourceRef") && !self.has("resourceId") {
            let last = self
                .value("resourceRef")
                .as_str()
                .and_then(|path| path.trim_end_matches('/').rsplit('/').next());
            self.members.insert("resourceId".into(), last.into());
        }
        self.required("resourceId", Code::InvalidResourceName)
    }

    /// Checks that a top-level resource does not call itself something else, and writes its name.
    pub(crate) fn identify(&mut self, reference: &ResourceRef) {
        if self.optional::<Id>("resourceId", Code::InvalidResourceName).is_some_and(|id| id != reference.id) {
            self.error(Code::InvalidResourceName, "resourceId", format!("does not agree with {reference}"));
        }
        self.respell("resourceRef");
        self.members.insert("resourceId".into(), reference.id.as_str().into());
        self.members.insert("resourceRef".into(), reference.path().into());
    }

    /// The `properties` of the resource `owner`, which this object is.
    pub(crate) fn properties<T>(
        &mut self,
        owner: &str,
        read: impl FnOnce(&mut Fields<'_>) -> Option<T>,
    ) -> Option<T> {
        self.keep(&["instanceId", "resourceMetadata", "tags"]);
        if !self.has("properties") {
            // An ACL whose rules stand one level too high would otherwise allow everything.
            if let Some(stray) = self.unknown().first() {
                self.error(
                    Code::InvalidJson,
                    "properties",
                    format!("is missing; does {} belong in it?", quoted(stray)),
                );
                return None;
            }
            self.members.insert("properties".into(), Map::new().into());
        }
        let Some(Value::Object(members)) = self.members.get_mut("properties") else {
            self.error(Code::InvalidJson, "properties", "is not an object");
            return None;
        };
        let mut inner = Fields { owner, ..Fields::new(members, self.path.clone(), self.problems) };
        let result = inner.read_all(read);
        let known = inner.known;
        for stray in self.unknown() {
            if let Some(name) = known.iter().find(|name| stray.eq_ignore_ascii_case(name)) {
                self.error(Code::InvalidJson, &stray, "belongs inside properties");
                self.tolerated.push(name);
            }
        }
        result
    }
}

/// `null` and blank text count as absent.
pub(crate) fn is_given(value: &Value) -> bool {
    value.as_str().map_or(!value.is_null(), |text| !text.trim().is_empty())
}

fn has_content(value: &Value) -> bool {
    match value {
        Value::Array(items) => !items.is_empty(),
        Value::Object(members) => members.values().any(|member| !member.is_null()),
        _ => is_given(value),
    }
}

fn within<T>(
    value: &mut Value,
    path: String,
    problems: &mut Vec<Problem>,
    read: impl FnOnce(&mut Fields<'_>) -> Option<T>,
) -> Option<T> {
    let message = match value {
        Value::Object(members) => return Fields::read(members, path, problems, read),
        Value::String(text)
            if text.starts_with("@{") || text.starts_with("Microsoft.") || text.starts_with("System.") =>
        {
            "is not an object; give ConvertTo-Json a larger -Depth"
        }
        _ => "is not an object",
    };
    problems.push(Problem::error(Code::InvalidJson, path, message));
    None
}

fn scalar<T: Scalar>(value: &Value) -> Result<T, String> {
    let text = match value {
        Value::String(text) => text.trim(),
        Value::Number(_) | Value::Bool(_) => &value.to_string(),
        _ => return Err("is not a single value".into()),
    };
    T::parse(text).map_err(|reason| format!("{} {reason}", quoted(text)))
}
