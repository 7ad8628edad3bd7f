//! Allocates values from goal files on a node that already runs an earlier version of those files.
//!
//! Nodes that read files do not talk to each other, so they agree only on values that follow from the files alone. When
//! two resources want the same value, the files give it to the one whose name sorts first, and that may take it from
//! one that uses it. So a node compares the files' values with those in use, and where they differ, it keeps those in
//! use.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde_json::Value;

use super::{Derived, Goal, allocate};
use crate::resources::load_balancer::BLOCK_SIZE;
use crate::resources::network_interface::PORT_BLOCKS;
use crate::resources::{LoadBalancer, Typed};
use crate::{Code, Document, Problem, ResourceRef, Severity};

type Documents = HashMap<ResourceRef, Arc<Document>>;

/// The result of `allocate_beside`.
#[derive(Default)]
pub(super) struct Allocation {
    pub documents: Vec<Arc<Document>>,
    pub derived: Vec<Derived>,
    /// The values in use that the files alone would change.
    pub kept: Vec<Derived>,
    /// The new values that the files alone would not give, and that a node which has just started cannot know.
    pub contested: Vec<Derived>,
}

/// Fills in what the `written` resources lack, without moving a value that the `running` goal uses.
///
/// `last_good` has the older versions that stay in force of the resources that are refused.
pub(super) fn allocate_beside(written: &[Arc<Document>], last_good: &Goal, running: &Goal) -> Allocation {
    let mut documents = written.to_vec();
    let derived = allocate(&mut documents, last_good);
    let is_changed =
        |new: &&Arc<Document>| running.document(&new.reference).is_some_and(|old| !old.same_as(new));
    let changed = by_reference(documents.iter().filter(is_changed));
    let in_use = values_in_use(written.iter().filter(|it| changed.contains_key(&it.reference)), running);
    let kept = missing_from(&changed, &in_use);
    if kept.is_empty() {
        return Allocation { documents, derived, ..Allocation::default() };
    }

    // Every value in use is written into its resource, and the rest are chosen around those.
    let fresh = by_reference(&documents);
    let is_unchanged =
        |reference: &_| running.document(reference).is_some() && !changed.contains_key(reference);
    let values = by_resource(&in_use);
    let pin = |document: &Arc<Document>| match values.get(&document.reference) {
        Some(values) => {
            document.edited(|json| values.iter().for_each(|value| value.write(json))).into_result().ok()
        }
        None => fresh.get(&document.reference).filter(|_| is_unchanged(&document.reference)).cloned(),
    };
    let mut documents: Vec<_> = written.iter().map(|it| pin(it).unwrap_or_else(|| it.clone())).collect();
    let pinned = by_reference(&documents);
    let new = allocate(&mut documents, last_good);
    let is_contested = |value: &&Derived| {
        let known = [&fresh, &pinned].map(|all| json_of(all.get(&value.resource)));
        let is_known = |part| known.iter().any(|json| value.parts_in(json).contains(part));
        value.name != BLOCK_SIZE && !value.parts().iter().all(is_known)
    };
    let contested = new.iter().filter(is_contested).cloned().collect();

    // A later value for the same property replaces an earlier one.
    let all = derived.into_iter().filter(|value| is_unchanged(&value.resource)).chain(in_use).chain(new);
    let all: BTreeMap<_, _> = all.map(|value| ((value.resource.clone(), value.property()), value)).collect();
    Allocation { documents, derived: all.into_values().collect(), kept, contested }
}

/// Those of the `kept` values that a node which has just started would not derive from the `written` resources.
pub(super) fn not_derivable(
    kept: &[Derived],
    mut written: Vec<Arc<Document>>,
    last_good: &Goal,
) -> Vec<Derived> {
    allocate(&mut written, last_good);
    missing_from(&by_reference(&written), kept)
}

/// The values that these resources have in `running`, and that still fit them. A controller would keep the same.
fn values_in_use<'a>(written: impl Iterator<Item = &'a Arc<Document>>, running: &Goal) -> Vec<Derived> {
    let written = by_reference(written);
    // Blocks move when their size rises, and then all nodes can take the files' answer.
    let has_larger_blocks = |balancer: &ResourceRef| {
        let new = written.get(balancer).and_then(|new| LoadBalancer::of(&new.resource));
        new.zip(running.get::<LoadBalancer>(balancer))
            .is_some_and(|(new, old)| new.ports_per_backend > old.ports_per_backend)
    };
    let is_block_that_may_move = |block: &Value| {
        let frontend = block.pointer("/frontendIPConfiguration/resourceRef").and_then(Value::as_str);
        frontend
            .and_then(|it| ResourceRef::split(it).ok())
            .is_some_and(|(owner, _)| has_larger_blocks(&owner))
    };
    let mut values = allocate(&mut written.values().cloned().collect(), running);
    values.retain_mut(|value| {
        let Some(document) = written.get(&value.resource) else { return false };
        if value.name == BLOCK_SIZE {
            return !has_larger_blocks(&value.resource);
        }
        let (before, given) = (json_of(running.document(&value.resource)), document.to_value());
        let (before, given) = (value.parts_in(&before), value.parts_in(&given));
        let may_move = value.name == PORT_BLOCKS;
        let stays = |part: &Value| before.contains(part) && !(may_move && is_block_that_may_move(part));
        if let Value::Array(parts) = &mut value.value {
            parts.retain(|part| stays(part) || given.contains(part));
        }
        value.parts().iter().any(stays)
    });
    values
}

/// The values whose resources are among `documents`, and lack them.
fn missing_from(documents: &Documents, values: &[Derived]) -> Vec<Derived> {
    let mut missing = Vec::new();
    for (reference, values) in by_resource(values) {
        let Some(json) = documents.get(reference).map(|document| document.to_value()) else { continue };
        missing.extend(values.into_iter().filter(|value| !value.is_in(&json)).cloned());
    }
    missing
}

fn by_reference<'a>(documents: impl IntoIterator<Item = &'a Arc<Document>>) -> Documents {
    documents.into_iter().map(|document| (document.reference.clone(), document.clone())).collect()
}

fn by_resource(values: &[Derived]) -> BTreeMap<&ResourceRef, Vec<&Derived>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    values.iter().for_each(|value| all.entry(&value.resource).or_default().push(value));
    all
}

fn json_of(document: Option<&Arc<Document>>) -> Value {
    document.map(|document| document.to_value()).unwrap_or_default()
}

/// Why a resource with a contested value is refused.
pub(super) fn refusal(value: &Derived) -> Problem {
    let code =
        if value.name == "privateIPAddress" { Code::PrivateIPAddressInUse } else { Code::ResourceInUse };
    let message = format!(
        "cannot be derived from the files without moving a value that is in use; write {} there, or run `southd check --write` on this node",
        value.as_member()
    );
    Problem::error(code, value.property(), message)
}

/// The warning for a kept value that does not follow from the files.
pub(super) fn reminder(value: &Derived) -> Problem {
    let message = format!(
        "stays as it is here, but a node with no saved goal would derive another; write {} there, or run `southd check --write` on this node",
        value.as_member()
    );
    Problem::new(Severity::Warning, value.property(), message)
}
