//! A routed fabric: each machine has a link to each of two leaves, its addresses on its loopback, and BIRD.
//!
//! BIRD's own sessions run over the links' IPv6 addresses and carry both families. That leaves the IPv4 addresses to the
//! sessions of a MUX or a gateway. The lab's router is the spine.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::{FullLab, GATEWAY_ASN, MUX_ASN, Namespace, Process, ROUTER_ASN, eventually};

const LEAF_ASNS: [u32; 2] = [65101, 65102];
const UPLINKS: [&str; 2] = ["uplink", "uplink2"];

/// The leaves, and the fabric's BIRDs.
pub struct LeafSpine {
    pub leaves: [Namespace; 2],
    _birds: Vec<Process>,
}

/// The addresses of one end of a leaf's link. The leaf is end 1.
fn link_addresses(leaf: usize, link: usize, end: u8) -> [String; 2] {
    [format!("10.25{leaf}.{link}.{end}"), format!("fd25:{leaf}:{link}::{end}")]
}

fn address_link(machine: &Namespace, interface: &str, [ipv4, ipv6]: [String; 2]) {
    machine.sysctl(&format!("net/ipv6/conf/{interface}/keep_addr_on_down"), "1");
    machine.add_addresses(interface, &[format!("{ipv4}/24"), format!("{ipv6}/64")]);
}

fn session(own_asn: u32, neighbor: &str, asn: u32, more: &str) -> String {
    let channel = "import all; export all; next hop self;";
    format!(
        "protocol bgp {{ local as {own_asn}; neighbor {neighbor} as {asn}; {more}
            connect delay time 1; connect retry time 1; error wait time 1, 2;
            ipv4 {{ {channel} }}; ipv6 {{ {channel} }}; }}\n"
    )
}

/// Starts BIRD. It originates the prefixes of the `interfaces`, and any routes of `more`.
fn start_bird(machine: &Namespace, number: usize, interfaces: &str, more: &str) -> Process {
    let name = format!("fabric-{}", machine.short_name());
    let mut text = format!(
        "router id 198.19.0.{number}; log stderr all; protocol device {{ }}
        protocol direct {{ interface {interfaces}; ipv4; ipv6; }}\n{more}"
    );
    for family in ["ipv4", "ipv6"] {
        text += &format!(
            "protocol kernel {{ merge paths on; {family} {{ export where source = RTS_BGP; }}; }}\n"
        );
        machine.sysctl(&format!("net/{family}/fib_multipath_hash_policy"), "1");
    }
    let mut bird = machine.command("bird");
    bird.arg("-f").arg("-c").arg(machine.lab.write(&format!("{name}.conf"), text));
    machine.spawn(bird.arg("-s").arg(machine.lab.path(format!("{name}.socket"))), &format!("{name}.log"))
}

impl FullLab {
    /// Moves every node to a routed fabric, and returns once each has both of its paths and its goal in force.
    pub fn move_to_leaf_spine(&mut self) -> LeafSpine {
        let peers = |peer: &dyn Fn(usize) -> Value| json!([peer(0), peer(1)]);
        let of_mux = peers(&|leaf| {
            let [router, own] = [1, 2].map(|end| link_addresses(leaf, 3, end)[0].clone());
            json!({"routerName": leaf.to_string(), "routerIPAddress": router, "peerASN": LEAF_ASNS[leaf], "localIPAddress": own})
        });
        let of_gateway = peers(
            &|leaf| json!({"peerIP": link_addresses(leaf, 4, 1)[0], "peerExtAsNumber": LEAF_ASNS[leaf]}),
        );
        self.write(|goal| {
            goal.set("/loadBalancerMuxes/m1", "routerConfiguration/peerRouterConfigurations", of_mux).set(
                "/gateways/g1",
                "bgpConfig/bgpPeer",
                of_gateway,
            )
        });
        self.bird.stop(Signal::SIGTERM);
        let leaves = ["leaf0", "leaf1"].map(|name| self.lab.router(name, &[]));
        let mut of_spine = "protocol static { ipv4; route 0.0.0.0/0 blackhole; }
            protocol static { ipv6; route ::/0 blackhole; }\n"
            .to_owned();
        let (mut of_leaves, mut birds) = ([String::new(), String::new()], Vec::new());
        for (leaf, asn) in LEAF_ASNS.into_iter().enumerate() {
            let [own, spine] = [1, 2].map(|end| link_addresses(leaf, 0, end));
            of_spine += &session(ROUTER_ASN, &own[1], asn, "");
            of_leaves[leaf] += &session(asn, &spine[1], ROUTER_ASN, "");
            of_leaves[leaf] += &session(asn, &link_addresses(leaf, 3, 2)[0], MUX_ASN, "passive on;");
            of_leaves[leaf] += &session(asn, &link_addresses(leaf, 4, 2)[0], GATEWAY_ASN, "passive on;");
            leaves[leaf].wire("spine", &self.router, &format!("leaf{leaf}"));
            address_link(&leaves[leaf], "spine", own);
            address_link(&self.router, &format!("leaf{leaf}"), spine);
        }
        for (link, node) in (1..).zip(Self::NODES.map(|name| self.node(name))) {
            let addresses = node.underlay_addresses();
            node.unplug(&self.router);
            node.add_addresses("lo", &Vec::from_iter(addresses.iter().filter_map(|it| it.split('/').next())));
            let (own_asn, mut sessions) = (65200 + link as u32, String::new());
            for (leaf, asn) in LEAF_ASNS.into_iter().enumerate() {
                let [router, own] = [1, 2].map(|end| link_addresses(leaf, link, end));
                // The machine passes on no route of one leaf to the other.
                sessions += &session(own_asn, &router[1], asn, "")
                    .replace("export all", "export where ifname = \"lo\"");
                of_leaves[leaf] += &session(asn, &own[1], own_asn, "");
                node.add_cable(UPLINKS[leaf], &leaves[leaf], &node.router_port());
                address_link(&leaves[leaf], &node.router_port(), router);
                address_link(node, UPLINKS[leaf], own);
            }
            birds.push(start_bird(node, link, "\"lo\", \"uplink*\"", &sessions));
        }
        birds.push(start_bird(&self.router, 10, "\"outside\"", &of_spine));
        birds.extend([0, 1].map(|leaf| start_bird(&leaves[leaf], 20 + leaf, "\"to-*\"", &of_leaves[leaf])));
        let fabric = LeafSpine { leaves, _birds: birds };
        self.await_both_paths();
        Self::NODES.into_iter().for_each(|name| self.node(name).restart_with(&["--uplink", UPLINKS[1]]));
        self.settle();
        fabric
    }

    /// Waits until each node of a routed fabric has a path by each leaf, in both directions.
    pub fn await_both_paths(&self) {
        for node in Self::NODES.map(|name| self.node(name)) {
            eventually("a node has both paths", || {
                ["0.0.0.0/0", "::/0"].iter().all(|prefix| node.paths_to(prefix) == 2)
                    && node.underlay_addresses().iter().all(|own| self.router.paths_to(own) == 2)
            });
        }
    }
}
