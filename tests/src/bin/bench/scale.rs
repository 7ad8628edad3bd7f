//! Measures time and memory at a usual size of goal, and at ten times that.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use crate::report::quartiles;

const RUNS: usize = 3;

/// Seconds, and MiB at the peak.
type Cost = [f64; 2];

fn peak(process: &Process) -> f64 {
    process.kibibytes("VmHWM") as f64 / 1024.0
}

pub fn address(base: u32, number: usize) -> String {
    std::net::Ipv4Addr::from_bits(base + number as u32).to_string()
}

/// Networks of 200 NICs, of which the first `local` are on h1.
pub fn with_nics(count: usize, local: usize) -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    for number in 0..count {
        let (network, place) = (format!("n{}", number / 200), number % 200);
        if place == 0 {
            goal.network(&network, 5000 + number / 200, &["10.1.1.0/24"]);
        }
        goal.nic(
            &format!("v{number}"),
            if place < local { "h1" } else { "h2" },
            &network,
            &[&address(0x0a01_0104, place)],
        );
    }
    goal
}

/// From an agent's start on a clean machine until `is_done`.
fn converge(node: &Host, goal: &Goal, is_done: impl Fn(&Status) -> bool) -> Cost {
    let file = node.lab.write("goal.json", goal.to_json());
    let started = Instant::now();
    node.follow_files(&file);
    // Asking too often would be most of its work.
    while !is_done(&node.status()) {
        assert!(started.elapsed() < 10 * TIMEOUT, "{:?}", node.status().state(&node.node()));
        std::thread::sleep(started.elapsed() / 20);
    }
    [started.elapsed().as_secs_f64(), node.with_agent(peak)]
}

fn machine(make: fn(&Lab) -> Host, last: u8) -> Host {
    let lab = Lab::new();
    let (router, node) = (lab.router("router", &["192.0.2.1/24"]), make(&lab));
    node.plug_for_xdp(&router, &[&format!("192.0.2.{last}/24"), &format!("2001:db8::{last}/64")]);
    node
}

/// Ports for these NICs of `with_nics`, with no guests behind them.
pub fn add_ports(host: &Host, nics: impl Iterator<Item = usize>) {
    let guests = host.lab.namespace("guests").name;
    let add = |n| {
        format!("link add v{n} up type veth peer name p{n} netns {guests}\nlink set v{n} alias southd:v{n}\n")
    };
    host.ip(&format!("-batch {}", host.lab.write("ports", nics.map(add).collect::<String>()).display()));
}

fn on_host(goal: &Goal, ports: usize) -> Cost {
    let host = machine(|lab| Host::new(lab, "h1", "h1"), 11);
    add_ports(&host, 0..ports);
    converge(&host, goal, |status| status.state("h1").starts_with("Success"))
}

fn rules(count: usize) -> Cost {
    let rule = |n| format!("r{n} {} Inbound Allow TCP {} * {}", 100 + n, address(0xac10_0000, n), 10_000 + n);
    on_host(with_nics(1, 1).acl("a", "Deny", &Vec::from_iter((0..count).map(rule))).attach_acl("v0", "a"), 0)
}

/// In tables of 1,000.
fn routes(count: usize) -> Cost {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    let routes: Vec<_> = (0..1000).map(|n| format!("{}/32 None", address(0xac10_0000, n))).collect();
    for number in 0..count / 1000 {
        let name = format!("n{number}");
        goal.network(&name, 5000 + number, &["10.1.1.0/24"]).nic(&name, "h1", &name, &["10.1.1.4"]);
        goal.route(&name, &[0], &Vec::from_iter(routes.iter().map(String::as_str)));
    }
    on_host(&goal, 0)
}

/// Each with a load balancer and two back ends of its own.
pub fn with_vips(count: usize) -> Goal {
    let mut goal = with_nics(2 * count, 0);
    goal.mux("m1", "192.0.2.21");
    for number in 0..count {
        let name = format!("b{number}");
        goal.balancer(&name, &[&address(0xc612_0000, number)]).forward(&name, 80, 80, json!({}));
        goal.join(&format!("v{}", 2 * number), &name).join(&format!("v{}", 2 * number + 1), &name);
    }
    goal
}

fn vips(count: usize) -> Cost {
    converge(&machine(|lab| Host::mux(lab, "m1", "m1"), 21), &with_vips(count), |status| {
        status.says("m1", &["native mode"])
    })
}

/// Each of a tenant of its own.
fn connections(count: usize) -> Cost {
    let mut goal = Goal::of_hosts(&[]);
    goal.gateway_pool().gateway("g1", 31);
    for number in 0..count {
        let name = format!("t{number}");
        goal.network(&name, 5000 + number, &["10.1.9.0/24"]).tenant(&name, &[0]).l3(
            &name,
            "a",
            (0, 1),
            &["10.9.0.0/24"],
        );
    }
    let gateway = machine(|lab| Host::gateway(lab, "g1"), 31);
    let tenants = gateway.directory("run").join("netns");
    converge(&gateway, &goal, |status| {
        status.says("g1", &["BGP"]) && tenants.read_dir().map_or(0, Iterator::count) == count
    })
}

fn stored(count: usize) -> Cost {
    let lab = Lab::new();
    let controller = Controller::new(&lab.namespace("controller"), "127.0.0.1");
    let (file, started) = (lab.write("goal.json", with_nics(count, 0).to_json()), Instant::now());
    controller.apply(&file).stdout();
    [started.elapsed().as_secs_f64(), controller.with_process(peak)]
}

/// Also prints how many exchanges that were begun meanwhile, each on a new flow, had no answer.
fn upgrade(flows: usize) -> Cost {
    let mut goal = HostLab::two_host_goal();
    let site = HostLab::new(goal.acl("web", "Deny", &[""; 0]).attach_acl("web", "web"), Attachment::Veth);
    let (h1, web, is_over) = (site.host("h1"), site.vm("web"), AtomicBool::new(false));
    site.vm("db").serve(7);
    for ports in Vec::from_iter(0..flows).chunks(50_000) {
        let socket = web.enter(|| UdpSocket::bind("0.0.0.0:0")).expect("a socket");
        ports.iter().for_each(|n| drop(socket.send_to(&[], ("10.1.2.4", 1000 + (n % 50_000) as u16))));
    }
    h1.install(&binary(faults::VARIANT));
    h1.stop(Signal::SIGTERM);
    std::thread::scope(|scope| {
        let exchanges = scope.spawn(|| {
            let mut sockets = Vec::new();
            while !is_over.load(Relaxed) {
                sockets.push_mut(web.udp("10.1.2.4:7")).send(&[0]).expect("a datagram");
                std::thread::sleep(Duration::from_millis(1));
            }
            let is_lost =
                |socket: &&UdpSocket| socket.set_nonblocking(true).and(socket.recv(&mut [0])).is_err();
            (sockets.iter().filter(is_lost).count(), sockets.len())
        });
        let started = Instant::now();
        h1.start();
        let status = h1.settle();
        let cost = [started.elapsed().as_secs_f64(), h1.with_agent(peak)];
        is_over.store(true, Relaxed);
        assert!(status.counter("h1", "ActiveFlows") >= flows as u64 * 99 / 100);
        let (lost, begun) = exchanges.join().expect("the exchanges");
        println!("  with {flows} flows, {lost} of {begun} new exchanges had no answer");
        cost
    })
}

pub fn run() {
    type Row = (&'static str, usize, fn(usize) -> Cost);
    let rows: [Row; 8] = [
        ("NICs in a host's networks", 10_000, |count| on_host(&with_nics(count, 5), 0)),
        ("Ports of a host", 250, |count| on_host(&with_nics(count, 200), count)),
        ("Rules of an ACL", 1000, rules),
        ("Routes on a host", 10_000, routes),
        ("VIPs of a MUX", 1000, vips),
        ("Connections of a gateway", 50, connections),
        ("Flows through an upgrade", 25_000, upgrade),
        ("NICs in one apply to a controller", 10_000, stored),
    ];
    println!("{:<34} {:>7}  seconds: none, usual, tenfold      peak MiB: none, usual, tenfold", "", "usual");
    for (name, usual, cost) in rows {
        let runs: Vec<_> = (0..RUNS).map(|_| [0, usual, 10 * usual].map(cost)).collect();
        let cells = [0, 1].map(|figure| {
            let [none, one, ten] =
                [0, 1, 2].map(|size| quartiles(runs.iter().map(|run| run[size][figure]))[1]);
            format!("{none:>14.2} {one:>7.2} {ten:>7.2}  x{:.1}", ten / one)
        });
        println!("{name:<34} {usual:>7} {}", cells.join(" "));
    }
}
