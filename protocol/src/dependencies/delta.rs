//! Turns a change of the goal into the edges that it adds to the dependency graph and removes from it. This is done
//! once, for all nodes.

use std::collections::{BTreeMap, BTreeSet};

use super::needs::{RULES, Rule, Scope, Step};
use crate::goal::{Changed, Goal};
use crate::relations::Relation;
use crate::{Document, ResourceRef};

/// An edge of the dependency graph that has appeared or gone: whatever is in the scope `from` needs `target` in the
/// scope `to`.
pub(super) struct Edge<'a> {
    pub from: Scope,
    pub to: Scope,
    pub target: &'a ResourceRef,
    /// 1 if it has appeared, and -1 if it has gone.
    pub sign: i32,
}

/// A change of the goal, in the form from which slices are updated.
///
/// A changed resource loses all the edges of its old version and gains all those of its new one, so most cancel out.
#[derive(Default)]
pub struct Delta<'a> {
    /// The resources that were added, changed or deleted.
    pub(super) edited: BTreeSet<&'a ResourceRef>,
    /// The edges, by the resource that they start from.
    pub(super) edges: BTreeMap<&'a ResourceRef, Vec<Edge<'a>>>,
    /// The edges of the rules that take every resource of a type, by the scope that the node must be in.
    pub(super) of_nodes: BTreeMap<Scope, Vec<Edge<'a>>>,
}

impl<'a> Delta<'a> {
    /// Computes the delta of a change that has already been applied to `goal`.
    pub fn of(goal: &'a Goal, changed: &'a [Changed]) -> Self {
        let edited = changed.iter().flat_map(Changed::versions).map(|version| &version.reference).collect();
        let mut delta = Self { edited, ..Self::default() };
        for rule in RULES.iter().filter(|rule| rule.is_sent) {
            if let Step::Mutual(relation) = rule.step {
                delta.add_mutual(rule, relation, goal, changed);
            }
            for change in changed {
                change.before.iter().for_each(|old| delta.add(rule, old, -1));
                change.after.iter().for_each(|new| delta.add(rule, new, 1));
            }
        }
        delta
    }

    /// Adds the edges that one version of a resource makes by one rule.
    fn add(&mut self, rule: &Rule, version: &'a Document, sign: i32) {
        let (own, resource) = (&version.reference, &version.resource);
        let edge = |target| Edge { from: rule.from, to: rule.to, target, sign };
        let applies = |kind| own.kind == kind && (rule.condition)(resource);
        match rule.step {
            Step::Names(relation) if applies(relation.source()) => {
                self.edges.entry(own).or_default().extend(relation.targets(resource).into_iter().map(edge))
            }
            Step::NamedBy(relation) if applies(relation.source()) => {
                for named in relation.targets(resource) {
                    self.edges.entry(named).or_default().push(edge(own));
                }
            }
            Step::Every(kind) if applies(kind) => self.of_nodes.entry(rule.from).or_default().push(edge(own)),
            _ => {}
        }
    }

    /// Adds the edges of a `Step::Mutual` rule. Each depends on both of its ends, so the pairs before the change are
    /// compared with those after it.
    fn add_mutual(&mut self, rule: &Rule, relation: Relation, goal: &'a Goal, changed: &'a [Changed]) {
        // The order is reversed so that, for a resource that changed twice, the oldest version is kept.
        let relevant = changed.iter().rev().filter(|change| change.reference.kind == relation.source());
        let mut old = BTreeMap::new();
        relevant.for_each(|change| _ = old.insert(&change.reference, change.before.as_ref()));
        for sign in [-1, 1] {
            let resource = |reference: &ResourceRef| {
                let version = old.get(reference).filter(|_| sign < 0).copied();
                version.unwrap_or_else(|| goal.document(reference)).map(|document| &document.resource)
            };
            let mut pairs = BTreeSet::new();
            for one in old.keys().copied() {
                for other in resource(one).into_iter().flat_map(|it| relation.targets(it)) {
                    if resource(other).is_some_and(|it| relation.holds(it, one)) {
                        pairs.extend([(one, other), (other, one)]);
                    }
                }
            }
            for (origin, target) in pairs {
                self.edges.entry(origin).or_default().push(Edge {
                    from: rule.from,
                    to: rule.to,
                    target,
                    sign,
                });
            }
        }
    }
}
