//! What one small change costs an agent whose goal is large, beside one whose goal is small.
//!
//! The agents are real. Their controller is the lab's, so that the agent's own work is all that is measured. Every
//! host has 100 NICs, so the large goal also has 50 times as many hosts.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use southd_lab::*;

use crate::report::{ROUNDS, compare};
use crate::scale::{add_ports, address};

const SIZES: [usize; 2] = [10_000, 200];
const PER_HOST: usize = 100;
/// What a change sets off, such as a BGP update and the step that follows it, is over after this long.
const AFTERMATH: Duration = Duration::from_millis(30);

/// An agent, and the goal that it has been sent.
struct Node {
    host: Host,
    channel: AgentConnection,
    goal: Goal,
    revision: u64,
    /// How many NICs or VIPs it began with.
    size: usize,
    peers: (BgpRouter, Namespace),
}

fn server(number: usize) -> (String, Value) {
    let ip = if number == 0 { "192.0.2.11".into() } else { address(0x6440_0000, number) };
    let uplink = json!({"resourceId": "uplink", "properties": {"ipConfiguration": [{"ipAddress": ip}]}});
    (format!("/servers/h{number}"), json!({"networkInterfaces": [uplink]}))
}

/// Adds the NIC with this number, and its server if that is new.
pub fn add_nic(goal: &mut Goal, number: usize, host: usize, network: &str) -> Vec<String> {
    let (nic, (name, properties)) = (format!("v{number}"), server(host));
    let is_new = !goal.0.contains_key(&name);
    goal.put(&name, properties).nic(&nic, &format!("h{host}"), network, &[&address(0x0a01_0004, number)]);
    goal.set_nic(&nic, "privateMacAddress", format!("02AA{number:08X}")).set_nic(
        &nic,
        "internalDnsNameLabel",
        &*nic,
    );
    [format!("/networkInterfaces/{nic}")].into_iter().chain(is_new.then_some(name)).collect()
}

/// Adds a load balancer with one VIP and two new back ends. A network has 100 of them.
fn add_vip(goal: &mut Goal, number: usize, place: usize) -> Vec<String> {
    let (name, network) = (format!("b{number}"), format!("n{}", place / 100));
    if !goal.0.contains_key(&format!("/virtualNetworks/{network}")) {
        goal.network(&network, 5000 + place / 100, &["10.1.0.0/16"]);
    }
    goal.balancer(&name, &[&address(0xc612_0000, number)]).forward(&name, 80, 80, json!({}));
    let mut added = vec![format!("/loadBalancers/{name}"), format!("/publicIPAddresses/{name}-0")];
    for nic in [2 * number, 2 * number + 1] {
        added.extend(add_nic(goal, nic, 1 + 2 * place / PER_HOST, &network));
        goal.join(&format!("v{nic}"), &name);
    }
    added
}

impl Node {
    fn start(make: fn(&Lab) -> Host, last: u8, goal: Goal, size: usize, ports: Vec<usize>) -> Self {
        let lab = Lab::new();
        let (router, host) = (lab.router("router", &["192.0.2.1/24"]), make(&lab));
        host.plug_for_xdp(&router, &[&format!("192.0.2.{last}/24")]);
        host.ip("route replace default via 192.0.2.1");
        if !ports.is_empty() {
            add_ports(&host, ports.into_iter());
        }
        let bird =
            BgpRouter::start(Daemon::Bird, &router, ROUTER_ASN, &[Neighbor::new("192.0.2.21", MUX_ASN)]);
        let controller = Controller::stopped(&router, "192.0.2.1", 0, None);
        let listener = FakeController::listen(&router, &controller.channel(), &controller.pki());
        host.follow(&controller);
        let mut node =
            Self { host, channel: listener.accept(), goal, revision: 0, size, peers: (bird, router) };
        node.say(&[json!({"type": "welcome", "version": 1}), json!({"type": "snapshot"})]);
        node.commit(&Vec::from_iter(node.goal.0.keys().cloned()));
        node
    }

    fn host(size: usize, has_dns: bool) -> Self {
        let mut goal = Goal::of_hosts(&[]);
        goal.network("n", 5000, &["10.1.0.0/16"]);
        (0..size).for_each(|number| _ = add_nic(&mut goal, number, number / PER_HOST, "n"));
        if has_dns {
            goal.dns("example", &[]);
        }
        // The NICs that are added later find their ports ready.
        let ports = (0..PER_HOST).chain(size..=size + ROUNDS).collect();
        Self::start(|lab| Host::new(lab, "h0", "h0"), 11, goal, size, ports)
    }

    fn mux(size: usize) -> Self {
        let mut goal = Goal::of_hosts(&[]);
        goal.mux("m1", "192.0.2.21");
        (0..size).for_each(|number| _ = add_vip(&mut goal, number, number));
        Self::start(|lab| Host::mux(lab, "m1", "m1"), 21, goal, size, Vec::new())
    }

    fn say(&mut self, lines: &[Value]) {
        self.channel.say(lines).expect("the agent listens");
    }

    /// Sends these resources, or their deletion, and waits until the agent says that they are in force.
    fn commit(&mut self, references: &[String]) {
        self.revision += 1;
        let line = |reference: &String| match self.goal.0.get(reference) {
            Some(resource) => json!({"type": "put", "resource": resource}),
            None => json!({"type": "delete", "resourceRef": reference}),
        };
        let commit = json!({"type": "commit", "store": "s", "revision": self.revision});
        let lines = Vec::from_iter(references.iter().map(line).chain([commit]));
        self.say(&lines);
        loop {
            let status = self.channel.hear("status").expect("the agent reports");
            let states = status["states"].as_object().into_iter().flat_map(|states| states.values());
            let mut failures = states.filter(|state| state["status"] == "Failure" && self.revision > 1);
            assert_eq!(failures.next(), None);
            if status["applied"]["revision"] == self.revision {
                return;
            }
        }
    }

    /// Tells the MUX that the first back end of the first host has failed, or has recovered.
    fn flip_health(&mut self, round: usize) {
        let verdict = |nic: usize| {
            let failure = (nic == 0 && round.is_multiple_of(2)).then_some("it does not answer");
            let (owner, name) =
                (format!("/loadBalancers/b{}", nic / 2), format!("/networkInterfaces/v{nic}"));
            json!({"resourceRef": owner, "nic": name, "address": address(0x0a01_0004, nic), "failure": failure})
        };
        let backends = Vec::from_iter((0..PER_HOST).map(verdict));
        self.say(&[json!({"type": "health", "servers": {"/servers/h1": {"backends": backends}}})]);
        self.channel.hear("status").expect("the agent reports");
    }

    fn processor_seconds(&self) -> f64 {
        self.host.with_agent(Process::cpu_time).as_secs_f64()
    }

    /// Keeps the channel alive until the agent has had nothing to say for the time between two keep-alives.
    fn await_silence(&mut self) {
        self.say(&[json!({"type": "keepAlive"})]);
        self.channel.hear("keepAlive").expect("the agent stays");
    }
}

/// Prints the processor time of `change` on each node, in milliseconds. It is given the number of the round.
fn row(name: &str, [large, small]: &mut [Node; 2], change: impl Fn(&mut Node, usize)) {
    let change = &change;
    let measure = |node: &mut Node, rounds: &mut std::ops::RangeFrom<usize>| {
        let before = node.processor_seconds();
        change(node, rounds.next().expect("a round"));
        std::thread::sleep(AFTERMATH);
        (node.processor_seconds() - before) * 1e3
    };
    let (mut of_large, mut of_small) = (0.., 0..);
    compare(name, || measure(large, &mut of_large), || measure(small, &mut of_small));
}

fn heading(what: &str) {
    println!("{what:<32} {:>8} {:>8} {:>7}   middle half of the ratios", SIZES[0], SIZES[1], "ratio");
}

/// Adds a NIC to the network, on the host that `place` gives. Each row takes NICs' numbers of its own `series`.
fn nic_row(name: &str, nodes: &mut [Node; 2], series: usize, place: fn(usize) -> usize) {
    row(name, nodes, |node, round| {
        let added = add_nic(&mut node.goal, node.size + series * PER_HOST + round, place(round), "n");
        node.commit(&added)
    });
}

fn hosts() {
    heading("A host's CPU ms, by NICs");
    let mut nodes = SIZES.map(|size| Node::host(size, false));
    nic_row("Add a NIC on another host", &mut nodes, 1, |_| 1);
    nic_row("Add a NIC on this host", &mut nodes, 0, |_| 0);
    nic_row("Add a NIC on a new host", &mut nodes, 2, |round| 1000 + round);
    drop(nodes);
    nic_row("Add a NIC with a DNS name", &mut SIZES.map(|size| Node::host(size, true)), 1, |_| 1);
}

fn muxes() {
    const IDLE: Duration = Duration::from_secs(120);
    heading("A MUX's CPU ms, by VIPs");
    let mut nodes = SIZES.map(Node::mux);
    nodes.iter_mut().for_each(Node::await_silence);
    assert!(nodes[0].peers.0.next_hops(&format!("{}/32", address(0xc612_0000, SIZES[0] - 1))).len() == 1);
    row("Add a VIP", &mut nodes, |node, round| {
        let added = add_vip(&mut node.goal, node.size + round, 0);
        node.commit(&added)
    });
    row("Remove a VIP", &mut nodes, |node, round| {
        let gone = add_vip(&mut node.goal, node.size + round, 0);
        gone.iter().for_each(|reference| _ = node.goal.0.remove(reference));
        node.commit(&gone)
    });
    row("A back end's health changes", &mut nodes, Node::flip_health);
    let [mut large, _] = nodes;
    large.await_silence();
    let (started, before) = (Instant::now(), large.processor_seconds());
    while started.elapsed() < IDLE {
        large.await_silence();
    }
    let share = (large.processor_seconds() - before) / started.elapsed().as_secs_f64();
    println!("Idle with {} VIPs, it takes {:.2}% of a core", SIZES[0], share * 100.0);
}

pub fn run() {
    hosts();
    println!();
    muxes();
}
