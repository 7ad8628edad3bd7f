//! Reads the value of one property: a number, a flag, a list or a nested object.

use std::ops::RangeInclusive;

use serde_json::Value;

use super::reader::Fields;
use super::scalar::Scalar;
use crate::text::quoted;
use crate::{Code, Problem};

impl Fields<'_> {
    pub(crate) fn optional<T: Scalar>(&mut self, name: &'static str, code: Code) -> Option<T> {
        let parsed = self.has(name).then(|| scalar(self.value(name)))?;
        parsed.map_err(|message| self.error(code, name, message)).ok()
    }

    pub(crate) fn required<T: Scalar>(&mut self, name: &'static str, code: Code) -> Option<T> {
        self.require(name, code);
        self.optional(name, code)
    }

    /// Reads a whole number that must be within `range`.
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

    /// Reads a secret. Its spaces are kept, and no error message quotes it.
    pub(crate) fn secret(&mut self, name: &'static str) -> Option<String> {
        match self.has(name).then(|| self.value(name))? {
            Value::String(text) => Some(text.clone()),
            _ => {
                self.error(Code::InvalidParameterValue, name, "is not text");
                None
            }
        }
    }

    /// Reads a boolean whose default is false.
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
