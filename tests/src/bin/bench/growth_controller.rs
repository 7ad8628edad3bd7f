//! How the controller's cost for one write grows with the goal, and with the number of agents that are connected.
//!
//! Two controllers run side by side, and get the same writes in alternating rounds. Their agents are simulated, and
//! answer each commit with a status, so the CPU time includes sending the change and taking in those answers.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::{Api, Controller, FakeAgent, Goal, Lab, Process};

use crate::report::quartiles;

/// The hosts that carry the network. A MUX is connected too.
const HOSTS: usize = 10;
const ROUNDS: usize = 9;
const WRITES_PER_ROUND: usize = 20;
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(300);
const SUBNET: &str = "/virtualNetworks/red/subnets/0";
const VIP_SUBNET: &str = "/logicalNetworks/vips/subnets/0";

/// A NIC on one of the hosts. With no `address`, the controller allocates one. It always allocates the MAC.
fn nic(host: usize, address: Option<Ipv4Addr>, balancer: Option<usize>) -> Value {
    let pool = balancer.map(|it| [link(&format!("/loadBalancers/lb-{it}/backendAddressPools/pool"))]);
    let ip =
        json!({"subnet": link(SUBNET), "privateIPAddress": address, "loadBalancerBackendAddressPools": pool});
    let server = link(&format!("/servers/host-{host}"));
    json!({"server": server, "ipConfigurations": [{"resourceId": "0", "properties": ip}]})
}

/// A load balancer with one VIP and one rule. With no `vip`, the controller allocates one.
fn balancer(path: &str, subnet: &str, vip: Option<Ipv4Addr>, port: usize) -> Value {
    let rule = json!({
        "protocol": "Tcp", "frontendPort": 80, "backendPort": port,
        "frontendIPConfigurations": [link(&format!("{path}/frontendIPConfigurations/0"))],
        "backendAddressPool": link(&format!("{path}/backendAddressPools/pool")),
    });
    json!({
        "frontendIPConfigurations": [{"resourceId": "0", "properties": {"subnet": link(subnet), "privateIPAddress": vip}}],
        "backendAddressPools": [{"resourceId": "pool"}],
        "loadBalancingRules": [{"resourceId": "web", "properties": rule}],
    })
}

/// One network with `size` NICs, each the back end of a load balancer of its own. `idle` more hosts have no NIC.
///
/// The addresses in use are consecutive and fill most of their pools, which is the hard case for the allocator.
fn goal(size: usize, idle: usize) -> Goal {
    let nth = |first: [u8; 4], number: usize| Ipv4Addr::from_bits(u32::from_be_bytes(first) + number as u32);
    let mut goal = Goal::of_hosts(&[]);
    goal.network("red", 5000, &["10.1.0.0/18"]).mux("m1", "192.0.2.21");
    let pool = json!({"resourceId": "all", "properties": {"startIpAddress": "100.64.0.2", "endIpAddress": "100.64.63.254"}});
    let subnet = json!({"addressPrefix": "100.64.0.0/18", "isPublic": true, "ipPools": [pool]});
    goal.put("/logicalNetworks/vips", json!({"subnets": [{"resourceId": "0", "properties": subnet}]}));
    goal.put(
        "/loadBalancerManager/config",
        json!({"vipIpPools": [link(&format!("{VIP_SUBNET}/ipPools/all"))]}),
    );
    for number in 0..HOSTS + idle {
        let addresses = [json!({"ipAddress": nth([198, 18, 0, 1], number)})];
        let uplink = json!({"resourceId": "uplink", "properties": {"ipConfiguration": addresses}});
        goal.put(&format!("/servers/host-{number}"), json!({"networkInterfaces": [uplink]}));
    }
    for number in 0..size {
        let (path, address) = (format!("/loadBalancers/lb-{number}"), nth([10, 1, 0, 4], number));
        goal.put(&path, balancer(&path, VIP_SUBNET, Some(nth([100, 64, 0, 2], number)), 80));
        // The first host has 20 NICs at either size, and the others share the rest.
        let host = if number < 200 { number % HOSTS } else { 1 + number % (HOSTS - 1) };
        goal.put(&format!("/networkInterfaces/nic-{number}"), nic(host, Some(address), Some(number)));
    }
    goal
}

/// Plays one node until its controller stops. It tells `commits` of each commit, once it has answered that.
///
/// It reports each resource that it is sent as `Success`, and each of its own back ends as healthy.
fn simulate(mut agent: FakeAgent, node: &str, commits: &Sender<()>) -> std::io::Result<()> {
    let (mut states, mut backends, mut has_new_health) = (BTreeMap::new(), BTreeMap::new(), false);
    loop {
        let line = agent.line()?;
        if line.starts_with(br#"{"type":"health""#) {
            continue;
        }
        let message: Value = serde_json::from_slice(line)?;
        let (put, deleted) = (&message["resource"], message["resourceRef"].as_str());
        if let Some(path) = put["resourceRef"].as_str() {
            states.insert(
                path.to_owned(),
                json!({"status": "Success", "lastUpdatedTime": "2026-01-01T00:00:00.000Z"}),
            );
            let ip = &put["properties"]["ipConfigurations"][0]["properties"];
            if let Some(pool) = ip["loadBalancerBackendAddressPools"][0]["resourceRef"].as_str()
                && put["properties"]["server"]["resourceRef"] == node
            {
                let owner = pool.trim_end_matches("/backendAddressPools/pool");
                let result = json!({"resourceRef": owner, "nic": path, "address": ip["privateIPAddress"]});
                has_new_health |= backends.insert(path.to_owned(), result).is_none();
            }
        }
        has_new_health |= deleted.is_some_and(|path| backends.remove(path).is_some());
        if message["type"] == "commit" {
            if std::mem::take(&mut has_new_health) {
                agent.say(&json!({"type": "health", "backends": Vec::from_iter(backends.values())}))?;
            }
            agent
                .say(&json!({"type": "status", "applied": message, "states": std::mem::take(&mut states)}))?;
            commits.send(()).map_err(std::io::Error::other)?;
        }
    }
}

/// A controller with its goal, and with all of its agents connected.
struct Setup {
    controller: Controller,
    commits: Receiver<()>,
    /// The share of a core to take off each figure. It is 0 unless `without_idle_load` has measured it.
    idle_load: f64,
}

/// One kind of write.
struct Write {
    name: &'static str,
    /// The path and the properties of the write with this number.
    resource: fn(usize) -> (String, Value),
    /// How many agents are sent it.
    agents: usize,
}

impl Setup {
    fn new(size: usize, idle: usize) -> Self {
        let lab = Lab::new();
        let controller = Controller::new(&lab.namespace("controller"), "127.0.0.1");
        controller.apply(&lab.write("goal.json", goal(size, idle).to_json())).stdout();
        let (sender, commits) = channel();
        let hosts = (0..HOSTS + idle).map(|number| format!("/servers/host-{number}"));
        for node in hosts.chain(["/loadBalancerMuxes/m1".into()]) {
            let (agent, sender) = (controller.fake_agent(&node, &node), sender.clone());
            std::thread::spawn(move || simulate(agent, &node, &sender));
            commits.recv_timeout(SNAPSHOT_TIMEOUT).expect("a snapshot");
        }
        Self { controller, commits, idle_load: 0.0 }
    }

    /// Measures the load with no writes, over two rounds of keep-alives. Later figures leave that load out.
    fn without_idle_load(mut self) -> Self {
        self.idle_load = self.cpu_seconds_for(|| std::thread::sleep(Duration::from_secs(4))) / 4.0;
        println!("  idle, the controller takes {:.2}% of a core", self.idle_load * 100.0);
        self
    }

    /// The CPU time that the controller takes during `work`, less its `idle_load`.
    fn cpu_seconds_for(&self, work: impl FnOnce()) -> f64 {
        let (started, before) = (Instant::now(), self.controller.with_process(Process::cpu_time));
        work();
        let used = self.controller.with_process(Process::cpu_time) - before;
        used.as_secs_f64() - self.idle_load * started.elapsed().as_secs_f64()
    }

    fn await_commits(&self, count: usize) {
        (0..count).for_each(|_| self.commits.recv_timeout(SNAPSHOT_TIMEOUT).expect("a commit"));
    }

    /// Makes one round of writes, and gives the CPU time for each and the PUTs' median latency, in milliseconds.
    ///
    /// It then deletes what it has added, so that the goal keeps its size.
    fn round(&self, api: &Api, write: &Write, round: usize) -> [f64; 2] {
        let (mut latencies, mut added) = (Vec::new(), Vec::new());
        let cpu = self.cpu_seconds_for(|| {
            for (path, properties) in (round * WRITES_PER_ROUND..).take(WRITES_PER_ROUND).map(write.resource)
            {
                let (body, started) = (json!({"properties": properties}), Instant::now());
                let answer = api.put(&path, &body);
                latencies.push(started.elapsed().as_secs_f64() * 1e3);
                let is_new = path.contains("/new-");
                answer.expect(if is_new { 201 } else { 200 });
                added.extend(is_new.then_some(path));
                self.await_commits(write.agents);
            }
        });
        for path in added {
            api.delete(&path).expect(200);
            self.await_commits(write.agents);
        }
        [cpu * 1e3 / WRITES_PER_ROUND as f64, quartiles(latencies.into_iter())[1]]
    }
}

/// Prints the medians of both setups for each write, and their ratios. A warm-up comes before the rounds.
fn compare(headings: [&str; 2], setups: [&Setup; 2], writes: &[Write]) {
    let [small, large] = headings;
    println!("{:<52} {small:>13} {large:>13} {:>7}", "", "ratio");
    for write in writes {
        let apis = setups.map(|setup| setup.controller.api());
        let round = |round| [0, 1].map(|side| setups[side].round(&apis[side], write, round));
        let rounds = Vec::from_iter((0..=ROUNDS).map(round)).split_off(1);
        for (figure, name) in ["CPU time", "PUT"].into_iter().enumerate() {
            let [small, large] = [0, 1].map(|side| quartiles(rounds.iter().map(|it| it[side][figure]))[1]);
            let row = format!("{}, {name} in ms", write.name);
            println!("{row:<52} {small:>13.2} {large:>13.2} {:>7.2}", large / small);
        }
    }
}

fn new_balancer(number: usize, subnet: &str) -> (String, Value) {
    let path = format!("/loadBalancers/new-{number}");
    let properties = balancer(&path, subnet, None, 80);
    (path, properties)
}

fn new_backend(number: usize, host: usize) -> (String, Value) {
    (format!("/networkInterfaces/new-{number}"), nic(host, None, Some(number % 200)))
}

const ADD_NIC: Write = Write {
    name: "adding a NIC",
    resource: |number| (format!("/networkInterfaces/new-{number}"), nic(number % HOSTS, None, None)),
    agents: HOSTS,
};

const OTHER_WRITES: [Write; 5] = [
    Write { name: "adding a VIP", resource: |number| new_balancer(number, VIP_SUBNET), agents: 1 },
    Write { name: "adding an internal VIP", resource: |number| new_balancer(number, SUBNET), agents: HOSTS },
    Write {
        name: "changing a VIP's rule",
        resource: |number| {
            let path = format!("/loadBalancers/lb-{}", number % 200);
            let properties = balancer(&path, VIP_SUBNET, None, 1000 + number);
            (path, properties)
        },
        agents: 2,
    },
    Write { name: "adding a back end", resource: |number| new_backend(number, 0), agents: HOSTS + 1 },
    // The channel's `health` message has all of a host's back ends, so this grows with their number on that host.
    Write {
        name: "the same on a crowded host",
        resource: |number| new_backend(number, 1),
        agents: HOSTS + 1,
    },
];

pub fn run() {
    println!("The controller's cost for one write, by the number of NICs and of load balancers");
    let (small, large) = (Setup::new(200, 10), Setup::new(10_000, 10));
    compare(["200", "10,000"], [&small, &large], &Vec::from_iter([ADD_NIC].into_iter().chain(OTHER_WRITES)));
    drop(large);
    println!("The same, by the number of connected agents that the write does not concern");
    // Each agent's keep-alives take CPU time whether or not there are writes.
    let (few, many) = (small.without_idle_load(), Setup::new(200, 1000).without_idle_load());
    compare(["10", "1,000"], [&few, &many], &[ADD_NIC]);
}
