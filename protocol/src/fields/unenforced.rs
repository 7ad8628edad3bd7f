//! How a reader declares the properties that southd knows and does not enforce.

use super::effect::Effect;
use super::reader::{Fields, has_content};
use crate::{Code, Severity};

impl Fields<'_> {
    /// Declares a setting that would affect traffic and is not enforced. If it is set, a warning tells the user the
    /// `result`.
    pub(crate) fn unsupported(&mut self, name: &'static str, is_set: bool, result: &str) {
        self.note_effect(&[name], Effect::Unsupported);
        if is_set {
            self.report(
                Severity::Unenforced,
                name,
                format!("is not supported by this version of southd, so {result}"),
            );
        }
    }

    /// Declares a setting that would restrict traffic and is not enforced, and returns whether it is set. If it is, the
    /// caller must fail closed, as `result` says. It raises no error, for the reason that `tolerate` gives.
    #[must_use]
    pub(crate) fn restricts(&mut self, name: &'static str, result: &str) -> bool {
        self.tolerated.push(name);
        let is_set =
            self.members.iter().any(|(key, value)| key.eq_ignore_ascii_case(name) && has_content(value));
        self.unsupported(name, is_set, result);
        is_set
    }

    /// Refuses settings that would restrict traffic, and are not enforced. It is for types that no release has stored.
    pub(crate) fn refuse_unsupported(&mut self, names: &[&'static str]) {
        for name in names {
            if self.restricts(name, "it is refused") {
                self.error(Code::InvalidParameterValue, name, "is not supported; remove it");
            }
        }
    }

    /// Refuses a property that is only effective inside `list`. Its author would believe that it protects something.
    pub(crate) fn belongs_in(&mut self, name: &'static str, list: &str) {
        if self.survey.is_none() && self.has_content(name) {
            self.error(Code::InvalidJson, name, format!("has no effect here; put it in each of the {list}"));
        }
    }

    /// Declares properties that are stored and have no effect.
    pub(crate) fn keep(&mut self, names: &[&'static str]) {
        for name in names {
            self.canonicalize_key(name);
        }
        self.note_effect(names, Effect::Informational);
    }

    /// Like `keep`, but it changes no key and raises no error. A resource that was stored before southd knew these
    /// properties may have them in any form, and must still be read.
    pub(crate) fn tolerate(&mut self, names: &[&'static str]) {
        self.tolerated.extend(names);
        self.note_effect(names, Effect::Informational);
    }

    /// Declares read-only properties, such as back references and usage figures, and drops them. They describe the
    /// controller that wrote them.
    pub(crate) fn discard(&mut self, names: &[&'static str]) {
        self.known.extend(names);
        self.note_effect(names, Effect::Informational);
        self.members.retain(|key, _| !names.iter().any(|name| key.eq_ignore_ascii_case(name)));
    }
}
