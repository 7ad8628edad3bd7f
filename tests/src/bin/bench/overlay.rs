//! Measures the overlay with 1,000 ACL rules against three baselines: a Linux bridge with VXLAN, that bridge with
//! nftables, and plain routing.
//!
//! Each set-up has two hosts, joined by one veth pair, with a guest on each host.

use std::cell::Cell;
use std::path::Path;

use serde_json::Value;
use southd_lab::{Attachment, Goal, Host, Lab, Namespace, Outcome, Vm, binary};

use crate::processors::{pin_tap_threads, processors};
use crate::report::{self, ROUNDS, compare};
use crate::traffic::{PORT, Pair, ROUND, connections, requests, rows, rows_on_one_processor};

const RULES: u32 = 1000;

fn pair_of([client, server]: [Vm; 2]) -> Pair {
    Pair { client: client.clone(), server: server.clone(), address: "10.1.1.5" }
}

/// The source and the port of each rule that comes before the one that matches.
fn misses(rules: u32) -> impl Iterator<Item = (String, u32)> {
    (1..rules).map(|n| (format!("172.16.{}.{}", n / 250, n % 250), 10_000 + n))
}

pub fn goal() -> Goal {
    goal_with(RULES)
}

pub fn goal_with(rules: u32) -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    goal.network("red", 5000, &["10.1.1.0/24"]);
    for (nic, host, address, direction) in
        [("client", "h1", "10.1.1.4", "Outbound"), ("server", "h2", "10.1.1.5", "Inbound")]
    {
        let rules: Vec<_> = misses(rules)
            .map(|(source, port)| format!("r{port} {port} {direction} Deny TCP {source} * {port}"))
            .chain([format!("last 60000 {direction} Allow All 10.1.1.0/24 * {PORT}")])
            .collect();
        goal.nic(nic, host, "red", &[address]).acl(nic, "Deny", &rules).attach_acl(nic, nic);
    }
    goal
}

fn join(a: &Namespace, b: &Namespace) {
    a.wire("uplink", b, "uplink");
    a.add_addresses("uplink", &["192.0.2.11/24"]);
    b.add_addresses("uplink", &["192.0.2.12/24"]);
}

pub fn guest(
    host: &Namespace,
    goal: &Goal,
    nic: &str,
    attachment: Attachment,
    prepare: impl FnOnce(&str),
) -> Vm {
    let (mac, addresses) = goal.guest(nic);
    let vm = Vm::new(&host.lab, nic, mac, &addresses);
    vm.plug_into(host, attachment, prepare);
    vm.ip("link set eth0 mtu 1450");
    vm
}

/// Sets up two hosts that run southd, with the client on one and the server on the other. `attachment` is the server's
/// kind of port.
pub fn overlay(goal: &Goal, southd: &Path, attachment: Attachment) -> (Pair, [Host; 2]) {
    let lab = Lab::new();
    let hosts = ["h1", "h2"].map(|id| Host::new(&lab, id, id).running(southd));
    join(&hosts[0], &hosts[1]);
    let file = lab.write("goal.json", goal.to_json());
    let sides = [("client", &hosts[0], Attachment::Veth), ("server", &hosts[1], attachment)];
    let guests = sides.map(|(nic, host, attachment)| {
        host.follow_files(&file);
        let vm = guest(host, goal, nic, attachment, |port| host.attach(nic, port));
        host.settle();
        vm
    });
    (pair_of(guests), hosts)
}

/// Sets up two hosts without southd. `connect` is called for each host, with its guest's port and the other host's
/// address.
fn baseline(attachment: Attachment, connect: fn(&Namespace, &str, &str)) -> (Pair, [Namespace; 2]) {
    let (lab, goal) = (Lab::new(), goal_with(1));
    let hosts = ["h1", "h2"].map(|name| lab.namespace(name));
    join(&hosts[0], &hosts[1]);
    let sides = [
        ("client", &hosts[0], Attachment::Veth, "192.0.2.12"),
        ("server", &hosts[1], attachment, "192.0.2.11"),
    ];
    let guests = sides.map(|(nic, host, attachment, other)| {
        let vm = guest(host, &goal, nic, attachment, |_| ());
        connect(host, &vm.port, other);
        vm
    });
    (pair_of(guests), hosts)
}

fn bridge(host: &Namespace, port: &str, other: &str) {
    // If the kernel has this setting and it is on, it sends bridged packets through netfilter.
    let _ = host.enter(|| std::fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0"));
    host.ip("link add tenant up type bridge");
    host.ip(&format!(
        "link add vxlan master tenant up type vxlan id 5000 dstport 4789 remote {other} dev uplink nolearning"
    ));
    host.ip(&format!("link set {port} master tenant"));
}

fn filtered_bridge(host: &Namespace, port: &str, other: &str) {
    bridge(host, port, other);
    // Not every kernel has conntrack for the bridge family.
    host.sysctl("net/bridge/bridge-nf-call-iptables", "1");
    let misses: String =
        misses(RULES).map(|(source, port)| format!("ip saddr {source} tcp dport {port} drop\n")).collect();
    let rules = format!(
        "table ip filter {{
            counter last {{ }}
            chain arriving {{ type filter hook prerouting priority raw; udp dport 4789 notrack; }}
            chain leaving {{ type filter hook output priority raw; udp dport 4789 notrack; }}
            chain forward {{
                type filter hook forward priority filter; policy drop
                ct state established,related accept
                {misses}
                ip saddr 10.1.1.0/24 th dport {PORT} counter name \"last\" accept
            }}
        }}\n"
    );
    Outcome::of(host.command("nft").arg("-f").arg(host.lab.write("filter.nft", rules))).stdout();
}

fn route(host: &Namespace, port: &str, other: &str) {
    host.sysctl("net/ipv4/ip_forward", "1");
    host.sysctl(&format!("net/ipv4/conf/{port}/proxy_arp"), "1");
    host.ip(&format!("route add 10.1.1.{} dev {port}", if port == "client" { 4 } else { 5 }));
    host.ip(&format!("route add 10.1.1.0/24 via {other}"));
}

/// The fewest connections that the last rule has judged on either host.
pub fn our_hits([h1, h2]: &[Host; 2]) -> u64 {
    let hits =
        |host: &Host, acl| host.settle().counter(&format!("/accessControlLists/{acl}"), "RuleHits/last");
    hits(h1, "client").min(hits(h2, "server"))
}

fn their_hits([h1, h2]: &[Namespace; 2]) -> u64 {
    let hits = |host: &Namespace| {
        let listed: Value =
            serde_json::from_str(&host.run("nft --json list counter ip filter last").stdout()).expect("JSON");
        listed["nftables"][1]["counter"]["packets"].as_u64().expect("a count")
    };
    hits(h1).min(hits(h2))
}

/// Prints a row of new connections, and checks that the last rule judged each.
pub fn compare_openings(own: (&Pair, &dyn Fn() -> u64), rival: (&Pair, &dyn Fn() -> u64)) {
    let sides = [own, rival].map(|(pair, hits)| (pair, hits, Cell::new(hits())));
    let round = |side: usize| {
        let (pair, _, expected) = &sides[side];
        let (count, rate) = connections(pair);
        expected.update(|expected| expected + count);
        rate
    };
    compare("new connections, thousands/s", || round(0), || round(1));
    assert!(
        sides.iter().all(|(_, hits, expected)| hits() >= expected.get()),
        "the last rule did not judge every connection"
    );
}

fn into_a_tap(own: &Pair, rival: &Pair) {
    println!("Into a tap");
    report::heading("bridge");
    rows(own, rival);
    println!("With the tap's threads on the processor of both ends");
    pin_tap_threads(processors()[0]);
    rows_on_one_processor(own, rival);
}

pub fn run() {
    let ours = |rules, attachment| overlay(&goal_with(rules), &binary("southd"), attachment);
    let (southd, hosts) = ours(RULES, Attachment::Veth);
    println!("Medians of {ROUNDS} rounds of {ROUND:?}. southd filters {RULES} rules at each guest.\n");
    report::heading("bridge");
    rows(&southd, &baseline(Attachment::Veth, bridge).0);
    assert!(our_hits(&hosts) as usize >= 4 * ROUNDS, "the last rule did not judge the connections");
    report::heading("routed");
    rows(&southd, &baseline(Attachment::Veth, route).0);
    into_a_tap(&ours(RULES, Attachment::Tap).0, &baseline(Attachment::Tap, bridge).0);

    report::heading("nftables");
    let (nftables, filters) = baseline(Attachment::Veth, filtered_bridge);
    compare("TCP requests, thousands/s", || requests(&southd), || requests(&nftables));
    compare_openings((&southd, &|| our_hits(&hosts)), (&nftables, &|| their_hits(&filters)));
    report::heading("one rule");
    let (lenient, lenient_hosts) = ours(1, Attachment::Veth);
    compare_openings((&southd, &|| our_hits(&hosts)), (&lenient, &|| our_hits(&lenient_hosts)));
    println!();
    report::resident("The agent, with this goal", &hosts[0]);
}
