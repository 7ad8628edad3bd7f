//! What the operator left out and agents can see: a node's provider addresses, and a NIC's host.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde_json::{Value, json};
use southd_protocol::channel::Facts;
use southd_protocol::edit::slot;
use southd_protocol::resources::{Nic, Resource, Server, Typed};
use southd_protocol::{Document, Id, ResourceRef};

use super::fleet::News;
use super::write::Put;
use super::{Fabric, Failure, Learned};
use crate::Error;

/// A host forwards while its agent restarts, so one that is away keeps its NICs for this long.
const GRACE: Duration = Duration::from_secs(15);

/// For each name in a port's alias: the nodes that have such a port, and whether it is running.
#[derive(Default)]
pub struct Sightings {
    ports: HashMap<Id, BTreeMap<ResourceRef, bool>>,
    /// Resources whose turn may come with time: a holder's grace runs out, or a write succeeds.
    pub(super) pending: BTreeSet<ResourceRef>,
}

impl Learned {
    /// Whether an operator's version lacks this value, or only repeats it from a GET.
    pub(super) fn leaves_room_in(&self, document: &Document, was_read: bool) -> bool {
        match (self, &document.resource) {
            (Self::Server(server), Resource::Nic(nic)) => {
                nic.server.as_ref().is_none_or(|given| was_read && given == server)
            }
            (Self::Addresses(learned), resource) => addresses_of(resource).is_some_and(|given| {
                let is_learned = |address: &IpAddr| learned.iter().any(|net| net.addr() == *address);
                given.is_empty() || (was_read && given.iter().all(is_learned))
            }),
            _ => false,
        }
    }

    /// Puts the value into the JSON of a valid resource, whose keys and shapes the reader has made regular.
    pub(super) fn write(&self, resource: &mut Value) {
        let is_gateway = resource["resourceRef"].as_str().is_some_and(|path| path.starts_with("/gateways/"));
        let properties = slot(resource, &["properties"]);
        let addresses = match self {
            Self::Server(server) => return *slot(properties, &["server"]) = json!({"resourceRef": server}),
            Self::Addresses(addresses) => addresses,
        };
        if let Some(peers) = properties.pointer_mut("/routerConfiguration/peerRouterConfigurations") {
            for peer in peers.as_array_mut().into_iter().flatten().filter(|peer| peer.is_object()) {
                let is_ipv6 = peer["routerIPAddress"].as_str().is_some_and(|address| address.contains(':'));
                *slot(peer, &["localIPAddress"]) =
                    json!(addresses.iter().map(IpNet::addr).find(|own| own.is_ipv6() == is_ipv6));
            }
            return;
        }
        if is_gateway {
            let entry = |net: &IpNet| json!({"ipAddress": net.addr(), "prefixLength": net.prefix_len()});
            return *slot(properties, &["externalIPAddress"]) = addresses.iter().map(entry).collect();
        }
        let mut interfaces = properties["networkInterfaces"].as_array().cloned().unwrap_or_default();
        let is_data = |interface: &Value| {
            let flag = interface["properties"]["isBMC"].to_string().to_lowercase();
            interface.is_object() && !flag.contains("true") && !flag.contains("enable")
        };
        if !interfaces.iter().any(is_data) {
            interfaces.push(json!({"resourceId": "southd-uplink"}));
        }
        let entry =
            |net: &IpNet| json!({"ipAddress": net.addr(), "networkPrefix": net.prefix_len().to_string()});
        if let Some(uplink) = interfaces.iter_mut().find(|interface| is_data(interface)) {
            *slot(uplink, &["properties", "ipConfiguration"]) = addresses.iter().map(entry).collect();
        }
        *slot(properties, &["networkInterfaces"]) = interfaces.into();
    }
}

/// Those of a node. A MUX with no peer has nowhere to hold one.
fn addresses_of(resource: &Resource) -> Option<Vec<IpAddr>> {
    match resource {
        Resource::Mux(mux) if !mux.peers.is_empty() => Some(mux.addresses()),
        Resource::Server(server) => Some(server.addresses.clone()),
        Resource::Gateway(gateway) => Some(gateway.addresses.clone()),
        _ => None,
    }
}

impl Fabric {
    /// Takes a node's latest facts.
    pub(super) fn sight(&mut self, node: &ResourceRef, facts: Facts) {
        let Some(state) = self.nodes.get_mut(node) else { return };
        let before = std::mem::replace(&mut state.facts, facts).ports;
        let mut touched = vec![node.clone()];
        let now = &state.facts.ports;
        // Withdrawals come first, as two spellings of a name share an entry.
        let gone = before.keys().filter(|name| !now.contains_key(*name)).map(|name| (name, None));
        for (name, running) in gone.chain(now.iter().map(|(name, running)| (name, Some(*running)))) {
            let Ok(name) = name.parse::<Id>() else { continue };
            let seen = self.sightings.ports.entry(name.clone()).or_default();
            let before = match running {
                Some(running) => seen.insert(node.clone(), running),
                None => seen.remove(node),
            };
            if seen.is_empty() {
                self.sightings.ports.remove(&name);
            }
            touched.extend(self.goal.nic_named(&name).filter(|_| before != running).cloned());
        }
        self.learn(touched);
    }

    /// The nodes that have a port for a NIC, and whether it is running.
    pub(super) fn ports_of(&self, nic: &Document) -> BTreeMap<&ResourceRef, bool> {
        let names = [&nic.reference.id].into_iter().chain(&nic.instance_id);
        let own = names.filter(|name| self.goal.nic_named(name) == Some(&nic.reference));
        let mut ports = BTreeMap::new();
        for (node, running) in own.filter_map(|name| self.sightings.ports.get(name)).flatten() {
            *ports.entry(node).or_default() |= running;
        }
        ports.retain(|node, _| self.goal.get::<Server>(node).is_some());
        ports
    }

    /// Whether it is a NIC whose VM runs, or may: its port was running when last seen, or its host has not been heard.
    pub fn may_be_running(&self, document: &Document) -> bool {
        Nic::of(&document.resource).is_some_and(|nic| {
            nic.server.as_ref().is_some_and(|server| !self.nodes.contains_key(server))
                || self.ports_of(document).into_values().any(|is_running| is_running)
        })
    }

    pub(super) fn learn_pending(&mut self) {
        let pending = std::mem::take(&mut self.sightings.pending);
        self.learn(pending.into_iter().collect());
    }

    /// Records what agents see of these resources, where the operator has not spoken.
    pub(super) fn learn(&mut self, references: Vec<ResourceRef>) {
        self.record_peerings(&references);
        // A server that is new, or back, may have ports that were seen while they could not count.
        let hosts = references.iter().filter_map(|reference| self.nodes.get(reference));
        let names = hosts.flat_map(|host| host.facts.ports.keys()).filter_map(|name| name.parse().ok());
        let mut due: BTreeSet<_> = names.filter_map(|name| self.goal.nic_named(&name)).cloned().collect();
        due.extend(references);
        let mut placements = Vec::new();
        for reference in due {
            let Some(document) = self.goal.document(&reference).cloned() else { continue };
            if let Some(nic) = Nic::of(&document.resource) {
                placements.extend(
                    self.place(&document, nic).and_then(|server| with(&document, Learned::Server(server))),
                );
            } else if let Some(addresses) = addresses_of(&document.resource) {
                self.record_addresses(&document, &addresses);
            }
        }
        let placed: Vec<_> = placements.iter().map(|(nic, _)| nic.reference.clone()).collect();
        if !placed.is_empty() && self.commit(placements).is_err() {
            self.sightings.pending.extend(placed);
        }
    }

    /// The host to which a NIC should move. A running port beats one that is down, and a tie stays.
    fn place(&mut self, document: &Document, nic: &Nic) -> Option<ResourceRef> {
        if nic.server.is_some() && self.learned(&document.reference).is_none() {
            return None;
        }
        let ports = self.ports_of(document);
        let rivals = ports.iter().filter(|(node, _)| Some(**node) != nic.server.as_ref());
        let (best, running) = rivals.max_by_key(|(node, running)| (self.is_connected(node), **running))?;
        let holder_yields = nic.server.as_ref().is_none_or(|holder| match self.away_for(holder) {
            None => ports.get(holder) < Some(running),
            Some(away) => away > GRACE && *running && !self.fleet.is_blind(),
        });
        if holder_yields && self.is_local(best) {
            return Some((*best).clone());
        }
        self.sightings.pending.insert(document.reference.clone());
        None
    }

    fn record_addresses(&mut self, document: &Document, held: &[IpAddr]) {
        let reference = &document.reference;
        let Some(node) = self.nodes.get(reference).filter(|_| self.is_local(reference)) else { return };
        let found: Vec<IpAddr> = node.facts.addresses.iter().map(IpNet::addr).collect();
        let usable = self.goal.provider_addresses(&found);
        // One for each family, and the one that is in use for as long as it is there.
        let choose = |ipv4| {
            let family = node
                .facts
                .addresses
                .iter()
                .filter(|net| net.addr().is_ipv4() == ipv4 && usable.contains(&net.addr()));
            family.min_by_key(|net| !held.contains(&net.addr())).copied()
        };
        let addresses: Vec<_> = [true, false].into_iter().filter_map(choose).collect();
        let is_open = held.is_empty() || self.learned(reference).is_some();
        let put = (is_open && !addresses.is_empty())
            .then(|| with(document, Learned::Addresses(addresses)))
            .flatten();
        let before = node.unrecorded.clone();
        let failure = put.and_then(|put| self.commit(vec![put]).err());
        self.sightings.pending.extend(failure.is_some().then(|| reference.clone()));
        let obstacle =
            failure.filter(|it| !matches!(it, Failure::Store(Error::Overtaken))).map(|it| it.to_string());
        if obstacle != before {
            self.tell_fleet(reference, || News::Unrecorded(obstacle.clone()));
            self.nodes.entry(reference.clone()).and_modify(|node| node.unrecorded = obstacle);
        }
    }
}

fn with(document: &Document, learned: Learned) -> Option<Put> {
    Some((document.edited(|json| learned.write(json)).into_result().ok()?, Some(learned)))
}
