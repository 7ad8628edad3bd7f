//! Tests of the tunnel packets that hosts build themselves: the routes they take, and what of the host they pass by.

use serde_json::Value;
use southd_lab::*;

use crate::balancing::VIPS;
use crate::forwarding::over_ipv6;

/// A counter of a link: `rx` or `tx`, and `packets` or `bytes`.
fn statistic(machine: &Namespace, link: &str, way: &str, unit: &str) -> u64 {
    let shown: Value = serde_json::from_str(&machine.ip(&format!("-json -s link show {link}"))).unwrap();
    shown[0]["stats64"][way][unit].as_u64().unwrap()
}

/// How many packets h1's VXLAN device sends and receives during `traffic`.
fn by_the_device(lab: &HostLab, traffic: impl FnOnce()) -> [u64; 2] {
    let read = || ["tx", "rx"].map(|way| statistic(lab.host("h1"), "southd-vxlan", way, "packets"));
    let before = read();
    traffic();
    let after = read();
    [after[0] - before[0], after[1] - before[1]]
}

#[test]
fn tunnel_packets_pass_the_device_by_and_keep_their_offloads_into_a_tap() {
    for (goal, db) in [(HostLab::two_host_goal(), "10.1.2.4"), (over_ipv6(), "fd00:2::4")] {
        let lab = HostLab::new(&goal, Attachment::Tap);
        lab.vm("db").serve(80);
        let stream = lab.vm("web").connect(&at(db, 80));
        // Each guest's own multicast goes by the device now and then.
        let [sent, received] = by_the_device(&lab, || assert!((0..200).all(|_| stream.echoes(10))));
        assert!(sent < 50 && received < 50, "{sent} and {received} packets went by the device");
        let [sent, _] = by_the_device(&lab, || assert!(stream.echoes(4 << 20)));
        let [bytes, packets] = ["bytes", "packets"].map(|unit| statistic(lab.vm("db"), "eth0", "rx", unit));
        assert!(
            sent < 50 && bytes / packets > 1500,
            "{sent} by the device, and {bytes} bytes in {packets} packets"
        );
    }
}

#[test]
fn tenants_flows_stay_out_of_the_hosts_firewall_unless_the_operator_wants_them_there() {
    let lab = HostLab::two_hosts();
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    let chain =
        |hook| format!("chain {hook} {{ type filter hook {hook} priority 0; ct state new counter; }}");
    let rules = format!("table inet host {{\n{}\n{}\n}}\n", chain("input"), chain("output"));
    Outcome::of(h1.command("nft").arg("-f").arg(lab.write_file("host.nft", rules))).stdout();
    lab.vm("db").serve(80);
    let tracked_after_100_connections = || {
        (0..100).for_each(|_| assert!(web.connect("10.1.2.4:80").echoes(10)));
        h1.run("cat /proc/net/nf_conntrack").stdout().matches("dport=4789").count()
    };
    assert!(tracked_after_100_connections() < 20);
    h1.restart_with(&["--tunnel-datapath", "kernel"]);
    assert!(tracked_after_100_connections() > 150);
}

#[test]
fn tunnel_packets_follow_the_hosts_routes_and_spread_over_equal_ones() {
    for (goal, family, peer, prefixes, length) in [
        (HostLab::two_host_goal(), "ipv4", "192.0.2.12", ["198.18.0.", "198.18.1."], 24),
        (over_ipv6(), "ipv6", "2001:db8::12", ["2001:db8:1::", "2001:db8:2::"], 64),
    ] {
        let lab = HostLab::new(&goal, Attachment::Veth);
        let (h1, [left, right]) = (lab.host("h1"), prefixes.map(|prefix| format!("{prefix}1")));
        for (link, prefix) in ["left", "right"].into_iter().zip(prefixes) {
            h1.wire(link, &lab.router, link);
            h1.add_addresses(link, &[format!("{prefix}2/{length}")]);
            lab.router.add_addresses(link, &[format!("{prefix}1/{length}")]);
            lab.router.sysctl(&format!("net/ipv4/conf/{link}/rp_filter"), "0");
        }
        lab.router.sysctl("net/ipv4/conf/all/rp_filter", "0");
        h1.sysctl(&format!("net/{family}/fib_multipath_hash_policy"), "1");
        lab.vm("db").serve(80);
        let sent_by_each = || {
            let read = || ["uplink", "left", "right"].map(|link| statistic(h1, link, "tx", "packets"));
            let before = read();
            let echo = |_| lab.vm("web").udp_echo("10.1.2.4:80", 10, TIMEOUT).unwrap();
            assert!(by_the_device(&lab, || (0..200).for_each(echo))[0] < 20);
            [0, 1, 2].map(|link| read()[link] - before[link])
        };
        h1.ip(&format!("route replace {peer} via {right}"));
        assert!(matches!(sent_by_each(), [0..20, 0..20, 190..999]), "{family}");
        h1.ip(&format!("route replace {peer} nexthop via {left} nexthop via {right}"));
        let spread = sent_by_each();
        assert!(matches!(spread, [0..20, 50..999, 50..999]), "{family}: {spread:?}");
        h1.ip(&format!("route del {peer}"));
        assert!(matches!(sent_by_each(), [190..999, 0..20, 0..20]), "{family}");
    }
}

#[test]
fn the_operators_own_ipsec_policy_is_not_passed_by() {
    let lab = HostLab::two_hosts();
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    // There is no SA for it, so the kernel drops what it would encrypt.
    let selector = "src 192.0.2.0/24 dst 192.0.2.12 proto udp dport 4789 dir out";
    h1.ip(&format!("xfrm policy add {selector} tmpl proto esp mode transport"));
    h1.restart_with(&[]);
    let wire = lab.router.capture_raw("to-h1");
    let taken = || {
        ["packets", "errors", "dropped"].map(|unit| statistic(h1, "southd-vxlan", "tx", unit)).iter().sum()
    };
    DropCounter::new("the VXLAN device", taken).during(|| web.udp("10.1.2.4:9").send(b"a secret").unwrap());
    assert!(!wire.take().shows(b"a secret"));
    h1.ip(&format!("xfrm policy delete {selector}"));
    eventually("the device is passed by again", || {
        by_the_device(&lab, || assert!(web.reaches("10.1.2.4")))[0] == 0
    });
}

#[test]
fn hosts_and_muxes_copy_ecn_to_the_outer_header_and_the_dscp_if_asked() {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    let lab = MuxLab::new(goal.leave("web2").forward("web", 80, 8080, serde_json::json!({})), Source::Files);
    lab.await_paths(&VIPS, 1);
    // The outer header is on the first line that tcpdump prints for a packet, and only there is its length this.
    for (flags, tos) in [
        ("", "tos 0x2,ECT(0)"),
        ("--tunnel-dscp copy", "tos 0xba,ECT(0)"),
        ("--tunnel-datapath kernel", "tos 0xba,ECT(0)"),
    ] {
        for node in [lab.host("h2"), lab.mux("m1")] {
            node.restart_with(&Vec::from_iter(flags.split_whitespace()));
        }
        lab.settle();
        let wire = lab.router.capture("to-h1", "-v udp port 4789");
        for (from, to, bytes) in
            [(&**lab.vm("web2"), at("10.1.1.4", 9), 100), (&lab.client, at(VIPS[0], 80), 200)]
        {
            let socket = from.udp(&to);
            socket2::SockRef::from(&socket).set_tos_v4(0xba).unwrap();
            socket.send(&vec![0; bytes]).unwrap();
            wire.sees(&[tos, &format!("length {})", bytes + 28 + 50)]);
        }
    }
}
