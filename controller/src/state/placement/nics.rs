//! Places each NIC on the host that has its port, unless the operator has named a host.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use southd_protocol::channel::Facts;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::{Nic, Server, Typed};
use southd_protocol::{Document, Id, ResourceRef};

use crate::state::fleet::Fleet;
use crate::state::goal::{Learned, Put, StoredGoal};
use crate::state::sessions::Sessions;

/// A host that is disconnected keeps its NICs for this long, because it goes on forwarding while its agent restarts.
const GRACE: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct NicPlacement {
    /// For each NIC name in a port's alias: the nodes that have such a port, and whether it is running.
    ports: HashMap<Id, BTreeMap<ResourceRef, bool>>,
    /// For each network: the hosts that have its NICs, and how many each has.
    hosts: HashMap<ResourceRef, BTreeMap<ResourceRef, usize>>,
    /// For each NIC that has migrated: its previous host, until that has handed over its flows.
    previous_hosts: HashMap<ResourceRef, ResourceRef>,
    /// The resources to look at again at the next tick, when a grace period may be over or a write may succeed.
    retries: BTreeSet<ResourceRef>,
}

/// The NICs for which any of these nodes has reported a port. References to other resources are skipped.
pub fn nics_with_ports_on(goal: &Goal, sessions: &Sessions, nodes: &[ResourceRef]) -> BTreeSet<ResourceRef> {
    let names = nodes.iter().filter_map(|node| sessions.facts(node)).flat_map(|facts| facts.ports.keys());
    names.filter_map(|name| goal.nic_named(&name.parse().ok()?)).cloned().collect()
}

impl NicPlacement {
    /// Follows a change of the goal.
    pub fn follow(&mut self, changed: &[Changed]) {
        for change in changed {
            let [before, after] = [&change.before, &change.after].map(|version| {
                let nic = Nic::of(&version.as_ref()?.resource)?;
                Some((nic.server.as_ref()?, nic.network()))
            });
            if let Some((host, Some(network))) = after {
                *self.hosts.entry(network.clone()).or_default().entry(host.clone()).or_default() += 1;
            }
            if let Some((host, Some(network))) = before {
                self.count_out(network, host);
            }
            match (before, after) {
                (Some((before, _)), Some((after, _))) if before != after => {
                    self.previous_hosts.insert(change.reference.clone(), before.clone())
                }
                (Some(_), Some(_)) => None,
                _ => self.previous_hosts.remove(&change.reference),
            };
        }
    }

    /// Counts one NIC less of a network on a host.
    fn count_out(&mut self, network: &ResourceRef, host: &ResourceRef) {
        let Some(hosts) = self.hosts.get_mut(network) else { return };
        match hosts.get_mut(host) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = hosts.remove(host),
        }
        if hosts.is_empty() {
            self.hosts.remove(network);
        }
    }

    /// The hosts that have a NIC of this network.
    pub fn hosts_of(&self, network: &ResourceRef) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        self.hosts.get(network).into_iter().flat_map(BTreeMap::keys)
    }

    /// Takes the ports in a node's new facts, while `sessions` still has its old ones. Gives the NICs whose ports changed.
    pub fn take_ports(
        &mut self,
        goal: &Goal,
        sessions: &Sessions,
        node: &ResourceRef,
        facts: &Facts,
    ) -> Vec<ResourceRef> {
        let (before, mut changed) =
            (sessions.facts(node).into_iter().flat_map(|it| it.ports.keys()), Vec::new());
        // Removals come first, because two spellings of one name share an entry.
        let gone = before.filter(|name| !facts.ports.contains_key(*name)).map(|name| (name, None));
        for (name, running) in gone.chain(facts.ports.iter().map(|(name, running)| (name, Some(*running)))) {
            let Ok(name) = name.parse::<Id>() else { continue };
            let nodes = self.ports.entry(name.clone()).or_default();
            let before = match running {
                Some(running) => nodes.insert(node.clone(), running),
                None => nodes.remove(node),
            };
            if nodes.is_empty() {
                self.ports.remove(&name);
            }
            changed.extend(goal.nic_named(&name).filter(|_| before != running).cloned());
        }
        changed.extend(facts.arrived.iter().filter_map(|name| goal.nic_named(&name.parse().ok()?)).cloned());
        changed
    }

    /// The hosts that have a port for a NIC, and whether that port is running.
    pub fn ports_of(&self, goal: &Goal, nic: &Document) -> BTreeMap<&ResourceRef, bool> {
        let names = [&nic.reference.id].into_iter().chain(&nic.instance_id);
        let own = names.filter(|name| goal.nic_named(name) == Some(&nic.reference));
        let mut ports = BTreeMap::new();
        for (node, running) in own.filter_map(|name| self.ports.get(name)).flatten() {
            *ports.entry(node).or_default() |= running;
        }
        ports.retain(|node, _| goal.get::<Server>(node).is_some());
        ports
    }

    /// Whether a resource is a NIC whose VM may be running: its port was running when last reported, or its host has
    /// not connected yet.
    pub fn may_be_running(&self, goal: &Goal, sessions: &Sessions, document: &Document) -> bool {
        Nic::of(&document.resource).is_some_and(|nic| {
            nic.server.as_ref().is_some_and(|server| !sessions.is_known(server))
                || self.ports_of(goal, document).into_values().any(|is_running| is_running)
        })
    }

    /// A NIC, edited to be on the host to which it should move. It is `None` if it should stay, or is not a NIC.
    ///
    /// A running port wins over one that is down, and in a tie the NIC stays, unless its VM has announced itself at the
    /// other port. Only the new host's own controller moves it.
    pub fn place(
        &mut self,
        goal: &StoredGoal,
        sessions: &Sessions,
        fleet: &Fleet,
        document: &Document,
    ) -> Option<Put> {
        let nic = Nic::of(&document.resource)?;
        if nic.server.is_some() && goal.learned(&document.reference).is_none() {
            return None;
        }
        let ports = self.ports_of(goal, document);
        let others = ports.iter().filter(|(node, _)| Some(**node) != nic.server.as_ref());
        let has_arrived = |node: &ResourceRef| {
            let mut names = sessions.facts(node).into_iter().flat_map(|facts| &facts.arrived);
            names
                .any(|name| name.parse().is_ok_and(|name| goal.nic_named(&name) == Some(&document.reference)))
        };
        let (best, running) = others
            .max_by_key(|(node, running)| (sessions.is_connected(node), **running, has_arrived(node)))?;
        let has_migrated = *running && has_arrived(best);
        let may_leave = nic.server.as_ref().is_none_or(|current| match sessions.away_for(current) {
            None => ports.get(current) < Some(running) || (has_migrated && !has_arrived(current)),
            Some(away) => has_migrated || (away > GRACE && *running && fleet.trusts_silence()),
        });
        if may_leave && sessions.is_local(best) {
            return Learned::Server((*best).clone()).put_into(document);
        }
        self.retries.insert(document.reference.clone());
        None
    }

    /// The host to pass a migrated NIC's flows to. Only the NIC's previous host may send them, and only once.
    pub fn take_handover_target<'a>(
        &mut self,
        goal: &'a Goal,
        from: &ResourceRef,
        nic: &ResourceRef,
    ) -> Option<&'a ResourceRef> {
        self.previous_hosts.get(nic).filter(|host| *host == from)?;
        self.previous_hosts.remove(nic);
        goal.get::<Nic>(nic)?.server.as_ref()
    }

    pub fn retry_later(&mut self, references: impl IntoIterator<Item = ResourceRef>) {
        self.retries.extend(references);
    }

    pub fn take_retries(&mut self) -> Vec<ResourceRef> {
        std::mem::take(&mut self.retries).into_iter().collect()
    }
}
