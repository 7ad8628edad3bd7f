//! Tests that one tenant's traffic cannot fill the tables and queues that another needs.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use super::{Metrics, allowing, await_refusal, one_host_goal};

#[test]
fn broadcasts_to_100_idle_vms_leave_another_tenant_its_flows() {
    let mut goal = one_host_goal();
    let mut lab =
        HostLab::new(goal.acl("blue", "Deny", &allowing(1)).attach_acl("blue2", "blue"), Attachment::Veth);
    lab.host("h1").resize_flows(Some(65_536));
    let ports = (0..100).map(|n| {
        format!("link add idle{n} up type veth peer name far{n}\nlink set far{n} up\nlink set idle{n} alias southd:idle{n}\n")
    });
    lab.host("h1").ip(&format!("-batch {}", lab.write_file("ports", ports.collect::<String>()).display()));
    lab.change(|goal| {
        (0..100)
            .for_each(|n| _ = goal.nic(&format!("idle{n}"), "h1", "red", &[&format!("10.1.1.{}", 10 + n)]));
        goal
    });
    let (h1, socket) = (lab.host("h1"), lab.vm("red1").enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap());
    socket.set_broadcast(true).unwrap();
    (1..=6000).for_each(|port| drop(socket.send_to(&[], ("10.1.1.255", port))));
    await_refusal(h1, "flows");
    // Two processors may each take the last entry.
    assert!((49_000..49_200).contains(&Metrics::of(h1).of_network("used", "flows", "red")));
    lab.vm("blue2").serve(8000);
    (0..200).for_each(|_| drop(lab.vm("blue1").connect("10.1.2.4:8000")));
    eventually("status names the network", || {
        h1.status().says("h1", &["Warning", "/virtualNetworks/red has the most"])
    });
    assert!(h1.status().says("red", &["Warning", "refused entries in the flows table"]));
    assert_eq!(h1.status().state("virtualNetworks/blue"), "Success");

    h1.stop(Signal::SIGKILL);
    drop(lab.vm("blue1").connect("10.1.2.4:8000"));
}

#[test]
fn connections_stay_when_a_pool_grows_after_another_tenant_has_filled_the_table() {
    let mut goal = one_host_goal();
    goal.mux("m1", "192.0.2.21");
    for (network, public) in [("red", "203.0.113.10"), ("blue", "203.0.113.20")] {
        let internal = &format!("{network}-internal");
        goal.balancer(network, &[public]).internal_balancer(internal, network, &["10.1.1.200"]);
        goal.forward(network, 0, 0, json!({})).forward(internal, 0, 0, json!({}));
    }
    let join = |goal: &mut Goal, nic: &str| _ = goal.join(nic, "blue").join(nic, "blue-internal");
    goal.nic("blue3", "h1", "blue", &["10.1.2.5"]).nic("blue4", "h1", "blue", &["10.1.2.6"]);
    goal.join("red2", "red").join("red2", "red-internal");
    ["blue2", "blue3"].into_iter().for_each(|nic| join(&mut goal, nic));
    let mut lab = MuxLab::new(&goal, Source::Files);
    // Either then remembers 16,384 connections, of which each network is guaranteed 256.
    lab.host("h1").resize_flows(Some(131_072));
    lab.mux("m1").resize_flows(Some(16_384));
    lab.serve_whoami(&["blue2", "blue3", "blue4"], 80);
    lab.await_paths(&["203.0.113.10", "203.0.113.20"], 1);

    let mut held = Vec::new();
    for (node, red, blue, vips) in [
        (lab.host("h1"), &**lab.vm("red1"), &**lab.vm("blue1"), ["10.1.1.200"; 2]),
        (lab.mux("m1"), &lab.client, &lab.client, ["203.0.113.10", "203.0.113.20"]),
    ] {
        let (socket, mut ports) = (red.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap(), 1..u16::MAX);
        eventually("red has sent more than the whole table holds", || {
            ports
                .by_ref()
                .take(4000)
                .flat_map(|port| [port; 2])
                .for_each(|port| drop(socket.send_to(&[], (vips[0], port))));
            Metrics::of(node).of_network("refusals_total", "connections", "red") > 4096
        });
        held.extend((0..200).map(|_| blue.whoami_tcp(&at(vips[1], 80)).1));
        assert_eq!(Metrics::of(node).of_network("used", "connections", "blue"), 200);
    }
    lab.change(|goal| {
        join(goal, "blue4");
        goal
    });
    assert!(held.iter().all(|stream| stream.echoes(10)));
    assert!(lab.vm("blue1").responders("10.1.1.200:80", 40).contains(&"blue4".into()));
}

/// A query for a long name under `NETWORK.example`, which the host answers itself.
fn query(network: &str) -> Vec<u8> {
    let label = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let name = [label(&"x".repeat(56)).repeat(4), label(network), label("example"), label("")].concat();
    [&[0, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0], &name[..], &[0, 1, 0, 1]].concat()
}

#[test]
fn answers_that_wait_for_a_slow_port_hold_up_no_other_tenants_dns() {
    let mut goal = one_host_goal();
    goal.dns("example", &["192.0.2.1"])
        .port_settings("red1", json!({"qosSettings": {"inboundMaximumMbps": 1}}));
    let lab = HostLab::new(&goal, Attachment::Veth);
    let ([red, blue], is_done) =
        (["red1", "blue1"].map(|vm| lab.vm(vm).udp("10.1.1.1:53")), AtomicBool::new(false));
    let waiting = || {
        let queues = lab.host("h1").run("tc -s -j qdisc show dev red1").stdout();
        serde_json::from_str::<serde_json::Value>(&queues).unwrap()[0]["qlen"].as_u64().unwrap()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..600).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                (0..45).for_each(|_| drop(red.send(&query("red"))));
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        // They count against the resolver's socket, whose usual buffer has room for under 200.
        eventually("many of red's answers wait", || waiting() > 400);
        blue.set_read_timeout(Some(TIMEOUT)).unwrap();
        let answered =
            (0..50).take_while(|_| blue.send(&query("blue")).and(receive(&blue, &mut [0; 512])).is_ok());
        assert_eq!(answered.count(), 50);
        is_done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn quotas_bound_one_tenants_dns_sockets_and_queries() {
    let mut goal = one_host_goal();
    goal.dns("example", &["192.0.2.1"]).set(
        "/virtualNetworks/red",
        "quotas",
        json!({"sockets": 3, "queries": 20}),
    );
    let lab = HostLab::new(&goal, Attachment::Veth);
    let (h1, red) = (lab.host("h1"), lab.vm("red1"));
    let open: Vec<_> = (0..4).map(|_| red.try_connect("10.1.1.1:53", TIMEOUT).unwrap()).collect();
    await_refusal(h1, "sockets");
    assert_eq!(Metrics::of(h1).of_network("used", "sockets", "red"), 3);
    let socket = red.udp("10.1.1.1:53");
    (0..90).for_each(|_| drop(socket.send(&query("red"))));
    await_refusal(h1, "queries");
    for way in ["+tcp", "+notcp"] {
        assert!(
            lab.vm("blue1")
                .run(&format!("dig -r +time=5 {way} @10.1.1.1 x.blue.example"))
                .stdout()
                .contains("NXDOMAIN")
        );
    }
    drop(open);
    eventually("its sockets are given back", || Metrics::of(h1).of_network("used", "sockets", "red") == 0);
}
