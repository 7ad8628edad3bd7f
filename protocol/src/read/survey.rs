//! Every property that the reader knows, and what comes of it. The readers list them by running over empty objects.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Write;

use super::fields::Fields;
use crate::Kind;
use crate::resources::Resource;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Effect {
    Enforced,
    Informational,
    Unsupported,
}

/// By the path from a resource's properties, such as `subnets.addressPrefix`.
pub(crate) type Survey = RefCell<BTreeMap<String, Effect>>;

pub fn properties(kind: Kind) -> BTreeMap<String, Effect> {
    let survey = Survey::default();
    Fields::survey(&survey, |fields| Resource::read(kind, fields));
    let mut found = survey.into_inner();
    found.retain(|path, _| !path.ends_with("resourceRef"));
    found
}

/// The tables of `docs/reference/properties.md`.
pub fn tables() -> String {
    let (mut kinds, mut text): (Vec<_>, _) = (Kind::all().collect(), String::new());
    kinds.sort_by_key(|kind| kind.name().to_lowercase());
    for kind in kinds {
        let _ = write!(text, "\n### {}\n\n| Effect | Properties |\n|---|---|\n", kind.name());
        let mut by_effect = BTreeMap::<_, Vec<_>>::new();
        for (path, effect) in properties(kind) {
            by_effect.entry(effect).or_default().push(format!("`{path}`"));
        }
        for (effect, paths) in by_effect {
            let _ = writeln!(text, "| {effect} | {} |", paths.join(", "));
        }
    }
    text
}
