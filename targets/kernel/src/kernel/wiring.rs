//! Finds the devices that the names of the uplinks stand for, in their stacks of bonds, bridges and VLANs.

use std::collections::BTreeMap;

use ipnet::IpNet;
use southd_tables::kernel::{RoutedLink, Wiring};

use super::Kernel;
use crate::Link;
use crate::link::Layer;

struct Devices<'a> {
    links: &'a BTreeMap<u32, Link>,
    addresses: &'a [(u32, IpNet)],
}

impl Kernel {
    /// The wiring of a machine whose uplinks have these names.
    pub fn wiring(&self, uplinks: &[String]) -> Wiring {
        let mut wiring = Devices { links: &self.links, addresses: &self.addresses }.wiring(uplinks);
        wiring.default_routes = self.default_routes;
        wiring
    }
}

impl Devices<'_> {
    fn master_of(&self, link: &Link) -> Option<&Link> {
        self.links.get(&link.master?)
    }

    fn addresses_of(&self, link: &Link) -> Vec<IpNet> {
        self.addresses.iter().filter(|(index, _)| *index == link.index).map(|(_, address)| *address).collect()
    }

    fn wiring(&self, uplinks: &[String]) -> Wiring {
        let mut wiring = Wiring::default();
        for name in uplinks {
            let named = self.links.values().find(|link| link.name == *name);
            // A bond's member stands for its bond.
            let uplink =
                named.map(|link| self.master_of(link).filter(|it| it.layer == Layer::Bond).unwrap_or(link));
            if uplink.is_none_or(|link| !link.is_up || !link.has_carrier) {
                wiring.broken.push(name.clone());
            }
            let Some(uplink) = uplink else { continue };
            let (trunk, vlan) = match uplink.layer {
                Layer::Vlan { parent, id } => match self.links.get(&parent) {
                    Some(parent) if !matches!(parent.layer, Layer::Vlan { .. }) => (parent, id),
                    _ => (uplink, 0),
                },
                _ => (uplink, 0),
            };
            if Some(name) == uplinks.first() {
                (wiring.untagged, wiring.trunk) = (Some(uplink.index), Some(trunk.index));
                wiring.filtering_bridge =
                    (trunk.layer == Layer::Bridge { filters_vlans: true }).then(|| trunk.name.clone());
            }
            self.add_routed(&mut wiring.routed, uplink, trunk, vlan, true);
        }
        let loopbacks = self.links.values().filter(|link| link.layer == Layer::Loopback);
        wiring.loopback = loopbacks.flat_map(|link| self.addresses_of(link)).collect();
        wiring
    }

    /// Adds the devices at the top of `link`'s stack. One on a VLAN counts only if it `is_named` or has an address.
    fn add_routed(&self, routed: &mut Vec<RoutedLink>, link: &Link, lower: &Link, vlan: u16, is_named: bool) {
        let addresses = self.addresses_of(link);
        if let Some(bridge) = self.master_of(link).filter(|it| matches!(it.layer, Layer::Bridge { .. })) {
            self.add_routed(routed, bridge, lower, vlan, is_named);
        } else if (is_named || !addresses.is_empty()) && routed.iter().all(|it| it.ifindex != link.index) {
            routed.push(RoutedLink {
                ifindex: link.index,
                name: link.name.clone(),
                mac: link.mac,
                mtu: link.mtu,
                // A bridge has a carrier while any of its ports does.
                is_running: [link, lower].iter().all(|it| it.is_up && it.has_carrier),
                addresses,
                lower: lower.index,
                vlan,
            });
        }
        for upper in self.links.values().filter(|_| vlan == 0) {
            if let Layer::Vlan { parent, id } = upper.layer
                && parent == link.index
            {
                self.add_routed(routed, upper, lower, id, false);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two NICs in a bond. VLAN 10 on it has an address, VLAN 20 is in a bridge that has one, and VLAN 30 has none.
    fn wiring_of(uplinks: &[&str]) -> Wiring {
        let vlan = |id| Layer::Vlan { parent: 4, id };
        let links = [
            ("lo", Layer::Loopback, None),
            ("eth0", Layer::Bottom, Some(4)),
            ("eth1", Layer::Bottom, Some(4)),
            ("bond0", Layer::Bond, None),
            ("v10", vlan(10), None),
            ("v20", vlan(20), Some(8)),
            ("v30", vlan(30), None),
            ("br20", Layer::Bridge { filters_vlans: true }, None),
            ("eth2", Layer::Bottom, None),
        ];
        let link = |(index, (name, layer, master)): (u32, (&str, _, _))| {
            let (is_up, has_carrier) = (true, true);
            (index, Link { index, name: name.into(), layer, master, is_up, has_carrier, ..Link::default() })
        };
        let addresses = [(1, "10.0.0.1/32"), (5, "10.0.10.1/24"), (8, "10.0.20.1/24")]
            .map(|(index, address)| (index, address.parse().unwrap()));
        Devices { links: &(1..).zip(links).map(link).collect(), addresses: &addresses }
            .wiring(&Vec::from_iter(uplinks.iter().map(ToString::to_string)))
    }

    #[test]
    fn any_layer_of_a_stack_leads_to_its_routed_devices_and_its_trunk() {
        let whole = "bond0:4:0 v10:4:10 br20:4:20";
        for (uplinks, routed, untagged, trunk) in [
            (&["bond0"][..], whole, 4, 4),
            (&["eth1", "eth0"], whole, 4, 4),
            (&["v10"], "v10:4:10", 5, 4),
            (&["v20"], "br20:4:20", 6, 4),
            (&["br20"], "br20:8:0", 8, 8),
            (&["eth2", "v30"], "eth2:9:0 v30:4:30", 9, 9),
        ] {
            let wiring = wiring_of(uplinks);
            let found = wiring.routed.iter().map(|it| format!("{}:{}:{}", it.name, it.lower, it.vlan));
            assert_eq!(found.collect::<Vec<_>>().join(" "), routed);
            assert_eq!((wiring.untagged, wiring.trunk), (Some(untagged), Some(trunk)), "{uplinks:?}");
            assert_eq!(wiring.filtering_bridge.is_some(), uplinks == ["br20"]);
        }
    }

    #[test]
    fn the_loopbacks_address_comes_first_only_with_two_uplinks() {
        let first = |uplinks| wiring_of(uplinks).addresses()[0].to_string();
        assert_eq!([first(&["bond0"]), first(&["bond0", "eth2"])], ["10.0.10.1/24", "10.0.0.1/32"]);
        assert_eq!(wiring_of(&["bond0", "eth7"]).broken, ["eth7"]);
    }
}
