//! Dirty marks: the parts of a node's plan that a change of the goal makes stale.
//!
//! It follows the table of needs backwards, from the changed resources to all that read them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use strum::IntoEnumIterator;

use super::needs::{ByScope, RULES, Rule, Scope, Step};
use crate::goal::{Changed, Goal};
use crate::relations::Relation;
use crate::{Document, Kind, ResourceRef};

/// For each scope, the resources that read something that has changed. A changed resource is dirty in every scope.
#[derive(Default)]
pub struct Dirty<'a> {
    /// Each changed resource, with its versions before and after.
    changed: BTreeMap<&'a ResourceRef, Vec<&'a Arc<Document>>>,
    readers: ByScope<BTreeSet<&'a ResourceRef>>,
    /// The scopes in which everything is dirty.
    is_all: ByScope<bool>,
}

impl<'a> Dirty<'a> {
    /// Marks what a change makes stale. The change has already been applied to `goal`.
    ///
    /// Only the NICs that are `local` are marked in `Scope::LocalNic`, which spares a walk over a whole network.
    pub fn of(
        goal: &'a Goal,
        changed: &'a [Changed],
        local: impl Iterator<Item = &'a ResourceRef> + Clone,
    ) -> Self {
        let mut dirty = Self::default();
        for change in changed {
            dirty.changed.entry(&change.reference).or_default().extend(change.versions());
        }
        for scope in Scope::iter().rev() {
            for rule in RULES.iter().filter(|rule| rule.is_read && rule.from == scope) {
                let is_of_kind = |kind| dirty.of_kind(rule.to, kind).next().is_some();
                let is_all =
                    dirty.is_all(rule.to) || matches!(rule.step, Step::Every(kind) if is_of_kind(kind));
                let readers = dirty.readers_by(rule, goal, local.clone());
                dirty.is_all[scope] |= is_all;
                dirty.readers[scope].extend(readers);
            }
        }
        dirty
    }

    /// The resources that read a dirty one by this rule.
    fn readers_by(
        &self,
        rule: &Rule,
        goal: &'a Goal,
        local: impl Iterator<Item = &'a ResourceRef>,
    ) -> Vec<&'a ResourceRef> {
        match rule.step {
            Step::Names(relation) => {
                let mut dirty = self.of_kind(rule.to, relation.target()).peekable();
                let reads_dirty = |user: &&ResourceRef| {
                    let named = goal.document(user).map(|user| relation.targets(&user.resource));
                    named.into_iter().flatten().any(|named| self.has(rule.to, named))
                };
                match rule.from {
                    _ if dirty.peek().is_none() => Vec::new(),
                    Scope::LocalNic => local.filter(reads_dirty).collect(),
                    // Any change of a NIC comes here, and few of its network's load balancers give SNAT.
                    _ if relation == Relation::OutboundRuleSubnet => {
                        dirty.flat_map(|named| goal.snat_balancers(named)).collect()
                    }
                    _ => dirty.flat_map(|named| goal.referrers_of_kind(named, relation.source())).collect(),
                }
            }
            // What a resource named before the change has lost it, and so is dirty too.
            Step::NamedBy(relation) | Step::Mutual(relation) => {
                let versions = self.of_kind(rule.to, relation.source()).flat_map(|user| {
                    self.changed.get(user).into_iter().flatten().copied().chain(goal.document(user))
                });
                versions.flat_map(|version| relation.targets(&version.resource)).collect()
            }
            Step::Every(_) | Step::Node => Vec::new(),
        }
    }

    /// Whether everything in a scope is dirty, including resources that `of_kind` does not list.
    pub fn is_all(&self, scope: Scope) -> bool {
        self.is_all[scope]
    }

    pub fn has(&self, scope: Scope, reference: &ResourceRef) -> bool {
        self.is_all(scope) || self.changed.contains_key(reference) || self.readers[scope].contains(reference)
    }

    /// The resources of one type that are marked individually in a scope. The same one may be listed twice.
    pub fn of_kind(&self, scope: Scope, kind: Kind) -> impl Iterator<Item = &'a ResourceRef> + use<'a, '_> {
        let first = ResourceRef::before(kind);
        let changed = self.changed.range::<ResourceRef, _>(&first..).map(|(reference, _)| *reference);
        let readers = self.readers[scope].range::<ResourceRef, _>(&first..).copied();
        let is_of_kind = move |reference: &&ResourceRef| reference.kind == kind;
        changed.take_while(is_of_kind).chain(readers.take_while(is_of_kind))
    }

    /// The load balancers and public addresses that are dirty. `None` if all are.
    pub fn lb_services(&self) -> Option<BTreeSet<ResourceRef>> {
        let kinds = [Kind::LoadBalancers, Kind::PublicIpAddresses].into_iter();
        let owners = kinds.flat_map(|kind| self.of_kind(Scope::LbService, kind));
        (!self.is_all(Scope::LbService)).then(|| owners.cloned().collect())
    }
}
