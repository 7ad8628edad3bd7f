//! Faults of a node's machine: links, filters, maps and neighbours that change under a running agent.

use std::time::Instant;

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use serde_json::{Value, json};

use super::{ALL, EACH_ROLE, Fault, lossy};
use crate::{Attachment, FullLab, Host, eventually};

pub const MACHINE: &[Fault] = &[
    lossy("Its uplink is made again", EACH_ROLE, |lab, node| remake(lab, node, "uplink", false)),
    lossy("The same, while the agent is stopped", EACH_ROLE, |lab, node| remake(lab, node, "uplink", true)),
    lossy("A port is made again", &["h1"], |lab, node| remake(lab, node, "app", false)),
    lossy("The external interface is made again", &["g1"], |lab, node| remake(lab, node, "external", false)),
    lossy("A filter is deleted", EACH_ROLE, |lab, node| {
        drift(lab, node, "tc qdisc delete dev southd-vxlan clsact")
    }),
    lossy("Its VXLAN device is deleted", EACH_ROLE, |lab, node| {
        drift(lab, node, "ip link delete southd-vxlan")
    }),
    lossy("The XDP program is removed", &["m1"], |lab, node| drift(lab, node, "ip link set uplink xdp off")),
    lossy("Either, among 3,000 link events while it is paused", EACH_ROLE, overrun),
    lossy("A map is emptied, and a tenant's routes are deleted", ALL, empty_maps),
    lossy("Its neighbour entries are flushed", EACH_ROLE, |lab, node| flush(lab.node(node))),
    lossy("Its next hops change their MACs", ALL, change_macs),
    lossy("A VM moves to another host, and back", &["h1"], migrate),
    Fault { name: "VIPs and subnets come and go", nodes: ALL, is_lossless: true, inject: flap },
];

fn remake(lab: &mut FullLab, name: &str, link: &str, while_stopped: bool) -> Instant {
    let node = lab.node(name);
    let listed = node.ip(&format!("-brief address show {link} scope global"));
    let addresses: Vec<_> = listed.split_whitespace().skip(2).collect();
    let mac = node.mac(link).map(|byte| format!("{byte:02x}")).join(":");
    if while_stopped {
        node.stop(SIGKILL);
    }
    node.ip(&format!("link delete {link}"));
    // While the link is gone, what it carries must not be reported as working.
    let carried = match (link, name) {
        ("external", _) => "virtualGateways/red",
        (_, "m1") => "loadBalancers/web",
        (_, "g1") => "virtualNetworks/red",
        _ => "app",
    };
    let state = node.status().state(carried);
    assert!(while_stopped || state.starts_with("Failure") || state.contains("VM off"), "{state}");
    match (link, name) {
        ("app", _) => lab.vm(link).plug_into(node, Attachment::Veth, |port| node.attach(link, port)),
        ("external", _) => node.plug_outside(link, &lab.router),
        (_, "m1") => node.plug_for_xdp(&lab.router, &addresses),
        _ => node.plug(link, &lab.router, &addresses),
    }
    // Hardware keeps its MAC.
    node.ip(&format!("link set {link} address {mac}"));
    node.route_by(if name == "m1" { &[] } else { &["192.0.2.1", "2001:db8::1"] });
    if while_stopped {
        node.start();
    }
    Instant::now()
}

fn repairs(node: &Host) -> u64 {
    node.status().counter(&node.node(), "DriftRepairs")
}

fn drift(lab: &mut FullLab, name: &str, damage: &str) -> Instant {
    let (node, before) = (lab.node(name), repairs(lab.node(name)));
    node.run(damage).stdout();
    let done = Instant::now();
    eventually("the repair is counted", || repairs(node) > before);
    done
}

/// Floods a paused agent with link events, and then does some damage. Its netlink socket is full by then, so the event
/// of the damage is lost.
fn overrun(lab: &mut FullLab, name: &str) -> Instant {
    let node = lab.node(name);
    let flaps: String = (0..3000).map(|n| format!("link set lo mtu {}\n", 65_535 + n % 2)).collect();
    node.with_agent(|agent| agent.signal(SIGSTOP));
    node.ip(&format!("-batch {}", lab.write_file("flaps", flaps).display()));
    node.ip(if name == "m1" { "link set uplink xdp off" } else { "link delete southd-vxlan" });
    let sockets = node.run("cat /proc/net/netlink").stdout();
    assert!(
        sockets.lines().skip(1).any(|line| line.split_whitespace().nth(8) != Some("0")),
        "no socket has dropped an event"
    );
    node.with_agent(|agent| agent.signal(SIGCONT));
    eventually("it is repaired", || match name {
        "m1" => node.ip("link show uplink").contains("xdp"),
        _ => node.run("ip link show southd-vxlan").succeeded(),
    });
    Instant::now()
}

/// Empties a map on each role, and deletes a tenant's routes. No event tells the agents, so this waits until they next
/// read the maps.
fn empty_maps(lab: &mut FullLab, _: &str) -> Instant {
    let damaged = [("h1", "endpoints"), ("m1", "backends"), ("g1", "nodes")].map(|(name, map)| {
        let (node, before) = (lab.node(name), repairs(lab.node(name)));
        node.empty(map);
        (node, before)
    });
    let tenant =
        lab.node("g1").directory("run").join("netns").read_dir().expect("the tenants").flatten().next();
    let ip = |words| {
        lab.node("g1")
            .run(&format!("nsenter --net={} ip {words}", tenant.as_ref().expect("a tenant").path().display()))
            .stdout()
    };
    ip("route add blackhole 10.99.0.0/16");
    ip("route flush proto 83");
    let done = Instant::now();
    eventually("its routes are back", || !ip("route show proto 83").is_empty());
    // The route that southd does not own must still be there.
    ip("route delete blackhole 10.99.0.0/16");
    damaged.iter().for_each(|(node, before)| eventually("the repair is counted", || repairs(node) > *before));
    done
}

fn flush(node: &Host) -> Instant {
    node.ip("neighbour flush all");
    Instant::now()
}

/// Changes the MACs of three next hops. Each announces its new MAC, as routers do.
fn change_macs(lab: &mut FullLab, _: &str) -> Instant {
    for (namespace, link) in [(&lab.router, "rack"), (lab.node("h1"), "uplink"), (&lab.branch, "lan")] {
        namespace.sysctl(&format!("net/ipv4/conf/{link}/arp_notify"), "1");
        namespace.sysctl(&format!("net/ipv6/conf/{link}/ndisc_notify"), "1");
        let mut mac = namespace.mac(link);
        mac[3] = mac[3].wrapping_add(1);
        namespace.ip(&format!("link set {link} address {}", mac.map(|byte| format!("{byte:02x}")).join(":")));
    }
    Instant::now()
}

fn migrate(lab: &mut FullLab, _: &str) -> Instant {
    lab.change(|goal| goal.set_nic("web1", "server", Value::Null));
    let mut moved = Instant::now();
    for (from, to) in [("h1", "h2"), ("h2", "h1")] {
        lab.settle();
        lab.controller().settle(&["networkInterfaces/web1"]);
        lab.vm("web1").migrate(lab.node(from), lab.node(to));
        moved = Instant::now();
        eventually("it has moved", || lab.node(to).status().state("networkInterfaces/web1") == "Success");
    }
    moved
}

fn flap(lab: &mut FullLab, _: &str) -> Instant {
    let sessions = |lab: &FullLab| {
        let [mux, gateway] = ["192.0.2.21", "192.0.2.31"].map(|peer| lab.bird.establishments(peer));
        [mux, gateway, lab.branch_bird.establishments("172.16.1.1")]
    };
    let (before, network) = (sessions(lab), lab.goal.0["/virtualNetworks/red"].clone());
    for _ in 0..2 {
        lab.write(|goal| {
            goal.balancer("spare", &["203.0.113.20"]).join("web3", "spare").forward(
                "spare",
                80,
                80,
                json!({}),
            );
            goal.network(
                "red",
                5000,
                &["10.1.1.0/24", "fd00:1::/64", "10.1.9.0/24", "fd00:9::/64", "10.1.8.0/24"],
            )
        });
        lab.await_paths(&["203.0.113.20"], 1);
        eventually("the branch hears of it", || lab.branch.paths_to("10.1.8.0/24") == 1);
        lab.goal.0.insert("/virtualNetworks/red".into(), network.clone());
        lab.remove(&["/loadBalancers/spare", "/publicIPAddresses/spare-0"], |goal| goal.leave("web3"));
        lab.await_paths(&["203.0.113.20"], 0);
        eventually("the branch forgets it", || lab.branch.paths_to("10.1.8.0/24") == 0);
    }
    assert_eq!(sessions(lab), before);
    Instant::now()
}
