//! Tests of NVGRE as the encapsulation, on hosts and MUXes.

use serde_json::json;
use southd_lab::*;

use crate::balancing::VIPS;
use crate::forwarding::{carries_everything, over_ipv6};
use crate::routes::{forwards, through_peer};

pub fn in_nvgre(goal: &mut Goal) -> &mut Goal {
    goal.network_manager(json!({"networkVirtualizationProtocol": "NVGRE"}))
}

#[test]
fn hosts_carry_everything_in_nvgre_and_go_back_to_vxlan() {
    for (mut goal, attachment) in
        [(HostLab::two_host_goal(), Attachment::Tap), (over_ipv6(), Attachment::PlainTap)]
    {
        let mut lab = HostLab::new(in_nvgre(&mut goal), attachment);
        if attachment == Attachment::PlainTap {
            lab.host("h1").run("ethtool -K uplink tx off rx off").stdout();
        }
        let wire = lab.router.capture("to-h1", "");
        lab.vm("web").udp("10.1.2.4:9").send(b"").unwrap();
        lab.vm("web").run("ping -b -c 1 -W 0.1 10.1.1.255");
        // The key is the VNI, 5001 or 5000, and a byte for the flow.
        wire.sees(&["GREv0", "key=0x138900", "10.1.2.4.9: UDP"]);
        wire.sees(&["GREv0", "key=0x138800", "> 10.1.1.255"]);
        carries_everything(&lab);
        assert_eq!(wire.count(&["VXLAN"]), 0);

        lab.change(|goal| goal.network_manager(json!({})));
        let wire = lab.router.capture("to-h1", "");
        assert!(lab.vm("web").reaches("10.1.2.4"));
        wire.sees(&["VXLAN"]);
        assert_eq!(wire.count(&["GRE"]), 0);
        assert_eq!(lab.host("h1").run("tc filter show dev southd-vxlan egress").stdout(), "");
    }
}

#[test]
fn an_appliance_sends_on_in_nvgre_what_came_in_it() {
    let mut goal = HostLab::two_host_goal();
    goal.nic("db", "h1", "red", &["10.1.2.4", "fd00:2::4"]);
    let lab = HostLab::new(in_nvgre(through_peer(&mut goal)), Attachment::Veth);
    forwards(lab.vm("peer"));
    lab.vm("db").serve(80);
    assert!(["10.1.2.4", "fd00:2::4"].iter().all(|db| lab.vm("web").connect(&at(db, 80)).echoes(4 << 20)));
    assert_eq!(lab.host("h2").status().counter("h2", "DropKernelErrorOut"), 0);
}

#[test]
fn a_mux_sends_nvgre() {
    let mut goal = MuxLab::goal();
    let lab = MuxLab::new(in_nvgre(&mut goal).forward("web", 80, 8080, json!({})), Source::Controller);
    lab.serve_whoami(&["web1", "web2"], 8080);
    lab.await_paths(&VIPS, 2);
    let wire = lab.router.capture("any", "proto gre or udp port 4789");
    for vip in VIPS.repeat(4) {
        assert!(lab.client.whoami_tcp(&at(vip, 80)).1.echoes(1 << 20));
    }
    wire.sees(&["GREv0", "> 203.0.113.10.80"]);
    let socket = lab.client.udp(&at(VIPS[0], 80));
    eventually("the client learns the MTU", || {
        let _ = socket.send(&[0; 1472]);
        lab.client.ip(&format!("route get {}", VIPS[0])).contains("mtu 1458")
    });
    let status = lab.controller();
    eventually("XDP has sent most of them", || {
        let count = |name| status.status().counter("/loadBalancers/web", name);
        count("TotalPackets") > 4 * count("PacketsByKernel").max(100)
    });
    assert_eq!(wire.count(&["VXLAN"]), 0);
}

#[test]
#[ignore = "it needs GRE devices; `make test-guest` runs it"]
fn a_gretap_device_is_a_peer_on_debians_kernel() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.network("red", 5000, &["10.1.1.0/24"]).nic("web", "h1", "red", &["10.1.1.4"]);
    let mut lab = HostLab::new(in_nvgre(&mut goal), Attachment::Veth);
    let plain = lab.lab.namespace("plain");
    plain.plug("uplink", &lab.router, &["192.0.2.12/24"]);
    plain.ip(
        "link add nvgre address 02:00:00:00:00:99 mtu 1430 up type gretap remote 192.0.2.11 key 0x138800",
    );
    plain.add_addresses("nvgre", &["10.1.1.9/24"]);
    lab.host("h1").drops("h1", "DropUnknownNodeIn").ping(&plain, "10.1.1.4");
    lab.change(|goal| {
        goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]).0);
        goal.nic("plain", "h2", "red", &["10.1.1.9"]).set_nic("plain", "privateMacAddress", "020000000099")
    });
    lab.vm("web").serve(80);
    assert!(plain.reaches("10.1.1.4") && plain.connect("10.1.1.4:80").echoes(200_000));
}
