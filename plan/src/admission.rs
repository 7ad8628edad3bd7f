//! Admission control: it lets into a node's goal only what fits in the node's tables. It works the same for every table
//! and role.
//!
//! A change is planned tentatively, before any target sees it. If a network would exceed its share, the resources that
//! make it grow are withheld: they are refused as invalid ones are, and the change is planned again. So a resource is
//! admitted whole or not at all. A withheld resource keeps its last good version, and if it has none the plan fails
//! closed.

mod inputs;
mod select;
mod tentative;
mod withheld;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use southd_protocol::goal::{Changed, Goal};
use southd_protocol::read::Entry;
use southd_protocol::resources::quotas::Table;
use southd_protocol::{Document, Kind, ResourceRef};
use southd_tables::shares::Limits;

use self::select::TableBudget;
use self::tentative::TentativeChange;
use crate::black_holes::{BlackHole, BlackHoles};
use crate::demand::{ByNetwork, ByResource, Demand, FilterSizes, Plan};
use crate::entries::Entries;
use crate::{Facts, News};

pub use self::inputs::Inputs;
pub use self::select::Shortage;
pub use self::withheld::Withheld;

/// The result of admitting a change.
pub struct Admitted {
    /// The changes that the goal really got. Each resource is named once.
    pub changed: Vec<Changed>,
    /// Whether the plan's entries were counted. They are not if neither the goal nor the facts changed.
    pub is_measured: bool,
}

/// The state of admission control on one node: what each network uses, and what is withheld.
#[derive(Default)]
pub struct Admission {
    withheld: BTreeMap<ResourceRef, Withheld>,
    /// Whether anything has changed, since the withheld resources were last tried, that could let one fit.
    may_fit: bool,
    /// What the plan in force needs, and the facts that it was made from.
    used: ByNetwork,
    facts: Option<Facts>,
    /// The size of each table that the role has.
    capacities: Entries,
    networks: usize,
    filters: FilterSizes,
    /// How many resources have been withheld since the start.
    refusals: BTreeMap<(ResourceRef, Table), u64>,
    /// The black holes from before the restart. They stand for withheld resources, which the saved goal lacks.
    pub inherited: BlackHoles,
}

impl Admission {
    /// Starts admission for a node whose tables have these sizes.
    pub fn new(capacities: Entries) -> Self {
        Self { capacities, ..Self::default() }
    }

    /// Updates `plan` with as much of `news` as fits, and takes the rest back out of the goal.
    pub fn admit<P: Plan>(&mut self, plan: &mut Option<P>, inputs: &mut Inputs<'_>, news: News) -> Admitted {
        let count = self.withheld.len();
        let mut tentative = TentativeChange::new(plan, inputs, news);
        // Files give the whole goal each time. What did not fit before waits for `retry`.
        for change in &tentative.asked {
            let repeats = |it: &&Withheld| change.after.as_ref().is_some_and(|new| new.same_as(&it.document));
            if let Some(withheld) = self.withheld.get(&change.reference).filter(repeats) {
                tentative.left_out.insert(change.reference.clone(), withheld.has_last_good);
            }
        }
        self.withheld.retain(|reference, it| {
            tentative.left_out.contains_key(reference)
                || tentative.inputs.validated.refusal(reference) == Some(&[it.problem()])
        });
        if !tentative.left_out.is_empty() {
            tentative.redo(&self.withheld);
        }
        self.mark_black_holes(&mut tentative);
        if tentative.applied.is_empty()
            && self.withheld.len() == count
            && self.facts.as_ref() == Some(tentative.inputs.facts)
        {
            tentative.follow(None);
            return Admitted { changed: Vec::new(), is_measured: false };
        }
        let (before, networks) = ((!self.withheld.is_empty()).then(|| self.used.clone()), self.networks);
        for reference in self.fit(&mut tentative) {
            let Shortage { network, table, .. } = &self.withheld[&reference].shortage;
            *self.refusals.entry((network.clone(), *table)).or_default() += 1;
            self.may_fit = true;
        }
        self.may_fit |= before
            .is_some_and(|before| self.networks < networks || self.could_help(&before, &tentative.applied));
        Admitted { changed: tentative.applied, is_measured: true }
    }

    /// Whether a change may have made room for something that is withheld, or has a bearing on what that needs.
    /// Most changes of other networks do not, and trying again takes long.
    fn could_help(&self, before: &ByNetwork, changed: &[Changed]) -> bool {
        let (then, now): (Entries, Entries) = (before.values().sum(), self.used.values().sum());
        let shortages = || self.withheld.values().map(|it| &it.shortage);
        let networks: BTreeSet<_> = shortages().map(|shortage| &shortage.network).collect();
        let is_near = |it: &ResourceRef| networks.contains(it) || self.withheld.contains_key(it);
        let has_bearing = |version: &Arc<Document>| {
            version.reference.kind == Kind::VirtualNetworkManager
                || is_near(&version.reference)
                || version.resource.references().into_iter().any(|(_, named)| is_near(named))
        };
        shortages().any(|it| now[it.table] < then[it.table])
            || networks.iter().any(|network| before.get(*network) != self.used.get(*network))
            || changed.iter().flat_map(Changed::versions).any(has_bearing)
    }

    /// Whether `retry` could do any good.
    pub fn may_fit(&self) -> bool {
        self.may_fit && !self.withheld.is_empty()
    }

    /// Tries again all that is withheld. It costs as much as planning those resources a few times.
    pub fn retry<P: Plan>(&mut self, plan: &mut Option<P>, inputs: &mut Inputs<'_>) -> Admitted {
        let entries = std::mem::take(&mut self.withheld).into_values().map(|it| Entry::Valid(it.document));
        let changed = inputs.validated.amend(entries.collect(), &[]);
        let mut tentative = TentativeChange::new(plan, inputs, News { changed, ..News::default() });
        self.mark_black_holes(&mut tentative);
        self.fit(&mut tentative);
        self.may_fit = !tentative.applied.is_empty();
        Admitted { changed: tentative.applied, is_measured: true }
    }

    fn mark_black_holes<P: Plan>(&self, tentative: &mut TentativeChange<'_, '_, P>) {
        let absent = self.withheld.values().filter(|it| !it.has_last_good).map(|it| &*it.document);
        let holes =
            self.inherited.clone().into_iter().chain(BlackHole::of(tentative.goal(), absent)).collect();
        tentative.inputs.facts.black_holes = holes;
    }

    fn measure<P: Plan>(
        &mut self,
        tentative: &mut TentativeChange<'_, '_, P>,
        facts: Option<&Facts>,
        is_itemized: bool,
    ) -> (ByNetwork, ByResource) {
        let node = tentative.inputs.node;
        let (plan, goal) = tentative.follow(facts);
        let demand = Demand::of(plan, goal, is_itemized, &mut self.filters);
        self.networks = demand.by_network.len() - usize::from(demand.by_network.contains_key(node));
        (demand.by_network, demand.by_resource.unwrap_or_default())
    }

    fn budget<'a>(&self, goal: &'a Goal) -> TableBudget<'a> {
        TableBudget { goal, capacities: self.capacities, networks: self.networks }
    }

    /// Withholds resources until the rest fit, and returns those that it withheld.
    fn fit<P: Plan>(&mut self, tentative: &mut TentativeChange<'_, '_, P>) -> Vec<ResourceRef> {
        let (mut wanted, mut refused) = (self.measure(tentative, None, false).0, Vec::new());
        let earlier_facts = self.facts.take();
        if !self.budget(tentative.goal()).holds(&self.used, &wanted) {
            // What is in force is the plan before the change. After a start, that is the saved goal's.
            let sizes = self.filters.clone();
            tentative.undo();
            let mut held = self.measure(tentative, earlier_facts.as_ref(), true).1;
            self.budget(tentative.goal()).release_overfull(&mut held);
            self.filters.extend(sizes);
            // Each round withholds more, so they end.
            loop {
                tentative.redo(&self.withheld);
                self.mark_black_holes(tentative);
                let (by_network, by_resource) = self.measure(tentative, None, true);
                wanted = by_network;
                let before = refused.len();
                for (resource, shortage) in self.budget(tentative.goal()).select(&held, &by_resource) {
                    for (cause, keeps) in
                        tentative.causes(&resource, held.contains_key(&resource), &shortage.network)
                    {
                        refused.extend(self.withhold(tentative, cause, keeps, &shortage));
                    }
                }
                if refused.len() == before {
                    break;
                }
            }
        }
        self.refusals.retain(|(network, _), _| {
            wanted.contains_key(network) || tentative.goal().document(network).is_some()
        });
        (self.used, self.facts) = (wanted, Some(tentative.inputs.facts.clone()));
        refused
    }

    /// Withholds one resource. Returns it, unless it is exempt or was already withheld as far.
    fn withhold<P: Plan>(
        &mut self,
        tentative: &mut TentativeChange<'_, '_, P>,
        resource: ResourceRef,
        has_last_good: bool,
        shortage: &Shortage,
    ) -> Option<ResourceRef> {
        // These are never withheld: all tenants depend on them, and they are small. They may use the reserve.
        let is_exempt = resource == *tentative.inputs.node
            || matches!(resource.kind, Kind::LoadBalancerManager | Kind::LogicalNetworks);
        let document = tentative.goal().document(&resource).filter(|_| !is_exempt)?.clone();
        if tentative.left_out.get(&resource).is_some_and(|kept| has_last_good || !kept) {
            return None;
        }
        tentative.left_out.insert(resource.clone(), has_last_good);
        // If it is withheld already, the validated goal has only its last good version.
        let document = self.withheld.remove(&resource).map_or(document, |earlier| earlier.document);
        self.withheld
            .insert(resource.clone(), Withheld { document, shortage: shortage.clone(), has_last_good });
        Some(resource)
    }

    pub fn withheld(&self) -> &BTreeMap<ResourceRef, Withheld> {
        &self.withheld
    }

    /// The entries that each network is charged. Entries that belong to no network are charged to the node.
    pub fn used(&self) -> &ByNetwork {
        &self.used
    }

    /// How each table that the role fills is divided.
    pub fn limits(&self, goal: &Goal) -> impl Iterator<Item = (Table, Limits)> {
        let budget = self.budget(goal);
        self.capacities.iter().map(move |(table, _)| (table, budget.limits(table)))
    }

    pub fn refusals(&self) -> &BTreeMap<(ResourceRef, Table), u64> {
        &self.refusals
    }
}
