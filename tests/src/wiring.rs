//! The ways in which a machine may be wired to a switched rack. A running lab can be rewired, as `uplink` keeps its name.

use crate::{FullLab, Host, Namespace, eventually};

/// The VLAN of the provider network, where that has one.
const PROVIDER_VLAN: u16 = 10;
/// The VLAN that a trunk also carries. It leads to the router's bridge `tenants`.
pub const TENANT_VLAN: u16 = 30;

/// What the interface `uplink` is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wiring {
    /// A NIC that has the addresses.
    Flat,
    /// A port of the bridge that has the addresses.
    BridgePort,
    /// That bridge.
    Bridge,
    /// A NIC whose VLAN device has the addresses. Tags reach it in the frames.
    Trunk,
    /// That VLAN device. Its NIC takes the tags off.
    VlanDevice,
    ActiveBackupBond,
    LacpBond,
}

impl Host {
    /// The router's end of the machine's first or second cable.
    pub fn cable_end(&self, cable: usize) -> String {
        format!("{}{}", self.router_port(), ["", "b"][cable])
    }

    /// The addresses of `uplink`, or of whichever device has taken them over.
    pub(crate) fn underlay_addresses(&self) -> Vec<String> {
        let shown = self.ip("-brief address show scope global");
        let is_underlay = |word: &&str| word.starts_with("192.0.2.") || word.starts_with("2001:db8::");
        shown.split_whitespace().filter(is_underlay).map(Into::into).collect()
    }

    pub(crate) fn unplug(&self, router: &Namespace) {
        // Each fails if the wiring has no such device.
        for name in ["uplink", "br0", "eth0", "eth1"] {
            self.run(&format!("ip link delete {name}"));
        }
        router.run(&format!("ip link delete {}l", self.router_port()));
    }

    /// Makes a NIC, whose far end takes frames from XDP.
    pub(crate) fn add_cable(&self, nic: &str, switch: &Namespace, end: &str) {
        self.wire(nic, switch, end);
        switch.run(&format!("ethtool -K {end} gro on tx off")).stdout();
    }

    /// Replaces the machine's links to the `router`. It keeps its addresses, and gets new MACs.
    pub fn rewire(&self, router: &Namespace, wiring: Wiring) {
        let (addresses, port) = (self.underlay_addresses(), self.router_port());
        self.unplug(router);
        let is_nic = matches!(wiring, Wiring::Flat | Wiring::BridgePort | Wiring::Trunk);
        let nic = if is_nic { "uplink" } else { "eth0" };
        self.add_cable(nic, router, &port);
        let (routed, rack_ports) = match wiring {
            Wiring::Flat => (nic, vec![port]),
            Wiring::BridgePort | Wiring::Bridge => {
                let bridge = if is_nic { "br0" } else { "uplink" };
                self.ip(&format!("link add {bridge} up type bridge mcast_snooping 0"));
                self.ip(&format!("link set {nic} master {bridge}"));
                (bridge, vec![port])
            }
            Wiring::Trunk | Wiring::VlanDevice => {
                let device = if is_nic { "provider" } else { "uplink" };
                router
                    .run(&format!("ethtool -K {port} txvlan {}", if is_nic { "off" } else { "on" }))
                    .stdout();
                self.ip(&format!("link add {device} up link {nic} type vlan id {PROVIDER_VLAN}"));
                for vlan in [PROVIDER_VLAN, TENANT_VLAN] {
                    router.ip(&format!("link add {port}.{vlan} up link {port} type vlan id {vlan}"));
                }
                router.ip(&format!("link set {port}.{TENANT_VLAN} master tenants"));
                (device, vec![format!("{port}.{PROVIDER_VLAN}")])
            }
            Wiring::ActiveBackupBond | Wiring::LacpBond => {
                let ends = [0, 1].map(|cable| self.cable_end(cable));
                self.add_cable("eth1", router, &ends[1]);
                if wiring == Wiring::LacpBond {
                    let mode = "802.3ad lacp_rate fast xmit_hash_policy layer3+4";
                    add_bond(self, "uplink", mode, &["eth0".into(), "eth1".into()]);
                    add_bond(router, &format!("{port}l"), mode, &ends);
                    ("uplink", vec![format!("{port}l")])
                } else {
                    add_bond(self, "uplink", "active-backup", &["eth0".into(), "eth1".into()]);
                    ("uplink", ends.into())
                }
            }
        };
        rack_ports.iter().for_each(|port| drop(router.ip(&format!("link set {port} master rack"))));
        // Its neighbours hear of the new MAC, as they would when it boots.
        self.sysctl(&format!("net/ipv4/conf/{routed}/arp_notify"), "1");
        self.add_addresses(routed, &addresses);
        self.route_by(&["192.0.2.1", "2001:db8::1"]);
    }
}

fn add_bond(machine: &Namespace, name: &str, mode: &str, members: &[String; 2]) {
    machine.ip(&format!("link add {name} up type bond miimon 100 mode {mode}"));
    for member in members {
        machine.ip(&format!("link set {member} down"));
        machine.ip(&format!("link set {member} master {name}"));
    }
}

impl FullLab {
    /// Rewires every node while its agent runs, and returns once each reaches the router and has the goal in force.
    pub fn rewire(&self, wiring: Wiring) {
        // This fails if the bridge is there already.
        self.router.run("ip link add tenants up type bridge mcast_snooping 0");
        let nodes = Self::NODES.map(|name| self.node(name));
        nodes.iter().for_each(|node| node.rewire(&self.router, wiring));
        for machine in nodes.iter().map(|node| &***node).chain([&self.router]) {
            machine.ip("neighbour flush all");
        }
        for node in nodes {
            eventually("the router answers", || node.reaches("192.0.2.1") && node.reaches("2001:db8::1"));
        }
        self.settle();
    }
}
