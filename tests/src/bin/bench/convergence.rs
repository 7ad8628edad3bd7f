//! Measures how soon a whole goal and a single change are in force, and what it costs to hold the goal, compared with
//! OVN.
//!
//! Each network has 200 NICs, of which 5 are local, and an ACL of 20 rules.

use std::cell::Cell;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use southd_lab::goal::{link, rule};
use southd_lab::{Api, Attachment, Controller, Goal, Host, Lab, Outcome, Vm, binary, eventually};

use crate::mux::bytes_of;
use crate::overlay::guest;
use crate::ovn::Ovn;
use crate::report::{self, race, watch};
use crate::scale::{add_ports, address, with_nics};

pub const NETWORKS: usize = 50;
pub const NICS: usize = 200;
pub const LOCAL: usize = 5;
pub const RULES: usize = 20;
const STARTS: usize = 3;
const CHANGES: usize = 11;
/// The first rule allows UDP to this port.
pub const OPEN: u16 = 9;
/// So that a change does not find its side still busy with the one before.
pub const REST: Duration = Duration::from_millis(200);

/// The source and the TCP port of each of a network's other rules.
pub fn allowed(network: usize) -> impl Iterator<Item = (String, usize)> {
    (network * RULES..).take(RULES - 1).map(|number| (address(0xac10_0000, number), 10_000 + number))
}

/// The time from a change until a datagram has reached `to` at `target`. None must reach it before.
pub fn until_reached(
    api: &Api,
    from: &Vm,
    to: &Vm,
    target: (&str, u16),
    change: Option<&dyn Fn()>,
) -> Duration {
    let receiver = to.enter(|| UdpSocket::bind(target)).expect("a socket");
    receiver.set_nonblocking(true).expect("a socket");
    let sender = from.enter(|| UdpSocket::bind("0.0.0.0:0")).expect("a socket");
    let arrives = || sender.send_to(&[], target).and_then(|_| receiver.recv(&mut [])).is_ok();
    // The controller closes an idle connection, and opening one is no part of a change.
    eventually("the controller answers", || api.try_send("GET", "/discovery", &[], "").is_ok());
    std::thread::sleep(REST);
    assert!(change.is_none() || !arrives(), "the way was open before the change");
    let started = Instant::now();
    change.into_iter().for_each(|change| change());
    watch("a datagram arrives", Duration::from_micros(50), arrives);
    started.elapsed()
}

struct Southd {
    goal: Goal,
    host: Host,
    api: Api,
    /// Two guests of the first network.
    guests: [Vm; 2],
    changes: Cell<u16>,
}

impl Southd {
    /// With its ports, and none of their NICs.
    fn new(networks: usize) -> Self {
        let mut goal = with_nics(networks * NICS, LOCAL);
        for network in 0..networks {
            let rules: Vec<_> = allowed(network)
                .map(|(source, port)| format!("r{port} {port} Inbound Allow TCP {source} * {port}"))
                .chain([format!("first 200 Inbound Allow UDP * * {OPEN}")])
                .collect();
            let name = format!("n{network}");
            goal.acl(&name, "Deny", &rules).set_subnets(
                &name,
                &[0],
                "accessControlList",
                link(&format!("/accessControlLists/{name}")),
            );
        }
        let lab = Lab::new();
        let (router, host) = (lab.router("router", &["192.0.2.1/24"]), Host::new(&lab, "h1", "h1"));
        host.plug("uplink", &router, &["192.0.2.11/24"]);
        let guests =
            ["v0", "v1"].map(|nic| guest(&host, &goal, nic, Attachment::Veth, |port| host.attach(nic, port)));
        add_ports(&host, (2..networks * NICS).filter(|nic| nic % NICS < LOCAL));
        let controller = Controller::new(&router, "192.0.2.1");
        let api = controller.api();
        api.apply(&with_nics(0, 0)).expect(200);
        host.follow(&controller);
        host.settle();
        Self { goal, host, api, guests, changes: Cell::new(0) }
    }

    /// From the request with the whole goal until the agent's status shows it in force.
    fn load(&self) -> Duration {
        let (goal, started) = (self.goal.to_json(), Instant::now());
        self.api.try_send("POST", "/southd/v1/apply", &[], &goal).expect("an answer").expect(200);
        self.until_settled(started)
    }

    /// From the agent's start on a clean machine until the same.
    fn start_cold(&self) -> Duration {
        self.host.stop(Signal::SIGTERM);
        Outcome::of(&mut self.host.southd("cleanup")).stdout();
        let started = Instant::now();
        self.host.start();
        self.until_settled(started)
    }

    fn until_settled(&self, started: Instant) -> Duration {
        let last = format!("v{}", (NETWORKS - 1) * NICS + LOCAL - 1);
        watch("the goal is in force", Duration::ZERO, || !self.host.settle().state(&last).is_empty());
        let time = started.elapsed();
        self.until_reached(&self.guests[1], "10.1.1.5", OPEN, None);
        time
    }

    fn until_reached(&self, to: &Vm, address: &str, port: u16, change: Option<&dyn Fn()>) -> Duration {
        until_reached(&self.api, &self.guests[0], to, (address, port), change)
    }

    fn next_change(&self) -> u16 {
        self.changes.replace(self.changes.get() + 1)
    }

    fn change_rule(&self) -> Duration {
        let port = 30_000 + self.next_change();
        let rule = rule(&format!("r10000 10000 Inbound Allow UDP * * {port}"));
        let change = || assert_eq!(self.api.put("/accessControlLists/n0/aclRules/r10000", &rule).status, 200);
        self.until_reached(&self.guests[1], "10.1.1.5", port, Some(&change))
    }

    /// Its interface is there beforehand.
    fn add_port(&self) -> Duration {
        let number = self.next_change();
        let (name, address) = (format!("new{number}"), format!("10.1.1.{}", 204 + number % 50));
        let (network, reference) = ("/virtualNetworks/n0", format!("/networkInterfaces/{name}"));
        let mut goal = Goal([(network.into(), self.goal.0[network].clone())].into());
        goal.nic(&name, "h1", "n0", &[&address]).set_nic(
            &name,
            "privateMacAddress",
            format!("02FF0000{number:04X}"),
        );
        let vm = guest(&self.host, &goal, &name, Attachment::Veth, |port| self.host.attach(&name, port));
        let mac = format!("02:ff:00:00:{:02x}:{:02x}", number >> 8, number & 0xff);
        self.guests[0].ip(&format!("neighbour replace {address} lladdr {mac} dev eth0"));
        let change = || assert_eq!(self.api.put(&reference, &goal.0[&reference]).status, 201);
        let time = self.until_reached(&vm, &address, OPEN, Some(&change));
        self.api.delete(&reference).expect(200);
        time
    }

    /// MiB of the kernel's.
    fn maps(&self) -> f64 {
        self.host.pins().into_iter().map(|(_, pin)| bytes_of(pin)).sum::<f64>() / f64::from(1 << 20)
    }
}

pub fn run() {
    println!(
        "Medians of {STARTS} starts and of {CHANGES} changes. The ratio says how many times faster the first is.\n"
    );
    report::heading("OVN");
    race("the whole goal, ms", STARTS, || Southd::new(NETWORKS).load(), || Ovn::new().load());
    let (southd, ovn) = (Southd::new(NETWORKS), Ovn::new());
    southd.load();
    ovn.load();
    ovn.bind_remote_ports();
    race("a node's cold start, ms", STARTS, || southd.start_cold(), || ovn.start_cold());
    race("a changed rule, ms", CHANGES, || southd.change_rule(), || ovn.change_rule());
    race("an added port, ms", CHANGES, || southd.add_port(), || ovn.add_port());
    println!();
    report::resident("The agent", &southd.host);
    println!("{:<60} {:>5.1} MiB", "Its maps", southd.maps());
    println!("{:<60} {:>5.1} MiB resident", "ovn-controller and ovs-vswitchd", ovn.resident());
    drop(ovn);
    report::idle(&southd.host);
    println!(
        "Its binary has {:.1} MB\n",
        binary("southd").metadata().expect("the binary").len() as f64 / 1e6
    );

    let tenfold = Southd::new(10 * NETWORKS);
    tenfold.load();
    report::heading("tenfold");
    race("a changed rule, ms", CHANGES, || southd.change_rule(), || tenfold.change_rule());
    race("an added port, ms", CHANGES, || southd.add_port(), || tenfold.add_port());
}
