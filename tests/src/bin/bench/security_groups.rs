//! Measures what the size of a security group costs a NIC that joins it, what tags cost traffic, and how soon a shared
//! address follows its guest.

use std::io::Write;
use std::time::Duration;

use serde_json::{Value, json};
use southd_lab::{Api, Attachment, Controller, Goal, Host, HostLab, Lab, Vm, binary, tag_links};

use crate::convergence::{OPEN, until_reached};
use crate::growth::add_nic;
use crate::overlay::{compare_openings, goal_with, guest, our_hits, overlay};
use crate::report::{self, race};
use crate::scale::address;
use crate::traffic::{PORT, rows};

const CHANGES: usize = 21;
const TAGS: usize = 50;
const MEMBERS_PER_HOST: usize = 100;
const SHARED: &str = "10.1.1.100";
/// Faster moves would be a fight, which is rate-limited.
const BETWEEN_MOVES: Duration = Duration::from_secs(3);

/// A controller and two hosts. The server's guest admits a group, which the client's guest on the other host joins.
struct Group {
    goal: Goal,
    api: Api,
    client: Vm,
    server: Vm,
    hosts: [Host; 2],
    _controller: Controller,
}

impl Group {
    /// The other members are on hosts that do not run.
    fn new(members: usize) -> Self {
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("n", 5000, &["10.1.0.0/16"]).tag("group", "", &[]);
        goal.nic("client", "h1", "n", &["10.1.255.4"]).nic("server", "h2", "n", &["10.1.255.5"]);
        goal.allow_list("server", &[json!({"sourceSecurityTags": tag_links(&["group"])})]);
        goal.attach_acl("server", "server");
        for number in 0..members {
            add_nic(&mut goal, number, 3 + number / MEMBERS_PER_HOST, "n");
            goal.set_tags(&format!("v{number}"), &["group"]);
        }
        let lab = Lab::new();
        let router = lab.router("router", &["192.0.2.1/24"]);
        let controller = Controller::new(&router, "192.0.2.1");
        let api = controller.api();
        api.apply(&goal).expect(200);
        let [(client, h1), (server, h2)] = [("client", 1), ("server", 2)].map(|(nic, number)| {
            let name = format!("h{number}");
            let host = Host::new(&lab, &name, &name);
            host.plug("uplink", &router, &[&format!("192.0.2.1{number}/24")]);
            host.follow(&controller);
            let vm = guest(&host, &goal, nic, Attachment::Veth, |port| host.attach(nic, port));
            host.settle();
            (vm, host)
        });
        client.ip(&format!("neighbour replace 10.1.255.5 lladdr {} dev eth0", mac_of(&server)));
        Self { goal, api, client, server, hosts: [h1, h2], _controller: controller }
    }

    fn set_tags(&self, tags: &[&str]) {
        const CLIENT: &str = "/networkInterfaces/client";
        let mut nic = self.goal.0[CLIENT].clone();
        nic["properties"]["securityTags"] = tag_links(tags);
        self.api.put(CLIENT, &nic).expect(200);
    }

    fn join(&self) -> Duration {
        let join = || self.set_tags(&["group"]);
        let time = until_reached(&self.api, &self.client, &self.server, ("10.1.255.5", OPEN), Some(&join));
        self.set_tags(&[]);
        self.hosts.iter().for_each(|host| _ = host.settle());
        time
    }
}

fn mac_of(vm: &Vm) -> String {
    vm.mac("eth0").map(|byte| format!("{byte:02x}")).join(":")
}

/// Each guest's ACL has a rule for each tag, of which only the last matches. Each tag has 20 members on other hosts.
/// With `is_in_all`, both guests are in every tag too, and the other rules miss by their ports.
fn goal_with_tags(is_in_all: bool) -> Goal {
    let mut goal = goal_with(1);
    let names = Vec::from_iter((0..TAGS).map(|number| format!("t{number}")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    goal.network("red", 5000, &["10.1.0.0/16"]);
    for (index, name) in names.iter().enumerate() {
        goal.tag(name, "", &[&address(0xac10_0000, index)]);
        for number in (index * 20..).take(20) {
            add_nic(&mut goal, 1000 + number, 3 + number / MEMBERS_PER_HOST, "red");
            goal.set_tags(&format!("v{}", 1000 + number), &[name]);
        }
    }
    for (nic, direction, side) in
        [("client", "Outbound", "destinationSecurityTags"), ("server", "Inbound", "sourceSecurityTags")]
    {
        let rule = |(index, name): (usize, &&str)| {
            let is_last = index == TAGS - 1;
            let id = if is_last { "last".into() } else { format!("r{index}") };
            let port = if is_in_all && !is_last { 10_000 + index } else { PORT.into() };
            let properties = json!({"priority": 100 + index, "type": direction, "action": "Allow",
                "protocol": "TCP", side: tag_links(&[name]), "destinationPortRange": port});
            json!({"resourceId": id, "properties": properties})
        };
        let mut rules = Vec::from_iter(names.iter().enumerate().map(rule));
        rules[TAGS - 1]["properties"]["protocol"] = "All".into();
        goal.set(&format!("/accessControlLists/{nic}"), "aclRules", Value::from(rules));
        goal.set_tags(nic, if is_in_all { &names } else { &names[TAGS - 1..] });
    }
    goal
}

fn traffic() {
    let start = |goal: &Goal| overlay(goal, &binary("southd"), Attachment::Veth);
    let (plain, plain_hosts) = start(&goal_with(1));
    for (is_in_all, what) in [(false, "the last"), (true, "all")] {
        println!("Rules for {TAGS} tags, and the guests are in {what} of them");
        report::heading("one rule");
        let (tagged, hosts) = start(&goal_with_tags(is_in_all));
        compare_openings((&tagged, &|| our_hits(&hosts)), (&plain, &|| our_hits(&plain_hosts)));
        rows(&tagged, &plain);
    }
}

/// Moves the address to a guest of the other host, and gives the time until a sender on the old host reaches it there.
fn move_address(lab: &HostLab, api: &Api, round: usize) -> Duration {
    let (holder, sender) = [("web", "db"), ("peer", "app")][round % 2];
    let (holder, sender) = (lab.vm(holder), lab.vm(sender));
    let (socket, mac) = (holder.packet_socket("eth0", 0), holder.mac("eth0"));
    let frame = southd_announcer::announcement(SHARED.parse().expect("an address"), mac);
    std::thread::sleep(BETWEEN_MOVES);
    until_reached(api, sender, holder, (SHARED, OPEN), Some(&|| (&socket).write_all(&frame).expect("a port")))
}

pub fn run() {
    println!("Medians of {CHANGES} changes. The ratio says how many times faster the first is.");
    let (small, large) = (Group::new(100), Group::new(10_000));
    println!("{:<32} {:>8} {:>8} {:>7}   middle half of the ratios", "", 100, 10_000, "ratio");
    race("joining a group, ms", CHANGES, || small.join(), || large.join());
    drop(large);

    let mut goal = HostLab::two_host_goal();
    goal.allow_addresses("web", &[SHARED]).allow_addresses("peer", &[SHARED]);
    let lab = HostLab::new(&goal, Attachment::Veth);
    ["web", "peer"].into_iter().for_each(|nic| lab.vm(nic).add_addresses("eth0", &[SHARED]));
    let mut rounds = 0..;
    report::heading("joining");
    let moved = || move_address(&lab, &small.api, rounds.next().expect("a round"));
    race("a shared address moves, ms", CHANGES, moved, || small.join());
    drop((lab, small));
    println!();
    traffic();
}
