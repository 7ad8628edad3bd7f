//! Plans port mirroring: which local NICs' packets are copied, and to which collector.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;
use southd_protocol::goal::Goal;
use southd_protocol::resources::mirror::MirrorRule;
use southd_protocol::resources::{Mirror, Nic, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{ResourceRef, Vni};
use southd_tables::switch::{AddressSet, Collector, Filter, FilterId, Rule, Verdict};

use crate::nic::Nics;
use crate::underlay::Underlay;
use crate::{LocalNic, acl};

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Mirrors {
    pub tables: BTreeMap<u64, Arc<southd_tables::switch::Mirror<ResourceRef>>>,
    pub filters: BTreeMap<FilterId, Arc<(ResourceRef, Filter)>>,
}

impl Mirrors {
    /// Gives each NIC the mirrors of its addresses, and marks the NICs that are collectors.
    pub fn plan(goal: &Goal, underlay: &Underlay, nics: &mut Nics) -> Self {
        if goal.single::<Mirror>().is_none() {
            return Self::default();
        }
        for (_, mirror) in goal.all::<Mirror>() {
            nics.entry(mirror.collector.clone())
                .and_modify(|collector| Arc::make_mut(collector).collects = true);
        }
        for (reference, local) in nics.iter_mut().filter(|(_, local)| local.network.is_some()) {
            Arc::make_mut(local).take_mirrors(reference, goal);
        }
        let (mut mirrors, used): (_, BTreeSet<_>) =
            (Self::default(), nics.values().flat_map(|nic| nic.mirrors.clone()).collect());
        for (name, mirror) in used.iter().filter_map(|name| Some((name, goal.get::<Mirror>(name)?))) {
            let added = mirrors.add(name, mirror, goal, underlay, nics);
            let is_narrow =
                matches!(added, Ok(Collector::Remote { .. })) && !underlay.host.fragments_tunnels();
            for nic in nics.values_mut().filter(|nic| nic.mirrors.contains(name)).map(Arc::make_mut) {
                let message = match &added {
                    Err(why) => format!("{name} copies nothing: {why}"),
                    Ok(Collector::Remote { .. }) if nic.meets_encryption => {
                        let keys = nic.mirror_keys.values_mut().flatten();
                        keys.filter(|key| **key == name.fingerprint(&[])).for_each(|key| *key = 0);
                        format!("{name} copies nothing: encrypted traffic would go to another host in clear")
                    }
                    Ok(_) if is_narrow && nic.vlan.is_some() => {
                        format!("{name} copies no packet over {} bytes to another host", underlay.host.mtu)
                    }
                    Ok(_) => continue,
                };
                nic.findings.push(Finding::warning(StateCode::PolicyConfigurationFailure, message));
            }
        }
        mirrors
    }

    fn add(
        &mut self,
        owner: &ResourceRef,
        mirror: &Mirror,
        goal: &Goal,
        underlay: &Underlay,
        nics: &Nics,
    ) -> Result<Collector, String> {
        let absent = || format!("its collector {} is off, blocked or out of reach", mirror.collector);
        let nic = goal.get::<Nic>(&mirror.collector).ok_or_else(absent)?;
        let collector = match nics.get(&mirror.collector).filter(|local| local.network.is_some()) {
            Some(local) => local.open_port().map(|ifindex| Collector::Local { nic: local.id, ifindex }),
            None if is_encrypted(goal, nic) => {
                return Err(format!(
                    "its collector {} is in an encrypted subnet on another host",
                    mirror.collector
                ));
            }
            None => remote(goal, underlay, nic),
        };
        let (collector, mac) = collector.zip(nic.mac).ok_or_else(absent)?;
        let filter = (!mirror.rules.is_empty()).then(|| {
            let filter =
                Filter { rules: mirror.rules.iter().map(to_rule).collect(), otherwise: verdict(false) };
            let id = filter.id();
            self.filters.insert(id, Arc::new((owner.clone(), filter)));
            id
        });
        let table = southd_tables::switch::Mirror { owner: owner.clone(), filter, mac: mac.0, collector };
        self.tables.insert(owner.fingerprint(&[]), Arc::new(table));
        Ok(collector)
    }
}

impl LocalNic {
    /// Adds the mirrors of the NIC's IP configurations and of their subnets, except one whose collector is this NIC.
    fn take_mirrors(&mut self, reference: &ResourceRef, goal: &Goal) {
        let network = self.network.as_ref().and_then(|network| goal.get::<VirtualNetwork>(network));
        for (index, ip) in
            goal.get::<Nic>(reference).into_iter().flat_map(|nic| &nic.ip_configurations).enumerate()
        {
            let of_subnet = network.and_then(|network| network.subnet(&ip.subnet.id)?.mirror.as_ref());
            let by_priority: BTreeMap<_, _> = (ip.mirror().into_iter().chain(of_subnet))
                .filter_map(|name| {
                    Some((goal.get::<Mirror>(name).filter(|it| it.collector != *reference)?.priority, name))
                })
                .collect();
            for (slot, name) in by_priority.into_values().enumerate() {
                self.mirror_keys.entry(index).or_default()[slot] = name.fingerprint(&[]);
                self.mirrors.insert(name.clone());
            }
        }
    }
}

/// Whether a collector's first subnet, to which the copies go, is encrypted.
fn is_encrypted(goal: &Goal, nic: &Nic) -> bool {
    let first = nic.ip_configurations.first().map(|ip| &ip.subnet);
    first
        .and_then(|it| goal.get::<VirtualNetwork>(&it.network)?.subnet(&it.id))
        .is_some_and(|it| it.encrypted)
}

fn remote(goal: &Goal, underlay: &Underlay, nic: &Nic) -> Option<Collector> {
    let subnet = &nic.ip_configurations.first()?.subnet;
    let vni = match goal.get::<VirtualNetwork>(&subnet.network) {
        Some(network) => network.subnet(&subnet.id)?.vni,
        None => None,
    };
    Some(Collector::Remote { host: *underlay.peers.get(nic.server.as_ref()?)?, vni: vni.map_or(0, Vni::get) })
}

fn verdict(allows: bool) -> Verdict {
    Verdict { allows, counter: 0, logs: false }
}

fn to_rule(rule: &MirrorRule) -> Rule {
    let set = |prefixes: &[IpNet]| {
        if prefixes.is_empty() { AddressSet::Any } else { AddressSet::Inside(prefixes.into()) }
    };
    Rule {
        protocol: rule.protocol.number(),
        source: set(&rule.sources),
        destination: set(&rule.destinations),
        source_ports: acl::ports(rule.source_ports),
        destination_ports: acl::ports(rule.destination_ports),
        ..Rule::for_all(verdict(true))
    }
}
