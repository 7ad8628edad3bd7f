//! Matches interfaces to NICs. An interface is a NIC's port if its alias names that NIC.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::SwitchManager;
use southd_protocol::resources::managers::PortDefault;
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Id, Kind, ResourceRef};

use crate::{Facts, PortFacts};

/// An interface whose alias names a NIC, and that NIC if the goal has it.
#[derive(Debug, PartialEq)]
struct Candidate {
    facts: PortFacts,
    name: Option<Id>,
    nic: Option<ResourceRef>,
}

/// Decides between two interfaces that name one NIC: a running one wins, and then the newer. The older is most likely
/// left over from a restarted VM.
fn rank(port: &PortFacts) -> (bool, u32) {
    (port.is_running, port.port.ifindex)
}

/// The ports of this host, and the NIC of each.
#[derive(Debug, Default, PartialEq)]
pub struct Ports {
    seen: Arc<Vec<PortFacts>>,
    /// The interfaces whose alias names a NIC, by interface index.
    candidates: BTreeMap<u32, Candidate>,
    /// The ranks of each NIC's candidates.
    claims: BTreeMap<ResourceRef, BTreeSet<(bool, u32)>>,
    of_tenants: Vec<u32>,
    /// Whether `portDefaultState` lets a port with no NIC pass unfiltered.
    leaves_alone: bool,
}

impl Ports {
    pub fn plan(goal: &Goal, facts: &Facts) -> Self {
        let mut ports = Self::default();
        ports.update(goal, facts, &[]);
        ports
    }

    /// Applies changes of the interfaces and of the NICs. Returns the NICs whose port may have changed.
    pub(crate) fn update(
        &mut self,
        goal: &Goal,
        facts: &Facts,
        changed: &[Changed],
    ) -> BTreeSet<ResourceRef> {
        self.leaves_alone =
            goal.all::<SwitchManager>().any(|(_, manager)| manager.port_default == PortDefault::Allow);
        self.of_tenants = facts.tenant_ports.values().map(|port| port.ifindex).collect();
        let nics = changed.iter().filter(|it| it.reference.kind == Kind::NetworkInterfaces);
        let names: BTreeSet<_> = nics
            .flat_map(Changed::versions)
            .flat_map(|it| it.instance_id.iter().chain([&it.reference.id]))
            .collect();
        let is_renamed = |it: &Candidate| it.name.as_ref().is_some_and(|name| names.contains(name));

        let (stale, fresh): (Vec<_>, Vec<_>) = if self.seen == facts.ports {
            let stale = self.candidates.extract_if(.., |_, it| is_renamed(it));
            stale.map(|(_, it)| ((it.nic, rank(&it.facts)), it.facts)).unzip()
        } else {
            let mut fresh: BTreeMap<_, _> = facts.ports.iter().map(|it| (it.port.ifindex, it)).collect();
            let stale = self.candidates.extract_if(.., |index, it| {
                let is_kept = fresh.get(index) == Some(&&it.facts) && !is_renamed(it);
                !(is_kept && fresh.remove(index).is_some())
            });
            let stale = stale.map(|(_, it)| (it.nic, rank(&it.facts))).collect();
            (stale, fresh.into_values().cloned().collect())
        };
        self.seen = facts.ports.clone();

        let mut touched = BTreeSet::new();
        for (nic, rank) in stale {
            let Some(nic) = nic else { continue };
            if self.claims.get_mut(&nic).is_some_and(|ranks| ranks.remove(&rank) && ranks.is_empty()) {
                self.claims.remove(&nic);
            }
            touched.insert(nic);
        }
        for facts in fresh {
            let name: Option<Id> = facts.nic.parse().ok();
            let nic = name.as_ref().and_then(|name| goal.nic_named(name)).cloned();
            if let Some(nic) = &nic {
                self.claims.entry(nic.clone()).or_default().insert(rank(&facts));
                touched.insert(nic.clone());
            }
            self.candidates.insert(facts.port.ifindex, Candidate { facts, name, nic });
        }
        touched
    }

    /// The NICs that have a port.
    pub(crate) fn nics(&self) -> impl Iterator<Item = &ResourceRef> {
        self.claims.keys()
    }

    pub(crate) fn of(&self, nic: &ResourceRef) -> Option<&PortFacts> {
        Some(&self.candidates[&self.claims.get(nic)?.last()?.1].facts)
    }

    fn taken(&self) -> impl Iterator<Item = &Candidate> {
        self.candidates.values().filter(|it| it.nic.is_some() || !self.leaves_alone || it.facts.is_refused)
    }

    /// The interfaces that get the switch's programs. One that has no entry in its tables is blocked.
    pub fn managed(&self) -> BTreeSet<u32> {
        self.taken().map(|it| it.facts.port.ifindex).chain(self.of_tenants.iter().copied()).collect()
    }

    pub(crate) fn findings(&self) -> Vec<Finding> {
        let blocked = self.taken().filter_map(|Candidate { facts, nic, .. }| {
            let why = match nic.as_ref().and_then(|nic| Some((nic, self.of(nic)?))) {
                Some((_, first)) if rank(first) == rank(facts) => return None,
                Some((nic, first)) => format!("{:?} is already the port of {nic}", first.interface),
                None => format!("the goal has no valid NIC {:?}", facts.nic),
            };
            Some((Reverse(rank(facts)), format!("the port {:?} is blocked: {why}", facts.interface)))
        });
        let messages = BTreeMap::from_iter(blocked).into_values();
        messages.map(|message| Finding::warning(StateCode::PortBlocked, message)).collect()
    }
}
