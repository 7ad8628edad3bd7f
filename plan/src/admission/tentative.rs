//! A tentative change: it is applied to the goal and the plan, and can be undone and redone without the resources that
//! do not fit.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::{Kind, ResourceRef};

use super::inputs::Inputs;
use super::withheld::Withheld;
use crate::{Facts, News, Plan};

/// Merges successive changes into one for each resource, and drops those that cancel out.
fn combine(changes: impl IntoIterator<Item = Changed>) -> Vec<Changed> {
    let mut all = BTreeMap::<_, Changed>::new();
    for change in changes {
        all.entry(change.reference.clone())
            .and_modify(|first| first.after.clone_from(&change.after))
            .or_insert(change);
    }
    let is_news = |change: &Changed| match (&change.before, &change.after) {
        (Some(before), Some(after)) => !before.same_as(after),
        (before, after) => before.is_some() || after.is_some(),
    };
    all.into_values().filter(is_news).collect()
}

/// One change while it is tried.
pub(super) struct TentativeChange<'a, 'b, P> {
    pub inputs: &'a mut Inputs<'b>,
    plan: &'a mut Option<P>,
    /// The changes that the source asked for, sorted by reference.
    pub asked: Vec<Changed>,
    /// Those of them that the goal has now.
    pub applied: Vec<Changed>,
    /// The changes that the plan has not been updated with yet.
    news: News,
    /// The resources that are left out, and whether each keeps the version that it had.
    pub left_out: BTreeMap<ResourceRef, bool>,
}

impl<'a, 'b, P: Plan> TentativeChange<'a, 'b, P> {
    pub(super) fn new(plan: &'a mut Option<P>, inputs: &'a mut Inputs<'b>, news: News) -> Self {
        let asked = combine(news.changed.iter().cloned());
        Self { inputs, plan, applied: asked.clone(), asked, news, left_out: BTreeMap::new() }
    }

    pub(super) fn goal(&self) -> &Goal {
        self.inputs.validated.goal()
    }

    /// Brings the plan up to date, using `facts` if they are given and the current facts otherwise.
    pub(super) fn follow(&mut self, facts: Option<&Facts>) -> (&P, &Goal) {
        let Inputs { node, validated, facts: latest, health } = &*self.inputs;
        let (goal, facts, news) = (validated.goal(), facts.unwrap_or(latest), std::mem::take(&mut self.news));
        self.plan.iter_mut().for_each(|plan| plan.update(goal, &news, facts, health));
        (self.plan.get_or_insert_with(|| P::new(node, goal, facts, health)), goal)
    }

    pub(super) fn undo(&mut self) {
        self.inputs.validated.undo(&self.applied);
        self.news.changed.append(&mut self.applied);
    }

    pub(super) fn redo(&mut self, withheld: &BTreeMap<ResourceRef, Withheld>) {
        self.undo();
        let asked = || self.asked.iter().filter(|change| !self.left_out.contains_key(&change.reference));
        let put = asked().filter_map(|change| change.after.clone()).collect();
        let deleted = asked().filter(|change| change.after.is_none()).map(|change| &change.reference);
        let absent = self.left_out.iter().filter(|(_, has_last_good)| !**has_last_good).map(|it| it.0);
        let delete: Vec<_> = deleted.chain(absent).cloned().collect();
        let problems = withheld.iter().map(|(reference, it)| (reference.clone(), it.problem()));
        self.applied = combine(self.inputs.validated.redo(put, &delete, problems));
        self.news.changed.extend(self.applied.iter().cloned());
    }

    /// The change of a resource that has a new version in the validated goal.
    fn new_version(&self, reference: &ResourceRef) -> Option<&Changed> {
        let position = self.applied.binary_search_by(|change| change.reference.cmp(reference)).ok()?;
        Some(&self.applied[position]).filter(|change| change.after.is_some())
    }

    /// The resources to withhold so that `resource` does not grow. Each comes with whether it keeps its previous
    /// version.
    pub(super) fn causes(
        &self,
        resource: &ResourceRef,
        is_in_force: bool,
        network: &ResourceRef,
    ) -> Vec<(ResourceRef, bool)> {
        if !is_in_force || self.new_version(resource).is_some() {
            return vec![(resource.clone(), is_in_force)];
        }
        // It grows by others, as a load balancer does by the NICs that join its pool.
        let goal = self.goal();
        let linked_to = |target: &ResourceRef| -> Vec<_> {
            let named = goal.document(target).into_iter().flat_map(|it| it.resource.references());
            let linked = named.map(|(_, named)| named).chain(goal.referrers(target)).chain([target]);
            linked.filter_map(|it| self.new_version(it)).collect()
        };
        // The merged ACLs of a NIC's security tags are charged to the first, and grow by any of them.
        let merged = goal.referrers_of_kind(resource, Kind::SecurityTags).flat_map(|tag| goal.nics_of(tag));
        let merged = merged.filter(|(_, nic)| nic.network() == Some(network));
        let merged: BTreeSet<_> =
            merged.flat_map(|(_, nic)| goal.acls_of_tags(nic)).chain([resource]).collect();
        let linked: Vec<_> = merged.into_iter().flat_map(linked_to).unique_by(|it| &it.reference).collect();
        let mut suspects = if linked.is_empty() { linked_to(network) } else { linked };
        suspects.retain(|change| !change.reference.kind.is_node());
        // New resources go before changed ones. Half may be enough, and the next round tells.
        suspects.sort_by_key(|change| change.before.is_some());
        suspects.truncate(suspects.len().div_ceil(2));
        suspects.into_iter().map(|change| (change.reference.clone(), change.before.is_some())).collect()
    }
}
