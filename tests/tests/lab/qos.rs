//! Tests of QoS: a port's maximum rates, and its reserved share of the uplink.
//!
//! The rates are low, so that the shaper sets them and the machine does not.

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

fn qos<'a>(goal: &'a mut Goal, nic: &str, settings: Value) -> &'a mut Goal {
    goal.port_settings(nic, json!({"qosSettings": settings}))
}

/// A stream from one NIC to another's address, and the rate that it should get.
fn stream<'a>(lab: &'a HostLab, from: &str, to: &str, address: &'a str, mbps: f64) -> ShapedStream<'a> {
    ShapedStream { from: lab.vm(from), to: lab.vm(to), address, mbps }
}

#[test]
fn maximums_shape_each_way_and_go_without_a_trace() {
    for attachment in [Attachment::Veth, Attachment::Tap] {
        let mut goal = HostLab::two_host_goal();
        qos(&mut goal, "web", json!({"outboundMaximumMbps": 20}));
        let mut lab = HostLab::new(qos(&mut goal, "peer", json!({"inboundMaximumMbps": 30})), attachment);
        let outbound = Shaper::new(lab.host("h1").file(), "southd-shaper");
        let inbound = Shaper::new(lab.host("h2").file(), "peer");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                outbound.assert_limits(20.0, 5201, &[stream(&lab, "web", "db", "fd00:2::4", 20.0)])
            });
            inbound.assert_limits(30.0, 5202, &[stream(&lab, "app", "peer", "10.1.1.6", 30.0)]);
        });
        lab.change(|goal| qos(goal, "web", json!({"outboundMaximumMbps": 40})));
        let h1 = lab.host("h1");
        h1.run("tc qdisc delete dev southd-shaper root").stdout();
        h1.settle();
        h1.stop(Signal::SIGKILL);
        outbound.assert_limits(40.0, 5201, &[stream(&lab, "web", "app", "10.1.1.5", 40.0)]);
        h1.start();
        // The other way is free.
        outbound.assert_spares(stream(&lab, "peer", "web", "10.1.1.4", 60.0));

        lab.change(|goal| qos(qos(goal, "web", json!({})), "peer", json!({})));
        for host in ["h1", "h2"].map(|name| lab.host(name)) {
            assert!(
                !host.run("tc qdisc").stdout().contains("htb") && !host.ip("link").contains("southd-shape")
            );
        }
        outbound.assert_spares(stream(&lab, "web", "peer", "10.1.1.6", 60.0));
    }
}

#[test]
fn reservations_share_the_uplink_by_rate_or_by_weight() {
    let manager = |goal: &mut Goal, settings: Value| {
        _ = goal.put("/virtualSwitchManager/configuration", json!({"qosSettings": settings}))
    };
    let mut goal = HostLab::two_host_goal();
    manager(&mut goal, json!({"reservationMode": "Absolute", "defaultReservation": 10}));
    let mut lab = HostLab::new(qos(&mut goal, "web", json!({"outboundReservedValue": 37})), Attachment::Veth);
    // A veth tells of 10 Gbit/s.
    assert!(
        lab.host("h1").run("tc class show dev southd-shaper").stdout().contains("rate 37Mbit ceil 9518Mbit")
    );
    lab.host("h1").restart_with(&["--uplink-mbps", "50"]);
    // The tunnel's headers take the rest of the 50 Mbit/s.
    let (shaper, total) = (Shaper::new(lab.host("h1").file(), "southd-shaper"), 47.6);
    let share = |lab: &HostLab, web, app| {
        let streams =
            [stream(lab, "web", "db", "10.1.2.4", web), stream(lab, "app", "peer", "10.1.1.6", app)];
        shaper.assert_limits(total, 5201, &streams);
    };
    let has_classes = |lab: &HostLab, rates: [&str; 2]| {
        let classes = lab.host("h1").run("tc class show dev southd-shaper").stdout();
        assert!(
            rates.iter().all(|rate| classes.contains(&format!("rate {rate} ceil 47594Kbit"))),
            "{classes}"
        );
    };
    has_classes(&lab, ["37Mbit", "10Mbit"]);
    share(&lab, 37.0, 10.0);
    // What one leaves, the other may use, and what stays on the host takes no share.
    shaper.assert_limits(total, 5201, &[stream(&lab, "app", "peer", "10.1.1.6", 47.0)]);
    shaper.assert_spares(stream(&lab, "app", "web", "10.1.1.4", 75.0));

    lab.change(|goal| {
        manager(
            goal,
            json!({"reservationMode": "Weight", "linkSpeedPercentage": 50, "defaultReservation": 30}),
        );
        qos(goal, "web", json!({"outboundReservedValue": 10}))
    });
    has_classes(&lab, ["6250Kbit", "18750Kbit"]);
    share(&lab, 47.0 / 4.0, 47.0 * 3.0 / 4.0);

    for (settings, why) in [
        (json!({"linkSpeedPercentage": 10}), "5 can be reserved"),
        (json!({"enableSoftwareReservations": false}), "is not enforced"),
    ] {
        lab.change(|goal| {
            manager(goal, settings);
            goal
        });
        assert!(lab.status_at("web").says("web", &["Warning", why]), "{}", lab.status_at("web").state("web"));
    }
    assert!(!lab.host("h1").ip("link").contains("southd-shape"));
}

#[test]
fn anothers_root_qdisc_is_left_alone_and_reported() {
    let mut lab = HostLab::two_hosts();
    lab.host("h1").run("tc qdisc add dev web root handle 1: pfifo").stdout();
    lab.write(|goal| qos(goal, "web", json!({"inboundMaximumMbps": 30})));
    eventually("it is reported", || lab.status_at("web").says("web", &["Failure", "another root qdisc"]));
    lab.host("h1").run("tc qdisc delete dev web root handle 1:").stdout();
    assert_eq!(lab.host("h1").settle().state("web"), "Success");
}

#[test]
fn a_nics_dscp_replaces_its_guests_and_is_in_the_outer_header_too() {
    let mut goal = HostLab::two_host_goal();
    goal.port_settings("web", json!({"qosSettings": {"dscp": 46}}));
    let lab = HostLab::new(&goal, Attachment::PlainTap);
    lab.vm("db").serve(7);
    let inner = lab.vm("db").capture("eth0", "-v -Q in");
    let outer = lab.host("h2").capture("uplink", "-Q in udp port 4789 and ip[1] & 0xfc = 0xb8");
    // The guest's own mark has the DSCP 8, and an ECN field that must stay.
    assert!(["10.1.2.4", "fd00:2::4"].iter().all(|db| lab.vm("web").reaches(&format!("-Q 0x22 {db}"))));
    inner.sees(&["tos 0xba", "ICMP"]);
    inner.sees(&["class 0xba", "echo request"]);
    // A connection's later packets take the cached action.
    assert!(lab.vm("web").connect("10.1.2.4:7").echoes(10_000));
    inner.sees(&["tos 0xb8", "TCP"]);
    assert_eq!(inner.count(&["tos 0x0", "TCP"]), 0);
    eventually("the outer headers are marked", || outer.count(&["VXLAN"]) > 8);
    assert!(lab.vm("app").reaches("-Q 0x20 10.1.2.4"));
    inner.sees(&["tos 0x20", "ICMP"]);
}
