//! Tests each fault of `tests/src/faults/` on each role, under traffic on every path.

use std::time::Duration;

use southd_lab::faults::*;
use southd_lab::*;

fn survives(faults: &[Fault], nodes: &[&str]) {
    let mut lab = FaultLab::new(Duration::from_millis(5));
    for fault in faults {
        for node in fault.nodes.iter().filter(|node| nodes.contains(node)) {
            println!("{node}: {}", fault.name);
            let losses = lab.inject(fault, node).losses;
            assert!(losses.is_empty() || !fault.is_lossless, "{node}: {}: {losses:?}", fault.name);
        }
    }
}

#[test]
fn a_host_loses_nothing_to_what_befalls_its_agent() {
    survives(PROCESS, &["h1"]);
}

#[test]
fn a_mux_loses_nothing_to_what_befalls_its_agent() {
    survives(PROCESS, &["m1"]);
}

#[test]
fn a_gateway_loses_nothing_to_what_befalls_its_agent() {
    survives(PROCESS, &["g1"]);
}

#[test]
fn each_role_recovers_from_changes_to_its_machine() {
    survives(MACHINE, &["h1", "m1", "g1", "all"]);
}

#[test]
fn no_role_loses_anything_to_what_befalls_the_controller() {
    survives(CONTROL, &["all"]);
}

#[test]
fn fragments_and_checksums_are_right_on_every_path() {
    let lab = FullLab::new(&FullLab::goal(), Attachment::PlainTap);
    // With no offload on the last link, the receiver's kernel checks every checksum.
    lab.router.run("ethtool -K outside tx off").stdout();
    lab.router.run(&format!("ethtool -K e{} tx off", lab.branch.router_port())).stdout();
    assert!(lab.connections().iter().all(|connection| connection.echoes(200_000)));
    for path in lab.paths() {
        // The first ones only teach each end the path's MTU.
        eventually(path.name, || path.opener.udp_echo(&at(path.address, OPEN), 9000, POLL_TIMEOUT).is_ok());
    }
    ["web1", "web2"].into_iter().for_each(|nic| lab.vm(nic).serve(CLOSED));
    for (opener, address, nic) in [(&lab.branch, "10.1.1.5", "web2"), (&lab.client, VIP[0], "web1")] {
        lab.drops(nic, "DropAclDefaultIn").datagram(opener, &at(address, CLOSED), 9000);
    }
}
