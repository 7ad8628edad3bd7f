//! Tests of port security: the guards against MAC, ARP and DHCP spoofing, and the limits on storms and flows.

use std::net::UdpSocket;

use serde_json::json;
use southd_lab::*;

use crate::logical::lan;

#[test]
fn another_source_mac_passes_only_with_mac_spoofing() {
    let mut goal = HostLab::two_host_goal();
    crate::logical::on_lan(&mut goal, 100);
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    for (nic, address) in [("web", "10.1.1.6"), ("a", "172.16.0.6")] {
        let heard = lab.vm(if nic == "a" { "c" } else { "peer" }).capture("eth0", "icmp");
        lab.vm(nic).ip("link set eth0 address 02:00:00:00:99:99");
        lab.drops(nic, "DropSourceMacOut").ping(lab.vm(nic), address);
        lab.change(|goal| goal.port_settings(nic, json!({"macSpoofingEnabled": "Enabled"})));
        lab.vm(nic).ip("neighbour flush all");
        lab.vm(nic).attempt_ping(address);
        heard.sees(&["02:00:00:00:99:99 >", "echo request"]);
    }
    // On a VLAN the MAC is learned, from the wire and from this host, and addresses are still checked.
    assert!(lab.vm("c").reaches("172.16.0.4") && lab.vm("b").reaches("172.16.0.4"));
    lab.vm("a").add_addresses("eth0", &["172.16.0.9/24"]);
    lab.drops("a", "DropSourceAddressOut").ping(lab.vm("a"), "-I 172.16.0.9 172.16.0.6");
    // The MAC of another host's NIC is the guest's only until its owner sends again.
    let (from, source, destination) = (lab.vm("c").mac("eth0"), "172.16.0.4", "172.16.0.255");
    lab.vm("a").send_frame(
        "eth0",
        &Frame { to: [0xff; 6], from, source, destination, protocol: 253, ttl: 1, payload: b"x" },
    );
    assert!(lab.vm("c").reaches("172.16.0.5"));
}

#[test]
fn only_what_cannot_cross_a_router_passes_the_acls_of_a_vlan() {
    let mut goal = lan(100);
    goal.acl("deaf", "Deny", &[""; 0]).unmanage("b").attach_acl("b", "deaf");
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    let (a, heard) = (lab.vm("a"), lab.vm("b").capture("eth0", "-Q in ip"));
    let (to, from, source) = (lab.vm("b").mac("eth0"), a.mac("eth0"), "172.16.0.4");
    let report = Frame {
        to: [1, 0, 0x5e, 0, 0, 22],
        from,
        source,
        destination: "224.0.0.22",
        protocol: 2,
        ttl: 1,
        payload: &[0x22; 8],
    };
    a.send_frame("eth0", &Frame { source: "192.0.2.12", ..report });
    a.send_frame("eth0", &Frame { to, destination: "172.16.0.5", ..report });
    a.send_frame("eth0", &Frame { ttl: 9, ..report });
    a.send_frame("eth0", &report);
    heard.sees(&["172.16.0.4 > 224.0.0.22"]);
    // A DHCP server's answer passes only to a guest that has asked.
    let offer =
        Frame { to, destination: "172.16.0.5", protocol: 17, payload: &[0, 67, 0, 68, 0, 8, 0, 0], ..report };
    lab.change(|goal| goal.port_settings("a", json!({"dhcpGuard": "Disabled"})));
    lab.vm("a").send_frame("eth0", &offer);
    eventually("three are denied", || lab.counter("b", "DropAclDefaultIn") == 3);
    assert_eq!([heard.count(&["IPv4"]) as u64, lab.counter("a", "DropSourceAddressOut")], [1, 1]);
}

#[test]
fn the_arp_guard_keeps_a_guest_from_claiming_anothers_address() {
    let mut lab = HostLab::new(&lan(100), Attachment::Veth);
    let claimed = ["172.16.0.9", "fd00:16::9"];
    lab.vm("a").add_addresses("eth0", &["172.16.0.9/24", "fd00:16::9/64"]);
    let is_believed = |lab: &HostLab, address: &str| {
        lab.vm("c").ip(&format!("neighbour show {address}")).contains("lladdr")
    };
    for address in claimed {
        lab.drops("a", "DropArpGuardOut").ping(lab.vm("c"), address);
        assert!(!is_believed(&lab, address));
    }
    assert!(lab.counter("a", "DropArpGuardOut") >= 2 && lab.vm("c").reaches("172.16.0.4"));
    lab.change(|goal| goal.port_settings("a", json!({"arpGuardEnabled": "Disabled"})));
    lab.vm("c").ip("neighbour flush all");
    for address in claimed {
        lab.vm("c").attempt_ping(address);
        eventually("the claim passes", || is_believed(&lab, address));
    }
}

#[test]
fn the_dhcp_guard_stops_a_rogue_server_and_router() {
    let mut goal = HostLab::two_host_goal();
    crate::logical::on_lan(&mut goal, 100);
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    for (rogue, victim, prefix) in [("web", "peer", "fd00:1::"), ("a", "c", "fd00:16::")] {
        let (vm, heard) = (lab.vm(rogue), lab.vm(victim).capture("eth0", "udp or icmp6"));
        let sockets = vm.enter(|| ["0.0.0.0:67", "[::]:547"].map(|own| UdpSocket::bind(own).unwrap()));
        sockets[0].set_broadcast(true).unwrap();
        let offer = || {
            sockets[0]
                .send_to(b"x", "255.255.255.255:68")
                .and(sockets[1].send_to(b"x", "[ff02::1]:546"))
                .unwrap()
        };
        let raw = vm.enter(|| {
            socket2::Socket::new(socket2::Domain::IPV6, socket2::Type::RAW, Some(socket2::Protocol::ICMPV6))
        });
        let (raw, all_nodes) = (raw.unwrap(), "[ff02::1]:0".parse::<std::net::SocketAddr>().unwrap());
        let advertise = || raw.send_to(&[&[134][..], &[0; 15]].concat(), &all_nodes.into()).unwrap();
        let mac = lab.goal.guest(rogue).0[10..].to_lowercase();
        let kinds = [".68: ", ".546: ", "router advertisement"];
        let counts = || kinds.map(|kind| heard.count(&[&format!(":{mac} > "), kind]));
        offer();
        advertise();
        assert!(vm.reaches(&format!("{prefix}6")));
        assert_eq!(["DropDhcpGuardOut", "DropForbiddenNdOut"].map(|name| lab.counter(rogue, name)), [2, 1]);
        assert_eq!(counts(), [0; 3]);
        lab.change(|goal| goal.port_settings(rogue, json!({"dhcpGuard": "Disabled"})));
        offer();
        advertise();
        eventually("all three pass", || counts() == [1; 3]);
    }
}

#[test]
fn the_storm_limit_bounds_broadcasts_and_spares_unicast() {
    let mut lab = HostLab::two_hosts();
    let socket = lab.vm("web").enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    socket.set_broadcast(true).unwrap();
    let storm = |to| (0..200).for_each(|_| assert_eq!(socket.send_to(b"x", (to, 9)).unwrap(), 1));
    storm("10.1.1.255");
    eventually("all arrive", || lab.counter("peer", "TotalPacketsIn") >= 200);
    lab.change(|goal| goal.port_settings("web", json!({"stormLimit": 20})));
    let (heard, started) = (lab.vm("peer").capture("eth0", "-B 8192 broadcast"), std::time::Instant::now());
    storm("10.1.1.255");
    let passed = 200 - lab.counter("web", "DropStormLimitOut");
    assert!((20..=20 * (started.elapsed().as_secs() + 2)).contains(&passed), "{passed}");
    storm("10.1.1.6");
    eventually("just those arrive", || heard.count(&["10.1.1.255"]) as u64 == passed);
    assert_eq!(lab.counter("web", "DropPacketsOut"), 200 - passed);
    // Datagrams count one by one, even if they come joined.
    join_datagrams(&socket, 10);
    socket.send_to(&[0; 300], "10.1.1.255:9").unwrap();
    assert_eq!(lab.counter("web", "DropStormLimitOut"), 230 - passed);
}

#[test]
fn the_flow_limit_refuses_new_connections_and_spares_those_held() {
    let mut goal = HostLab::two_host_goal();
    let mut lab = HostLab::new(goal.port_settings("db", json!({"portFlowLimit": 5})), Attachment::Veth);
    lab.vm("db").serve(80);
    let held: Vec<_> = (0..5).map(|_| lab.vm("web").connect("10.1.2.4:80")).collect();
    lab.drops("db", "DropFlowLimitIn").connection(lab.vm("web"), "[fd00:2::4]:80");
    assert!(held.iter().all(|stream| stream.echoes(100)));
    let traced =
        crate::diagnosis::ask(lab.host("h2"), "trace --nic db --inbound --from 10.1.1.4 --to 10.1.2.4:80");
    crate::diagnosis::assert_tells(traced, 3, &["FlowLimit", "portFlowLimit"]);
    lab.change(|goal| goal.port_settings("db", json!({"portFlowLimit": 0})));
    lab.vm("web").connect("[fd00:2::4]:80");
}
