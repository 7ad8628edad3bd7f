//! Tests beside the other things on a machine: its firewall, another program's qdiscs, and an agent that is down.

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use crate::diagnosis::{ask, assert_tells};
use crate::wirings::{assert_carries_everything, goal};

#[test]
fn everything_passes_a_default_deny_firewall_with_the_shipped_rules_and_stays_out_of_its_conntrack() {
    let lab = FullLab::new(&goal(), Attachment::Veth);
    let shipped = |name| source("packaging/southd/usr/share/southd/firewall").join(name);
    let rules = format!(
        "include {:?}
        table inet filter {{
            chain input {{
                type filter hook input priority filter; policy drop
                ct state established,related accept
                iif lo accept
                include {:?}
            }}
            chain forward {{ type filter hook forward priority filter; policy drop; }}
            chain tracked {{ type filter hook input priority filter - 1; udp dport 4789 ct state != untracked counter; }}
        }}\n",
        shipped("notrack.nft"),
        shipped("input.nft"),
    );
    let rules = lab.write_file("nftables.conf", rules);
    for name in FullLab::NODES {
        let node = lab.node(name);
        Outcome::of(node.command("nft").arg("--file").arg(&rules)).stdout();
        // Sessions must also open through the firewall. One host sends all its tunnel packets through it.
        node.restart_with(if name == "h2" { &["--tunnel-datapath", "kernel"] } else { &[] });
    }
    assert_carries_everything(&lab);
    for name in ["h1", "h2"] {
        assert_tells(ask(lab.node(name), "doctor"), 0, &["0 failures"]);
    }
    let h2 = lab.node("h2");
    let tracks_none = || h2.run("nft list chain inet filter tracked").stdout().contains("packets 0 ");
    assert!(tracks_none());
    h2.run("nft delete table inet southd").stdout();
    assert!(lab.vm("app").connect(&at("10.1.1.5", OPEN)).echoes(1) && !tracks_none());
}

#[test]
fn a_port_is_closed_from_its_first_packet_while_the_agent_is_down() {
    let mut lab = HostLab::two_hosts();
    lab.change(|goal| goal.nic("new", "h1", "red", &["10.1.1.9", "fd00:1::9"]));
    let h1 = lab.host("h1");
    h1.stop(Signal::SIGKILL);
    let (mac, addresses) = lab.goal.guest("new");
    let vm = Vm::new(&lab.lab, "new", mac, &addresses);
    vm.plug_into(h1, Attachment::Veth, |port| h1.attach("new", port));
    // An open interface would answer this with its link-local address.
    let drops = DropCounter::new("the port's filters", || {
        let shown: serde_json::Value =
            serde_json::from_str(&h1.run("tc -json -stats qdisc show dev new clsact").stdout()).unwrap();
        shown[0]["drops"].as_u64().unwrap()
    });
    let ping = || vm.run("ping -n -L -c 1 -W 1 ff02::1%eth0").succeeded();
    assert!(!drops.during(ping));
    h1.start();
    h1.settle();
    assert!(vm.reaches("10.1.2.4"));

    ask(h1, "detach new").stdout();
    eventually("an ordinary interface answers", ping);
}

#[test]
fn an_inbound_limit_replaces_libvirts_noqueue() {
    let mut lab = HostLab::new(&HostLab::two_host_goal(), Attachment::Tap);
    lab.host("h1").run("tc qdisc add dev web root handle 0: noqueue").stdout();
    lab.change(|goal| goal.port_settings("web", json!({"qosSettings": {"inboundMaximumMbps": 20}})));
    assert!(lab.status_at("web").says("web", &["Success"]) && lab.vm("db").reaches("10.1.1.4"));
    let classes = lab.host("h1").run("tc -stats class show dev web").stdout();
    assert!(classes.contains("ceil 20Mbit") && !classes.contains("Sent 0 bytes"), "{classes}");
}
