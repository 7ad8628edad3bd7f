//! The overlay with 1,000 rules, beside a bridge with VXLAN and no filter.
//!
//! Both have two hosts on one veth pair and a guest on each. Rounds alternate between them, and each figure
//! is counted by the receiver.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use southd_lab::{Attachment, Goal, Host, Lab, Namespace, Vm, binary};

use crate::processors::{pin, processors};
use crate::report::{self, ROUNDS, compare};

const ROUND: Duration = Duration::from_millis(250);
const RULES: u32 = 1000;
const PORT: u16 = 5001;

pub struct Pair {
    pub client: Namespace,
    pub server: Namespace,
    /// The server's.
    pub address: &'static str,
}

impl Pair {
    fn of(client: &Namespace, server: &Namespace) -> Self {
        Self { client: client.clone(), server: server.clone(), address: "10.1.1.5" }
    }
}

pub fn goal() -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    goal.network("red", 5000, &["10.1.1.0/24"]);
    // Each guest is filtered by all the rules, and only the last one matches.
    for (nic, host, address, direction) in
        [("client", "h1", "10.1.1.4", "Outbound"), ("server", "h2", "10.1.1.5", "Inbound")]
    {
        let miss = |n| {
            format!("r{n} {} {direction} Deny TCP 172.16.{}.{} * {}", 100 + n, n / 250, n % 250, 10_000 + n)
        };
        let rules: Vec<_> = (1..RULES)
            .map(miss)
            .chain([format!("last 60000 {direction} Allow TCP 10.1.1.0/24 * {PORT}")])
            .collect();
        goal.nic(nic, host, "red", &[address]).acl(nic, "Deny", &rules).guard(nic, nic);
    }
    goal
}

fn join(a: &Namespace, b: &Namespace) {
    a.wire("uplink", b, "uplink");
    a.add_addresses("uplink", &["192.0.2.11/24"]);
    b.add_addresses("uplink", &["192.0.2.12/24"]);
}

pub fn guest(host: &Namespace, goal: &Goal, nic: &str, name: &str, prepare: impl FnOnce(&str)) -> Vm {
    let (mac, addresses) = goal.guest(nic);
    let vm = Vm::new(&host.lab, name, mac, &addresses);
    vm.plug_into(host, Attachment::Veth, prepare);
    vm.ip("link set eth0 mtu 1450");
    vm
}

pub fn overlay(lab: &Lab, goal: &Goal, southd: &Path) -> (Pair, [Host; 2]) {
    let hosts = ["h1", "h2"].map(|id| Host::new(lab, id, id).running(southd));
    join(&hosts[0], &hosts[1]);
    let file = lab.write("goal.json", goal.to_json());
    let [client, server] = [("client", &hosts[0]), ("server", &hosts[1])].map(|(nic, host)| {
        host.follow_files(&file);
        let vm = guest(host, goal, nic, nic, |port| host.attach(nic, port));
        host.settle();
        vm
    });
    (Pair::of(&client, &server), hosts)
}

fn baseline(lab: &Lab, goal: &Goal) -> Pair {
    let hosts = ["b1", "b2"].map(|name| lab.namespace(name));
    join(&hosts[0], &hosts[1]);
    let [client, server] = [("client", &hosts[0], 12), ("server", &hosts[1], 11)].map(|(nic, host, peer)| {
        // Where the kernel has it, it would send bridged packets through netfilter.
        let _ = host.enter(|| std::fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0"));
        host.ip("link add tenant up type bridge");
        host.ip(&format!("link add vxlan master tenant up type vxlan id 5000 dstport 4789 remote 192.0.2.{peer} dev uplink nolearning"));
        guest(host, goal, nic, &format!("plain-{nic}"), |port| drop(host.ip(&format!("link set {port} master tenant"))))
    });
    Pair::of(&client, &server)
}

/// Runs both ends of a new connection on the given processors, and gives the server's count per second.
fn measure(pair: &Pair, cpus: [usize; 2], client: fn(TcpStream), server: fn(TcpStream) -> u64) -> f64 {
    let listener = pair.server.enter(|| TcpListener::bind(("0.0.0.0", PORT))).expect("a listener");
    let near = pair
        .client
        .try_connect(&format!("{}:{PORT}", pair.address), southd_lab::PATIENCE)
        .expect("a connection")
        .0;
    let far = listener.accept().expect("a connection").0;
    far.set_nodelay(true).expect("no delay");
    // Linux's default. With a machine's own choice, such as BBR, its pacing would be measured too.
    for end in [&near, &far] {
        socket2::SockRef::from(end).set_tcp_congestion(b"cubic").expect("CUBIC");
    }
    std::thread::scope(|scope| {
        scope.spawn(|| {
            pin(cpus[0]);
            client(near);
        });
        let counted = scope.spawn(|| {
            pin(cpus[1]);
            let started = Instant::now();
            server(far) as f64 / started.elapsed().as_secs_f64()
        });
        counted.join().expect("the server")
    })
}

fn for_a_round(mut work: impl FnMut() -> std::io::Result<()>) {
    let started = Instant::now();
    while started.elapsed() < ROUND {
        work().expect("an open connection");
    }
}

/// Gigabits per second of one TCP stream. A receiver that polls spares the sender the cost of waking it.
fn throughput<const POLLS: bool>(pair: &Pair) -> f64 {
    let send = |mut stream: TcpStream| {
        let block = vec![0; 128 << 10];
        for_a_round(|| stream.write_all(&block));
    };
    let receive = |mut stream: TcpStream| {
        let (mut block, mut total) = (vec![0; 128 << 10], 0);
        stream.set_nonblocking(POLLS).expect("a socket");
        loop {
            match stream.read(&mut block) {
                Ok(length @ 1..) => total += length as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => return total,
            }
        }
    };
    measure(pair, processors(), send, receive) * 8e-9
}

/// Thousands of one-byte exchanges per second. On one processor no wake-up hides the cost of the path.
fn requests(pair: &Pair) -> f64 {
    let ask = |mut stream: TcpStream| {
        for_a_round(|| stream.write_all(&[0]).and_then(|()| stream.read_exact(&mut [0])))
    };
    let answer = |mut stream: TcpStream| {
        std::iter::from_fn(|| stream.read_exact(&mut [0]).and_then(|()| stream.write_all(&[0])).ok()).count()
            as u64
    };
    measure(pair, [processors()[0]; 2], ask, answer) * 1e-3
}

pub fn rows(own: &Pair, rival: &Pair) {
    compare("TCP throughput, Gbit/s", || throughput::<false>(own), || throughput::<false>(rival));
    compare("the same, receiver polling", || throughput::<true>(own), || throughput::<true>(rival));
    compare("TCP requests, thousands/s", || requests(own), || requests(rival));
}

/// The resident memory of h1's agent once `goal` is in force.
fn memory(name: &str, host: &Host, goal: &Goal) {
    host.lab.write("goal.json", goal.to_json());
    host.settle();
    report::resident(name, host);
}

pub fn run() {
    let (lab, mut goal) = (Lab::new(), goal());
    let ((southd, hosts), bridge) = (overlay(&lab, &goal, &binary("southd")), baseline(&lab, &goal));
    println!(
        "Medians of {ROUNDS} rounds of {ROUND:?}. southd filters {RULES} rules at each guest; the bridge filters none.\n"
    );
    report::heading("bridge");
    rows(&southd, &bridge);
    for (host, nic) in hosts.iter().zip(["client", "server"]) {
        let hits = host.status().counter(&format!("/accessControlLists/{nic}"), "RuleHits/last");
        assert!(hits as usize >= 2 * ROUNDS, "the last rule did not judge the connections");
    }

    println!();
    memory("The agent, with this goal", &hosts[0], &goal);
    for network in 0..50 {
        let id = format!("n{network}");
        goal.network(&id, 6000 + network, &["10.2.0.0/24"]);
        for nic in 0..200 {
            goal.nic(
                &format!("{id}-{nic}"),
                if nic < 5 { "h1" } else { "h2" },
                &id,
                &[&format!("10.2.0.{}", 10 + nic)],
            );
        }
    }
    memory("and with 50 more networks, 10,000 NICs, 250 of them local", &hosts[0], &goal);
}
