//! Tests of live migration: a NIC moves to another host while its guest runs.

use std::io::{Read, Write};
use std::net::TcpListener;

use serde_json::json;
use southd_lab::*;

use crate::balancing::VIPS;

#[test]
fn a_nic_moves_to_a_new_host_with_its_connections_and_its_acls() {
    migrate(Source::Controller);
}

#[test]
fn a_nic_moves_between_the_hosts_of_different_controllers() {
    migrate(Source::Scattered);
}

fn migrate(source: Source) {
    let mut goal = MuxLab::goal();
    goal.0.extend(
        Goal::of_hosts(&[
            &["192.0.2.11", "2001:db8::11"],
            &["192.0.2.12", "2001:db8::12"],
            &["192.0.2.13", "2001:db8::13"],
        ])
        .0,
    );
    goal.forward("web", 80, 8080, json!({})).snat("web").leave("web2").attach_acl("web1", "web");
    goal.acl("web", "Deny", &["web 100 Inbound Allow TCP * * 8080", "ping 101 Inbound Allow ICMPv4 * * *"]);
    let mut lab = MuxLab::new(&goal, source);
    lab.allow_migration("web1");
    lab.settle();
    lab.await_paths(&VIPS, 2);
    let vm = lab.vm("web1");
    vm.serve(22);
    let inbound = vm.enter(|| TcpListener::bind("[::]:8080").unwrap());
    // On each of these the other end speaks first after the move, so only a flow that has moved too lets it through.
    let mut pairs = Vec::new();
    for (server, address) in
        [(&**lab.vm("web2"), "10.1.1.5"), (lab.vm("app"), "fd00:1::7"), (&lab.client, CLIENT[0])]
    {
        let listener = server.enter(|| TcpListener::bind("[::]:50000").unwrap());
        let own = vm.try_connect(&at(address, 50000), TIMEOUT).unwrap().0;
        pairs.push((listener.accept().unwrap().0, own));
    }
    let client = lab.client.try_connect(&at(VIPS[1], 80), TIMEOUT).unwrap().0;
    pairs.push((inbound.accept().unwrap().0, client));

    for (from, to) in [("h1", "h3"), ("h3", "h2"), ("h2", "h3")] {
        let watch = Stopwatch::start();
        let pause = lab.vm("web3").pause_in_pings("10.1.1.4", || vm.migrate(lab.host(from), lab.host(to)));
        let stalled = watch.stalled();
        println!("to {to}: a pause of {pause:?}, with {stalled:?} of stalls");
        assert!(pause.saturating_sub(stalled).as_secs() < 1);
        assert_eq!(
            lab.controller().get("/networkInterfaces/web1")["properties"]["server"]["resourceRef"],
            lab.host(to).node()
        );
        for (speaker, listener) in &mut pairs {
            listener.set_read_timeout(Some(TIMEOUT)).and(speaker.write_all(b"x")).unwrap();
            listener.read_exact(&mut [0]).unwrap_or_else(|error| panic!("{to}: {speaker:?}: {error}"));
        }
        lab.host(to).drops("web1", "DropAclDefaultIn").connection(lab.vm("web3"), "10.1.1.4:22");
    }
}

#[test]
fn a_nic_follows_qemus_rarp_while_its_old_port_still_runs() {
    let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    lab.allow_migration("web");
    let (h2, (mac, addresses)) = (lab.host("h2"), lab.goal.guest("web"));
    // In a post-copy migration the old QEMU keeps its tap open, for as long as it has pages to send.
    let arrived = Vm::new(&lab.lab, "arrived", mac, &addresses);
    arrived.plug_into(h2, Attachment::Tap, |port| h2.attach("web", port));
    lab.settle();
    let server =
        || lab.controller().get("/networkInterfaces/web")["properties"]["server"]["resourceRef"].take();
    assert_eq!(server(), "/servers/h1");

    let mac = arrived.mac("eth0");
    let request = [0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3];
    let rarp = [&[0xff; 6][..], &mac, &request, &mac, &[0; 4], &mac, &[0; 22]].concat();
    let watch = Stopwatch::start();
    let pause = lab.vm("app").pause_in_pings("10.1.1.4", || {
        lab.vm("web").sysctl("net/ipv4/icmp_echo_ignore_all", "1");
        arrived.packet_socket("eth0", 0).write_all(&rarp).unwrap();
    });
    let stalled = watch.stalled();
    println!("a pause of {pause:?}, with {stalled:?} of stalls");
    assert!(pause.saturating_sub(stalled).as_secs() < 1);
    assert_eq!(server(), "/servers/h2");
}
