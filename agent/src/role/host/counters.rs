//! Reads the switch's counters, and gives them the names that MS-NCNBI uses.

use std::collections::BTreeMap;

use southd_plan::{HostPlan, hit_counter_names};
use southd_protocol::ResourceRef;
use southd_protocol::counters::{Counts, NIC_COUNTERS, SNAT_EXHAUSTIONS};
use southd_protocol::goal::Goal;
use southd_vswitch::{DirectionCounters, DropReason, Error, Switch, Traffic};

/// The counters of the node, and of the NICs and ACLs that are in force on it.
pub fn read(
    node: &ResourceRef,
    goal: &Goal,
    plan: &HostPlan,
    switch: &Switch<ResourceRef>,
    repairs: u64,
) -> Result<BTreeMap<ResourceRef, Counts>, Error> {
    let mut all = BTreeMap::from([(node.clone(), diagnostics(&switch.node_traffic()?))]);
    all.entry(node.clone())
        .or_default()
        .extend([("DriftRepairs".into(), repairs), ("TenantMtu".into(), plan.mtu().into())]);
    for (reference, nic) in plan.nics().iter().filter(|(_, nic)| nic.network.is_some()) {
        let mut counts = of_nic(&switch.traffic(nic.id)?);
        if !nic.mirrors.is_empty() {
            counts.insert("LostMirrorCopies".into(), switch.lost_copies(nic.id)?);
        }
        all.insert(reference.clone(), counts);
    }
    for (reference, id) in plan.snat_nics() {
        let named = SNAT_EXHAUSTIONS.map(String::from).into_iter().zip(switch.snat_exhaustions(id)?);
        all.entry(reference.clone()).or_default().extend(named);
    }
    let acls = plan.acls();
    let hits = if acls.is_empty() { Default::default() } else { switch.hits()? };
    for (reference, keys) in acls {
        let names = goal.get(reference).into_iter().flat_map(hit_counter_names);
        all.insert(
            reference.clone(),
            names.zip(keys).map(|(name, key)| (name, *hits.get(key).unwrap_or(&0))).collect(),
        );
    }
    Ok(all)
}

fn directions(traffic: &Traffic) -> [(&'static str, &DirectionCounters); 2] {
    [("Out", &traffic.outbound), ("In", &traffic.inbound)]
}

fn diagnostics(traffic: &Traffic) -> Counts {
    let mut counts = Counts::from([("ActiveFlows".into(), traffic.flows)]);
    for (suffix, way) in directions(traffic) {
        counts.extend(
            way.drops.iter().map(|(reason, count)| (format!("Drop{}{suffix}", <&str>::from(reason)), *count)),
        );
    }
    counts
}

fn of_nic(traffic: &Traffic) -> Counts {
    use DropReason::*;
    let mut counts = diagnostics(traffic);
    for (suffix, way) in directions(traffic) {
        let dropped = |counts: fn(DropReason) -> bool| {
            way.drops.iter().filter(|drop| counts(drop.0)).map(|drop| drop.1).sum()
        };
        let values: [u64; NIC_COUNTERS.len()] = [
            way.packets,
            dropped(|_| true),
            dropped(|reason| reason == AclDefault),
            dropped(|reason| matches!(reason, AclRule | AclDefault | AclMissing)),
            dropped(|reason| {
                matches!(
                    reason,
                    NoRoute
                        | NoBackend
                        | NoTranslation
                        | NoPort
                        | NoNeighbour
                        | TtlExpired
                        | TooBig
                        | WrongAddress
                        | BlackHole
                        | NotFromPeer
                        | RouteMissing
                )
            }),
            way.syn,
            way.fin,
            way.reset,
        ];
        let named = NIC_COUNTERS.into_iter().zip(values).chain([("TotalBytes", way.bytes)]);
        counts.extend(named.map(|(name, value)| (format!("{name}{suffix}"), value)));
    }
    counts
}
