//! Tests that open connections through VIPs and SNAT survive while MUXes, agents and back ends come and go.

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use crate::balancing::VIPS;
use crate::health::tcp_probe;

const CONNECTIONS: usize = 1000;

fn start_lab(adjust: impl Fn(Neighbor) -> Neighbor) -> MuxLab {
    let mut goal = MuxLab::goal();
    goal.child("web", "probes", "alive", tcp_probe(8080)).forward("web", 80, 8080, json!({"probe": "alive"}));
    goal.forward("web", 7, 7007, json!({})).snat("web");
    if adjust(Neighbor::new("192.0.2.21", MUX_ASN)).bfd {
        ["m1", "m2"].into_iter().for_each(|mux| goal.peer(mux)["enableBfd"] = json!(true));
    }
    let lab = MuxLab::with(&goal, Source::Controller, Attachment::Veth, adjust);
    lab.serve_whoami(&["web1", "web2", "web3"], 8080);
    ["web1", "web2", "web3"].into_iter().for_each(|nic| lab.vm(nic).serve(7007));
    lab.controller().settle(&["loadBalancers/web"]);
    lab.settle();
    lab.await_paths(&VIPS, 2);
    lab
}

fn open(lab: &MuxLab) -> Vec<Echo> {
    VIPS.iter().cycle().take(CONNECTIONS).map(|vip| lab.client.whoami_tcp(&at(vip, 80)).1).collect()
}

#[track_caller]
fn none_breaks(held: &[Echo]) {
    assert!(held.iter().all(|stream| stream.echoes(100)));
}

#[test]
fn a_thousand_connections_outlast_a_drain_and_a_muxs_death() {
    let lab = start_lab(|neighbor| Neighbor { bfd: true, ..neighbor });
    eventually("BFD is up", || lab.bird.is_bfd_up("192.0.2.22"));
    let (held, m1) = (open(&lab), lab.mux("m1"));
    let packets = |mux| lab.mux(mux).status().counter("loadBalancers/web", "TotalPackets");
    assert!(packets("m1") > 0 && packets("m2") > 0);

    Outcome::of(&mut m1.southd("drain")).stdout();
    lab.await_paths(&VIPS, 1);
    let before = packets("m2");
    none_breaks(&held);
    assert!(packets("m2") - before >= CONNECTIONS as u64);
    Outcome::of(m1.southd("drain").arg("--undo")).stdout();
    lab.await_paths(&VIPS, 2);
    none_breaks(&held);

    // The machine dies without a word, so the router has only BFD to go by.
    lab.mux("m2").ip("link set uplink down");
    lab.mux("m2").stop(Signal::SIGKILL);
    none_breaks(&held);
    lab.await_paths(&VIPS, 1);
}

#[test]
fn a_thousand_connections_outlast_restarts_and_a_new_back_end() {
    let mut lab = start_lab(|neighbor| neighbor);
    lab.client.serve(7);
    let mut held = open(&lab);
    held.extend(CLIENT.map(|client| lab.vm("web1").connect(&at(client, 7))));
    let datagrams = [
        NumberedDatagrams::start(&lab.client, &at(VIPS[0], 7)),
        NumberedDatagrams::start(lab.vm("web2"), &at(CLIENT[1], 7)),
    ];
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let nodes = [lab.mux("m1"), lab.mux("m2"), lab.host("h1"), lab.host("h2")];
        nodes.iter().for_each(|node| node.stop(signal));
        none_breaks(&held);
        nodes.iter().for_each(|node| node.start());
        lab.settle();
        none_breaks(&held);
    }
    for (sent, lost) in datagrams.map(NumberedDatagrams::finish) {
        assert!(sent > 0 && lost == 0, "{lost} of {sent} were lost");
    }

    lab.change(|goal| goal.join("web3", "web"));
    eventually("web3 takes connections", || lab.client.responders(&at(VIPS[0], 80), 30).len() == 3);
    none_breaks(&held);
    // The flow tables alone now hold a third of them in place.
    lab.mux("m1").stop(Signal::SIGKILL);
    lab.mux("m1").start();
    lab.settle();
    none_breaks(&held);
}

#[test]
fn connections_follow_a_back_end_to_another_host() {
    let mut lab = start_lab(|neighbor| neighbor);
    lab.client.serve(7);
    let inbound = std::iter::repeat_with(|| lab.client.whoami_tcp(&at(VIPS[0], 80)))
        .find(|(seen, _)| seen.name == "web1")
        .unwrap()
        .1;
    let held = [inbound, lab.vm("web1").connect(&at(CLIENT[0], 7))];
    lab.host("h1").ip(&format!("link set web1 netns {}", lab.host("h2").name));
    lab.host("h2").ip("link set web1 up");
    lab.change(|goal| {
        goal.properties("/networkInterfaces/web1")["server"] = goal::link("/servers/h2");
        goal
    });
    none_breaks(&held);
}
