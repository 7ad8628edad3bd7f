//! Tests that connection tracking and NAT go unnoticed: by connections that meet stray segments or fall quiet, and by
//! packets that are legal but unusual.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};

use serde_json::json;
use socket2::{Domain, Socket, Type};
use southd_lab::packets::{Packet, RST, tagged};
use southd_lab::*;

use crate::balancing::VIPS;

const ROUTER_MAC: [u8; 6] = [6, 0x53, 0x44, 0, 0, 1];
const INTERNAL: [&str; 2] = ["10.1.1.100", "fd00:1::100"];
const WEB1: [&str; 2] = ["10.1.1.4", "fd00:1::4"];
const WEB3: [&str; 2] = ["10.1.1.6", "fd00:1::6"];

/// web1 admits only port 8080, which both VIPs lead to. Its SNAT has an idle timeout of a second.
fn start_lab() -> MuxLab {
    let mut goal = MuxLab::goal();
    goal.acl("guard", "Deny", &["open 100 Inbound Allow All * * 8080", "out 100 Outbound Allow All * * *"]);
    goal.attach_acl("web1", "guard")
        .leave("web2")
        .internal_balancer("inner", "red", &INTERNAL)
        .join("web1", "inner");
    goal.forward("web", 80, 8080, json!({})).forward("inner", 80, 8080, json!({}));
    goal.child("web", "outboundNatRules", "out", json!({"protocol": "All", "idleTimeoutInSeconds": 1}));
    let lab = MuxLab::new(&goal, Source::Files);
    lab.await_paths(&VIPS, 2);
    lab
}

/// A UDP packet that `from` sends to its router.
fn packet(lab: &MuxLab, from: &Namespace, source: SocketAddr, destination: SocketAddr) -> Packet {
    let router = if from.file() == lab.client.file() { lab.router.mac("outside") } else { ROUTER_MAC };
    Packet::udp((from.mac("eth0"), source), (router, destination))
}

fn send(from: &Namespace, frames: impl IntoIterator<Item = Vec<u8>>) {
    let mut socket = from.packet_socket("eth0", 0);
    frames.into_iter().for_each(|frame| socket.write_all(&frame).unwrap());
}

fn passes(from: &mut TcpStream, to: &mut TcpStream) -> bool {
    to.set_read_timeout(Some(TIMEOUT)).and(from.write_all(b"x")).and(to.read_exact(&mut [0])).is_ok()
}

fn flows_of_h1(lab: &MuxLab, filter: &str) -> Vec<serde_json::Value> {
    let listed = Outcome::of(lab.host("h1").southd("flows").args(filter.split(' ')).arg("--json")).stdout();
    serde_json::from_str::<serde_json::Value>(&listed).unwrap()["flows"].as_array().unwrap().clone()
}

#[test]
fn connections_outlast_a_stray_reset_and_silence_and_snat_spares_ports_in_time_wait() {
    let lab = start_lab();
    let (client, web1, web3): (&Namespace, &Namespace, &Namespace) =
        (&lab.client, lab.vm("web1"), lab.vm("web3"));
    let listen = |end: &Namespace, port| end.enter(|| TcpListener::bind(("::", port))).unwrap();
    let (inside, outside, nfs, closer) =
        (listen(web1, 8080), listen(client, 8080), listen(client, 2049), listen(client, 81));

    let mut quiet = Vec::new();
    for (from, to, listener) in [
        (web3, at(WEB1[0], 8080), &inside),
        (client, at(VIPS[0], 80), &inside),
        (web1, at(CLIENT[0], 8080), &outside),
    ] {
        let (mut near, mut far) = (from.try_connect(&to, TIMEOUT).unwrap().0, listener.accept().unwrap().0);
        let stray = packet(&lab, from, near.local_addr().unwrap(), near.peer_addr().unwrap()).tcp(
            RST,
            0x1234_5678,
            0,
        );
        send(from, [stray.bytes()]);
        assert!(passes(&mut near, &mut far) && passes(&mut far, &mut near));
        quiet.push((near, far));
    }
    eventually("the resets have come", || lab.counter("web1", "TcpResetPacketsIn") >= 2);
    let socket = web1.enter(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();
    socket.bind(&SocketAddr::from(([0; 4], 865)).into()).unwrap();
    socket.connect_timeout(&at(CLIENT[0], 2049).parse::<SocketAddr>().unwrap().into(), TIMEOUT).unwrap();
    let (mut mount, mut export) = (TcpStream::from(socket), nfs.accept().unwrap().0);

    // This server closes first, and ignores a reset for a connection in TIME-WAIT.
    client.sysctl("net/ipv4/tcp_rfc1337", "1");
    let call = |_| {
        let (mut near, (far, public)) =
            (web1.try_connect(&at(CLIENT[0], 81), TIMEOUT).unwrap().0, closer.accept().unwrap());
        drop(far);
        assert_eq!(near.read(&mut [0]).unwrap(), 0);
        public.port()
    };
    let earlier = BTreeSet::from_iter((0..300).map(call));
    eventually("they have been closed for 12 s", || {
        flows_of_h1(&lab, "--port 81 --limit 300")
            .iter()
            .all(|flow| flow["secondsLeft"].as_u64().unwrap() <= 108)
    });
    let later = BTreeSet::from_iter((0..60).map(call));
    assert_eq!(earlier.intersection(&later).count(), 0);

    assert!(quiet.iter_mut().all(|(near, far)| passes(far, near)));
    assert!(passes(&mut mount, &mut export));
    assert_eq!(lab.counter("web1", "DropPacketsOut") + lab.counter("web1", "DropPacketsIn"), 0);
}

/// Sends a datagram with its first fragment last, and returns its source as the `receiver` sees it.
fn arrives_reversed(from: &Namespace, packet: &Packet, receiver: &UdpSocket) -> SocketAddr {
    let (packet, mut buffer) = (packet.carrying(1000), [0; 2000]);
    send(from, packet.fragments(packet.to.port()).into_iter().rev());
    let (length, source) =
        receive(receiver, &mut buffer).unwrap_or_else(|error| panic!("{:?}: {error}", packet.to));
    assert_eq!(buffer[..length], packet.payload);
    SocketAddr::new(source.ip().to_canonical(), source.port())
}

#[test]
fn a_datagram_whose_first_fragment_comes_last_arrives_if_its_port_is_allowed() {
    let lab = start_lab();
    let (client, web1, web3): (&Namespace, &Namespace, &Namespace) =
        (&lab.client, lab.vm("web1"), lab.vm("web3"));
    let bind = |end: &Namespace, port| {
        let socket = end.enter(|| UdpSocket::bind(("::", port))).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).map(|()| socket).unwrap()
    };
    let (open, closed, outside, caller) =
        (bind(web1, 8080), bind(web1, 8081), bind(client, 7), bind(web1, 5000));
    for (family, denied) in [(0, 2), (1, 4)] {
        let end = |addresses: [&str; 2], port| at(addresses[family], port).parse::<SocketAddr>().unwrap();
        arrives_reversed(web3, &packet(&lab, web3, end(WEB3, 5000), end(WEB1, 8080)), &open);
        arrives_reversed(web3, &packet(&lab, web3, end(WEB3, 5001), end(INTERNAL, 80)), &open);
        arrives_reversed(client, &packet(&lab, client, end(CLIENT, 5000), end(VIPS, 80)), &open);
        let public = arrives_reversed(web1, &packet(&lab, web1, end(WEB1, 5000), end(CLIENT, 7)), &outside);
        assert_eq!(public.ip(), end(VIPS, 0).ip());
        arrives_reversed(client, &packet(&lab, client, end(CLIENT, 7), public), &caller);

        let refused = packet(&lab, web3, end(WEB3, 5000), end(WEB1, 8081)).carrying(1000);
        send(web3, refused.fragments(1).into_iter().rev());
        eventually("both fragments are dropped", || lab.counter("web1", "DropAclDefaultIn") == denied);
    }
    assert!(closed.set_nonblocking(true).and(closed.recv(&mut [0])).is_err());
}

#[test]
fn priority_tags_ip_options_and_a_random_link_local_address_work_as_on_a_plain_switch() {
    let lab = start_lab();
    let (client, web1, web3): (&Namespace, &Namespace, &Namespace) =
        (&lab.client, lab.vm("web1"), lab.vm("web3"));
    let receiver = web1.enter(|| UdpSocket::bind("[::]:8080")).unwrap();
    receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
    let end = |address, port| at(address, port).parse().unwrap();
    let from_guest = packet(&lab, web3, end(WEB3[0], 5000), end(WEB1[0], 8080));
    let for_vip = packet(&lab, client, end(CLIENT[0], 5000), end(VIPS[0], 80));
    let at_mux = for_vip.macs(lab.router.mac("rack"), lab.mux("m1").mac("uplink"));
    let with_options = |packet: &Packet| packet.with(|it| it.options = vec![1, 1, 1, 0]).bytes();
    for (from, interface, frame) in [
        (web3, "eth0", tagged(&from_guest.bytes(), 0xa000)),
        (&lab.router, &lab.mux("m1").router_port(), tagged(&at_mux.bytes(), 0xa000)),
        (web3, "eth0", with_options(&from_guest)),
        (client, "eth0", with_options(&for_vip)),
    ] {
        from.packet_socket(interface, 0).write_all(&frame).unwrap();
        assert_eq!(receive(&receiver, &mut [0; 100]).unwrap().0, for_vip.payload.len());
    }

    let [of_web1, of_web3] = ["fe80::91c3:7e1a:55d0:1", "fe80::2b4f:c001:d00d:3"];
    for (vm, address) in [(web1, of_web1), (web3, of_web3)] {
        vm.ip("-6 address flush dev eth0 scope link");
        vm.add_addresses("eth0", &[format!("{address}/64")]);
    }
    assert!(web1.reaches(&format!("{of_web3}%eth0")) && web1.reaches("fe80::453:44ff:fe00:1%eth0"));
    // The ACL of web1 admits no ping, by this address either.
    lab.drops("web1", "DropAclDefaultIn").ping(web3, &format!("{of_web1}%eth0"));
}
