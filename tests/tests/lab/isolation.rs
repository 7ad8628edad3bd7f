//! Tests that a guest's mutated frames reach neither another tenant nor a node's own network stack.

use std::io::Write;

use southd_lab::fuzz::{self, Frames, MARKER};
use southd_lab::*;

const PUBLIC: [&str; 2] = ["203.0.113.0/24", "2001:db8:f::/48"];

/// Counts what a node's own stack gets from any link but its own, or from a tenant's public address.
fn watch(node: &Host) {
    let rules = format!(
        "table inet watch {{
            counter leaks {{}}
            chain first {{
                type filter hook prerouting priority -500
                iifname != {{ uplink, external, lo }} counter name leaks
            }}
            chain own {{
                type filter hook input priority -500
                ip saddr {} counter name leaks
                ip6 saddr {} counter name leaks
            }}
        }}\n",
        PUBLIC[0], PUBLIC[1]
    );
    node.run(&format!("nft -f {}", node.lab.write("watch.nft", rules).display())).stdout();
}

fn is_untouched(node: &Host) -> bool {
    node.run("nft list counter inet watch leaks").stdout().contains("packets 0 ")
}

#[test]
fn no_mutated_frame_reaches_another_tenant_passes_for_a_tunnel_packet_or_reaches_a_node() {
    let mut goal = fuzz::goal();
    let lab = FullLab::new(
        goal.set("/accessControlLists/guard", "inboundDefaultAction", "Permit"),
        Attachment::Veth,
    );
    let nodes = FullLab::NODES.map(|name| lab.node(name));
    nodes.into_iter().for_each(watch);
    let taps = ["blue1", "blue2", "web2"].map(|nic| lab.vm(nic).capture_raw("eth0"));
    let outside = lab.client.capture_raw("eth0");

    let macs = ["web1", "web2", "app", "blue1", "blue2"].map(|nic| lab.vm(nic).mac("eth0"));
    let macs = [&macs[..], &nodes.map(|node| node.mac("uplink")), &[lab.node("h1").mac("web1")]].concat();
    let addresses = "192.0.2.11 192.0.2.12 192.0.2.21 192.0.2.31 2001:db8::11 2001:db8::12 2001:db8::31 \
        203.0.113.10 203.0.113.11 2001:db8:f::11 10.1.1.1 fd00:1::1 10.1.1.4 fd00:1::4 10.1.1.5 fd00:1::5 10.1.1.100 \
        10.1.1.255 10.9.0.1 172.16.1.1 198.51.100.2 2001:db8:c::2";
    let (mut random, mut is_heard) = (fuzz::random(), [false; 2]);
    for (nic, own) in [("web1", "10.1.1.4 fd00:1::4"), ("app", "10.1.1.7 fd00:1::7")] {
        let first = [lab.vm(nic).mac("eth0"), [6, 0x53, 0x44, 0, 0, 1]];
        let frames = Frames::new(&[&first[..], &macs].concat(), &format!("{own} {addresses}"), &[OPEN]);
        let mut socket = lab.vm(nic).packet_socket("eth0", 0);
        for _ in 0..fuzz::rounds(10) {
            // The guest's own kernel refuses those above its MTU.
            (0..1000).for_each(|_| drop(socket.write(&frames.next(&mut random))));
            let [blue1, blue2, neighbour] = taps.each_ref().map(|tap| tap.take().shows(MARKER));
            assert!(!blue1 && !blue2);
            is_heard = [is_heard[0] | neighbour, is_heard[1] | outside.take().shows(MARKER)];
        }
    }
    assert_eq!(is_heard, [true; 2]);
    assert!(lab.vm("blue1").reaches("10.1.1.5") && lab.vm("blue2").reaches("fd00:1::4"));
    assert!(taps[..2].iter().all(|tap| !tap.take().shows(MARKER)));
    for node in nodes {
        assert!(is_untouched(node), "{}", node.node());
        assert_eq!(node.status().counter(&node.node(), "DropUnknownNodeIn"), 0);
    }
    // The watch does see what a node has asked for.
    assert!(nodes[1].reaches("203.0.113.11") && !is_untouched(nodes[1]));
}
