//! Tests of virtual gateways. This file has what they share. Most use untagged L3 connections, which work on any
//! kernel.

mod bgp;
mod connections;
mod pools;
mod tunnels;

use southd_lab::*;

const VM: [&str; 2] = ["10.1.1.4", "fd00:1::4"];
const SITE_PREFIXES: [&str; 2] = ["10.9.0.0/24", "fd09::/64"];
const OWN_PREFIXES: [&str; 2] = ["10.0.0.0/8", "fd00::/16"];

/// A branch at the far end of the L3 link with this number, which answers on port 80 with its name.
fn branch(lab: &HostLab, name: &str, number: u8, routes: &[&str]) -> Namespace {
    let branch = lab.router.add_branch(name);
    branch.configure_l3_peer("lan", number, routes);
    branch.serve_whoami(name, 80);
    branch
}

/// `red` has the connection `a` to `north`, with static routes.
fn red_with_branch(goal: &Goal, source: Source) -> (GatewayLab, Namespace) {
    let mut lab = GatewayLab::new(goal, source);
    let north = branch(&lab, "north", 1, &OWN_PREFIXES);
    lab.change(|goal| goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &SITE_PREFIXES));
    (lab, north)
}

/// Waits until it is `name` that answers at each address.
#[track_caller]
fn await_answer_from(from: &Namespace, addresses: &[&str], name: &str) {
    for address in addresses {
        eventually(&format!("{name} answers at {address}"), || {
            from.try_whoami_tcp(&at(address, 80), 3 * POLL_TIMEOUT)
                .is_ok_and(|(whoami, _)| whoami.name == name)
        });
    }
}

/// Waits until the VM's own router says that it has no way to an address.
#[track_caller]
fn await_no_route(from: &Namespace, address: &str) {
    eventually(&format!("there is no route to {address}"), || {
        let said = from.run(&format!("ping -n -c 1 -W 1 {address}")).out;
        said.contains("nreachable")
            && said
                .lines()
                .any(|line| line.starts_with("From") && (line.contains(".1 ") || line.contains("::1 ")))
    });
}
