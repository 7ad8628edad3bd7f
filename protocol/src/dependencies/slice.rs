//! Keeps a slice up to date. A slice is the part of the goal that the controller sends to one node.
//!
//! It holds a reference count for each resource and scope: the number of dependency edges that lead there. A change
//! adds and removes a few edges, and only a count that reaches or leaves zero is followed further. So the cost depends
//! on the size of the change, and not of the slice.

use std::collections::{BTreeMap, BTreeSet};

use strum::{EnumCount, IntoEnumIterator};

use super::delta::Delta;
use super::needs::{ByScope, RULES, Scope};
use super::subscribers::{Subscribers, Topic};
use crate::goal::Goal;
use crate::resources::Resource;
use crate::{Document, ResourceRef};

/// A set of scopes, with a bit for each.
#[derive(Clone, Copy, Default, PartialEq)]
struct Scopes(u32);

const _: () = assert!(Scope::COUNT <= u32::BITS as usize);

impl Scopes {
    fn has(self, scope: Scope) -> bool {
        self.0 >> scope as u32 & 1 == 1
    }

    fn flipped(self, scope: Scope) -> Self {
        Self(self.0 ^ 1 << scope as u32)
    }

    /// Whether the node subscribes to a resource in these scopes. Remote NICs are most of a slice, and need no
    /// subscription: each names its network, which has one.
    fn is_subscribed(self) -> bool {
        self.0 & !(1 << Scope::RemoteNic as u32) != 0
    }
}

/// A resource that the node needs. It is packed, as a controller holds millions.
#[derive(Clone, Copy)]
#[repr(Rust, packed(2))]
struct Needed {
    scopes: Scopes,
    /// The revision at which it came into the slice or last changed, or `MISSING`.
    since: u64,
}

/// Stands for the revision of a resource that is needed, but is not in the goal.
const MISSING: u64 = u64::MAX;

/// The changes to reference counts that are still to be made, for each scope.
type Pending<'a> = ByScope<Vec<(&'a ResourceRef, i32)>>;

/// The resources that one node is sent.
pub struct Slice {
    node: ResourceRef,
    needed: BTreeMap<ResourceRef, Needed>,
    /// The reference counts that are above one. The others follow from `Needed::scopes`.
    counts: BTreeMap<(Scope, ResourceRef), i32>,
    /// How many of the needed resources are in the goal.
    size: usize,
}

impl Slice {
    pub fn new(node: &ResourceRef, goal: &Goal, revision: u64) -> Self {
        let mut slice =
            Self { node: node.clone(), needed: BTreeMap::new(), counts: BTreeMap::new(), size: 0 };
        let mut pending = Pending::default();
        pending[Scope::of_node(node)].push((node, 1));
        slice.propagate(goal, node, pending, |_, _, _| {});
        // A map that is built in one go takes about half the memory.
        let date = |(reference, needed): (ResourceRef, Needed)| {
            let since = if goal.document(&reference).is_some() { revision } else { MISSING };
            (reference, Needed { since, ..needed })
        };
        slice.needed = std::mem::take(&mut slice.needed).into_iter().map(date).collect();
        slice.size = slice.references().count();
        slice
    }

    /// Its resources, in order.
    pub fn references(&self) -> impl Iterator<Item = &ResourceRef> {
        self.needed.iter().filter(|(_, needed)| needed.since != MISSING).map(|(reference, _)| reference)
    }

    /// How many resources it has.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The revision that a node must have applied for its status of this resource to be current. `None` if the resource
    /// is not in the slice.
    pub fn since(&self, reference: &ResourceRef) -> Option<u64> {
        self.needed.get(reference).map(|needed| needed.since).filter(|since| *since != MISSING)
    }

    /// Whether the node has no use for the secrets that a resource may hold, which are then left out.
    pub fn withholds_secrets_of(&self, document: &Document) -> bool {
        let is_own = |node: &ResourceRef| *node == self.node || self.scopes(node).has(Scope::HostedGateway);
        match &document.resource {
            Resource::Mux(_) | Resource::Gateway(_) => !is_own(&document.reference),
            Resource::VirtualGateway(tenant) => !tenant.gateway().is_some_and(is_own),
            Resource::Credential(_) => true,
            _ => false,
        }
    }

    /// Applies a change, and returns the resources that came, went or changed. It also updates this node's entries in
    /// `subscribers`.
    pub fn update(
        &mut self,
        goal: &Goal,
        delta: &Delta<'_>,
        revision: u64,
        subscribers: &mut Subscribers,
    ) -> Vec<ResourceRef> {
        let (node, mut pending) = (self.node.clone(), Pending::default());
        let origins = self.among(delta.edges.keys().copied(), |origin| delta.edges.contains_key(origin));
        let edges = origins.iter().filter_map(|origin| Some((self.scopes(origin), delta.edges.get(origin)?)));
        for (scopes, edges) in edges.chain(delta.of_nodes.values().map(|edges| (self.scopes(&node), edges))) {
            for edge in edges.iter().filter(|edge| scopes.has(edge.from)) {
                pending[edge.to].push((edge.target, edge.sign));
            }
        }
        let mut candidates = self.among(delta.edited.iter().copied(), |it| delta.edited.contains(it));
        self.propagate(goal, &node, pending, |reference, scope, [before, after]| {
            candidates.insert(reference.clone());
            if before.is_subscribed() != after.is_subscribed() {
                subscribers.set(&node, Topic::Resource(reference), after.is_subscribed());
            }
            if *reference == node {
                subscribers.set(&node, Topic::Scope(scope), after.has(scope));
            }
        });
        let is_news =
            |reference: &_| self.settle(goal, reference, delta.edited.contains(reference), revision);
        candidates.into_iter().filter(is_news).collect()
    }

    fn scopes(&self, reference: &ResourceRef) -> Scopes {
        self.needed.get(reference).map(|needed| needed.scopes).unwrap_or_default()
    }

    /// The needed resources that are also in another set. It walks whichever of the two is smaller.
    fn among<'a>(
        &self,
        others: impl ExactSizeIterator<Item = &'a ResourceRef>,
        is_other: impl Fn(&ResourceRef) -> bool,
    ) -> BTreeSet<ResourceRef> {
        match others.len() < self.needed.len() {
            true => others.filter(|other| self.needed.contains_key(other)).cloned().collect(),
            false => self.needed.keys().filter(|own| is_other(own)).cloned().collect(),
        }
    }

    /// Makes the pending changes of counts, and those that follow from them. It calls `flipped` for each resource that
    /// enters or leaves a scope, with its scopes before and after.
    fn propagate<'a>(
        &mut self,
        goal: &'a Goal,
        node: &'a ResourceRef,
        mut pending: Pending<'a>,
        mut flipped: impl FnMut(&ResourceRef, Scope, [Scopes; 2]),
    ) {
        for scope in Scope::iter() {
            let rules: Vec<_> = RULES.iter().filter(|rule| rule.is_sent && rule.from == scope).collect();
            let mut changes = std::mem::take(&mut pending[scope]);
            changes.sort_unstable();
            for run in changes.chunk_by(|one, other| one.0 == other.0) {
                let &[(reference, _), ..] = run else { continue };
                let change = run.iter().map(|(_, sign)| sign).sum();
                let Some(before) = self.count(reference, scope, change) else { continue };
                flipped(reference, scope, [before, before.flipped(scope)]);
                for rule in &rules {
                    let targets = rule.follow(goal, node, reference).into_iter();
                    pending[rule.to].extend(targets.map(|target| (target, i32::signum(change))));
                }
            }
        }
    }

    /// Changes one count. If the resource thereby enters or leaves the scope, it gives the scopes that it had.
    fn count(&mut self, reference: &ResourceRef, scope: Scope, change: i32) -> Option<Scopes> {
        if change == 0 {
            return None;
        }
        let new = Needed { scopes: Scopes::default(), since: MISSING };
        let needed = self.needed.entry(reference.clone()).or_insert(new);
        let (scopes, key) = (needed.scopes, (scope, reference.clone()));
        let before = if scopes.has(scope) { self.counts.remove(&key).unwrap_or(1) } else { 0 };
        if before + change > 1 {
            self.counts.insert(key, before + change);
        }
        ((before > 0) != (before + change > 0)).then(|| {
            needed.scopes = scopes.flipped(scope);
            scopes
        })
    }

    /// Updates one resource's revision, after all counts are updated. It returns whether the node must be told of the
    /// resource.
    fn settle(&mut self, goal: &Goal, reference: &ResourceRef, is_edited: bool, revision: u64) -> bool {
        let Some(needed) = self.needed.get_mut(reference) else { return false };
        let is_needed = { needed.scopes } != Scopes::default();
        let (was_in, is_in) = (needed.since != MISSING, is_needed && goal.document(reference).is_some());
        let is_news = was_in != is_in || (is_in && is_edited);
        if is_news {
            needed.since = if is_in { revision } else { MISSING };
        }
        if !is_needed {
            self.needed.remove(reference);
        }
        self.size = self.size + usize::from(is_in) - usize::from(was_in);
        is_news
    }

    fn topics(&self) -> impl Iterator<Item = Topic<'_>> {
        let resources = self.needed.iter().filter(|(_, needed)| { needed.scopes }.is_subscribed());
        let scopes = Scope::iter().filter(|scope| self.scopes(&self.node).has(*scope));
        resources.map(|(reference, _)| Topic::Resource(reference)).chain(scopes.map(Topic::Scope))
    }
}

impl Subscribers {
    /// Subscribes a new slice. Any earlier slice of the same node must have been removed.
    pub fn add(&mut self, slice: &Slice) {
        slice.topics().for_each(|topic| self.set(&slice.node, topic, true));
    }

    pub fn remove(&mut self, slice: &Slice) {
        slice.topics().for_each(|topic| self.set(&slice.node, topic, false));
    }
}
