//! Tells local guests when a neighbour's address has another MAC, by gratuitous ARP or a neighbour advertisement.
//!
//! The switch answers ARP itself and forwards none, so without this a guest would keep the old MAC until its cache gave up.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Instant;

use itertools::Itertools;
use southd_plan::{HostPlan, addresses_of};
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::{Document, Kind, Mac, ResourceRef};
use southd_vswitch::Switch;

/// The most addresses whose last MAC is remembered. Past that, the older half is forgotten.
const MOST_REMEMBERED: usize = 4096;

/// A network and one of its addresses.
type Key = (ResourceRef, IpAddr);

#[derive(Default)]
pub struct Neighbours {
    /// The MACs of the shared addresses at the last step. It is `None` before the first.
    shared: Option<BTreeMap<Key, Mac>>,
    /// The addresses that NICs have given up, with when, and the MAC that each had.
    released: HashMap<Key, (Instant, Mac)>,
}

fn addresses(version: &Document) -> impl Iterator<Item = (Key, Mac)> {
    let nic = Nic::of(&version.resource).filter(|nic| nic.server.is_some());
    let all = nic.into_iter().flat_map(|nic| nic.ip_configurations.iter().map(|ip| (ip, nic.mac)));
    let all = all.filter(|(ip, _)| ip.subnet.network.kind == Kind::VirtualNetworks);
    all.filter_map(|(ip, mac)| Some(((ip.subnet.network.clone(), ip.address?), mac?)))
}

impl Neighbours {
    /// Announces the addresses that have moved. The switch must have the new plan.
    pub fn announce_moves(
        &mut self,
        goal: &Goal,
        changed: &[Changed],
        plan: &HostPlan,
        switch: &Switch<ResourceRef>,
    ) {
        let (mut moved, now) = (BTreeMap::new(), Instant::now());
        let released = changed.iter().filter_map(|change| change.before.as_deref()).flat_map(addresses);
        self.released.extend(released.map(|(key, mac)| (key, (now, mac))));
        if !self.released.is_empty() {
            for (key, mac) in changed.iter().filter_map(|change| change.after.as_deref()).flat_map(addresses)
            {
                moved.extend(self.released.remove(&key).filter(|(_, old)| *old != mac).map(|_| (key, mac)));
            }
        }
        if self.released.len() > MOST_REMEMBERED {
            self.released =
                self.released.drain().k_largest_by_key(MOST_REMEMBERED / 2, |(_, (time, _))| *time).collect();
        }

        let shared: BTreeMap<_, _> =
            plan.shared_addresses().map(|(network, ip, mac)| ((network.clone(), ip), mac)).collect();
        if let Some(before) = &self.shared {
            moved.retain(|key, _| !shared.contains_key(key));
            let taken = shared.iter().filter(|(key, mac)| before.get(key) != Some(mac));
            let returned = before.iter().filter(|(key, _)| !shared.contains_key(key));
            moved.extend(taken.map(|(key, mac)| (key.clone(), *mac)));
            moved.extend(
                returned.filter_map(|(key, _)| Some((key.clone(), goal.placed_owner(&key.0, key.1)?.mac))),
            );
        }
        self.shared = Some(shared);
        if moved.is_empty() {
            return;
        }
        for (reference, local) in plan.nics() {
            let (Some(port), Some(nic)) = (local.open_port(), goal.get::<Nic>(reference)) else { continue };
            let subnets = addresses_of(goal, nic);
            for ((network, address), mac) in &moved {
                let is_own = nic.mac == Some(*mac)
                    || nic.options().address_pairs.iter().any(|it| it.mac == Some(*mac));
                if local.network.as_ref() == Some(network)
                    && !is_own
                    && subnets.iter().any(|it| it.0.contains(address))
                {
                    let _ = switch.send_to_guest(port, &southd_announcer::announcement(*address, mac.0));
                }
            }
        }
    }
}
