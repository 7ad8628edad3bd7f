//! An index from resources to the nodes that a change of them can concern.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::delta::Delta;
use super::needs::Scope;
use crate::ResourceRef;

/// Something whose changes a node subscribes to.
pub(super) enum Topic<'a> {
    /// A resource, and whatever names it.
    Resource(&'a ResourceRef),
    /// The resources that a node in this scope needs because of their type alone.
    Scope(Scope),
}

/// The nodes that subscribe to each topic. With it, a write visits only the nodes that it may concern, however many are
/// connected.
#[derive(Default)]
pub struct Subscribers {
    /// The subscribed nodes. The sets below hold indexes into this list, which take far less memory than references.
    nodes: Vec<ResourceRef>,
    numbers: HashMap<ResourceRef, u32>,
    by_resource: HashMap<ResourceRef, BTreeSet<u32>>,
    by_scope: BTreeMap<Scope, BTreeSet<u32>>,
}

impl Subscribers {
    /// The nodes whose slices a change may alter. No other slice is affected.
    pub fn of(&self, delta: &Delta<'_>) -> Vec<ResourceRef> {
        let resources = delta.edited.iter().chain(delta.edges.keys());
        let by_resource = resources.filter_map(|resource| self.by_resource.get(*resource));
        let by_scope = delta.of_nodes.keys().filter_map(|scope| self.by_scope.get(scope));
        let mut numbers = BTreeSet::<u32>::new();
        by_resource.chain(by_scope).for_each(|more| numbers.extend(more));
        numbers.into_iter().filter_map(|number| self.nodes.get(number as usize).cloned()).collect()
    }

    pub(super) fn set(&mut self, node: &ResourceRef, topic: Topic<'_>, is_subscribed: bool) {
        let next = || {
            self.nodes.push(node.clone());
            self.nodes.len() as u32 - 1
        };
        let number = *self.numbers.entry(node.clone()).or_insert_with(next);
        match (topic, is_subscribed) {
            (Topic::Scope(scope), true) => _ = self.by_scope.entry(scope).or_default().insert(number),
            (Topic::Scope(scope), false) => _ = self.by_scope.entry(scope).or_default().remove(&number),
            (Topic::Resource(resource), true) => {
                self.by_resource.entry(resource.clone()).or_default().insert(number);
            }
            (Topic::Resource(resource), false) => {
                if self.by_resource.get_mut(resource).is_some_and(|all| all.remove(&number) && all.is_empty())
                {
                    self.by_resource.remove(resource);
                }
            }
        }
    }
}
