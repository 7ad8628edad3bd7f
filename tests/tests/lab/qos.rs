//! Maximums and reservations, measured by iperf3.
//!
//! The rates are low, so that the shaper sets them and the machine does not. A busy machine can only lower one, so a
//! low one is measured again.

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

fn qos<'a>(goal: &'a mut Goal, nic: &str, settings: Value) -> &'a mut Goal {
    goal.port_settings(nic, json!({"qosSettings": settings}))
}

/// Each stream is from a NIC to another's address, and all run at once.
#[track_caller]
fn measure(site: &HostLab, streams: &[(&str, &str, &str, f64)]) {
    eventually(&format!("{streams:?} are within a tenth"), || {
        let rates = std::thread::scope(|scope| {
            let run = |(port, (from, to, address, _)): (u16, &(&str, &str, &str, f64))| {
                let (from, to, address) = (site.vm(from), site.vm(to), address.to_string());
                scope.spawn(move || from.mbps_to(to, &address, port))
            };
            let running: Vec<_> = (5201..).zip(streams).map(run).collect();
            running.into_iter().map(|stream| stream.join().unwrap()).collect::<Vec<_>>()
        });
        println!("{streams:?}: {rates:?}");
        rates.iter().zip(streams).all(|(rate, stream)| (rate / stream.3 - 1.0).abs() < 0.1)
    });
}

#[test]
fn maximums_shape_each_way_and_go_without_a_trace() {
    for attachment in [Attachment::Veth, Attachment::Tap] {
        let mut goal = HostLab::two_host_goal();
        qos(&mut goal, "web", json!({"outboundMaximumMbps": 20}));
        let mut site = HostLab::new(qos(&mut goal, "peer", json!({"inboundMaximumMbps": 30})), attachment);
        measure(&site, &[("web", "db", "fd00:2::4", 20.0), ("app", "peer", "10.1.1.6", 30.0)]);
        site.change(|goal| qos(goal, "web", json!({"outboundMaximumMbps": 40})));
        let h1 = site.host("h1");
        h1.run("tc qdisc delete dev southd-shaper root").stdout();
        h1.settle();
        h1.stop(Signal::SIGKILL);
        measure(&site, &[("web", "app", "10.1.1.5", 40.0)]);
        h1.start();
        // The other way is free.
        assert!(site.vm("peer").bulk_mbps(site.vm("web"), "10.1.1.4") > 60.0);

        site.change(|goal| qos(qos(goal, "web", json!({})), "peer", json!({})));
        for host in ["h1", "h2"].map(|name| site.host(name)) {
            assert!(
                !host.run("tc qdisc").stdout().contains("htb") && !host.ip("link").contains("southd-shape")
            );
        }
        assert!(site.vm("web").bulk_mbps(site.vm("peer"), "10.1.1.6") > 60.0);
    }
}

#[test]
fn reservations_share_the_uplink_by_rate_or_by_weight() {
    let manager = |goal: &mut Goal, settings: Value| {
        _ = goal.put("/virtualSwitchManager/configuration", json!({"qosSettings": settings}))
    };
    let mut goal = HostLab::two_host_goal();
    manager(&mut goal, json!({"reservationMode": "Absolute", "defaultReservation": 10}));
    let mut site =
        HostLab::new(qos(&mut goal, "web", json!({"outboundReservedValue": 37})), Attachment::Veth);
    // A veth tells of 10 Gbit/s.
    assert!(
        site.host("h1").run("tc class show dev southd-shaper").stdout().contains("rate 37Mbit ceil 9518Mbit")
    );
    site.host("h1").restart_with(&["--uplink-mbps", "50"]);
    let both = |web, app| [("web", "db", "10.1.2.4", web), ("app", "peer", "10.1.1.6", app)];
    measure(&site, &both(37.0, 10.0));
    // What one leaves, the other may use, and what stays on the host takes no share.
    measure(&site, &both(0.0, 47.0)[1..]);
    assert!(site.vm("app").bulk_mbps(site.vm("web"), "10.1.1.4") > 75.0);

    site.change(|goal| {
        manager(
            goal,
            json!({"reservationMode": "Weight", "linkSpeedPercentage": 50, "defaultReservation": 30}),
        );
        qos(goal, "web", json!({"outboundReservedValue": 10}))
    });
    measure(&site, &both(47.0 / 4.0, 47.0 * 3.0 / 4.0));

    for (settings, why) in [
        (json!({"linkSpeedPercentage": 10}), "5 can be reserved"),
        (json!({"enableSoftwareReservations": false}), "is not enforced"),
    ] {
        site.change(|goal| {
            manager(goal, settings);
            goal
        });
        assert!(
            site.status_at("web").says("web", &["Warning", why]),
            "{}",
            site.status_at("web").state("web")
        );
    }
    assert!(!site.host("h1").ip("link").contains("southd-shape"));
}

#[test]
fn anothers_root_qdisc_is_left_alone_and_reported() {
    let mut site = HostLab::two_hosts();
    site.host("h1").run("tc qdisc add dev web root handle 1: pfifo").stdout();
    site.write(|goal| qos(goal, "web", json!({"inboundMaximumMbps": 30})));
    eventually("it is reported", || site.status_at("web").says("web", &["Failure", "another root qdisc"]));
    site.host("h1").run("tc qdisc delete dev web root handle 1:").stdout();
    assert_eq!(site.host("h1").settle().state("web"), "Success");
}
