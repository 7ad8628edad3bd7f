//! Tests of port security: the guards against MAC, ARP and DHCP spoofing, and the limits on storms and flows.

use std::net::UdpSocket;

use serde_json::json;
use southd_lab::*;

use crate::logical::lan;

#[test]
fn another_source_mac_passes_only_with_mac_spoofing() {
    let mut goal = HostLab::two_host_goal();
    crate::logical::on_lan(&mut goal, 100);
    let mut site = HostLab::new(&goal, Attachment::Veth);
    for (nic, address) in [("web", "10.1.1.6"), ("a", "172.16.0.6")] {
        let heard = site.vm(if nic == "a" { "c" } else { "peer" }).capture("eth0", "icmp");
        site.vm(nic).ip("link set eth0 address 02:00:00:00:99:99");
        site.drops(nic, "DropSourceMacOut").ping(site.vm(nic), address);
        site.change(|goal| goal.port_settings(nic, json!({"macSpoofingEnabled": "Enabled"})));
        site.vm(nic).ip("neighbour flush all");
        site.vm(nic).attempt_ping(address);
        heard.sees(&["02:00:00:00:99:99 >", "echo request"]);
    }
    // On a VLAN the MAC is learned, from the wire and from this host, and addresses are still checked.
    assert!(site.vm("c").reaches("172.16.0.4") && site.vm("b").reaches("172.16.0.4"));
    site.vm("a").add_addresses("eth0", &["172.16.0.9/24"]);
    site.drops("a", "DropSourceAddressOut").ping(site.vm("a"), "-I 172.16.0.9 172.16.0.6");
    // The MAC of another host's NIC is the guest's only until its owner sends again.
    let (from, source, destination) = (site.vm("c").mac("eth0"), "172.16.0.4", "172.16.0.255");
    site.vm("a").send_frame(
        "eth0",
        &Frame { to: [0xff; 6], from, source, destination, protocol: 253, ttl: 1, payload: b"x" },
    );
    assert!(site.vm("c").reaches("172.16.0.5"));
}

#[test]
fn only_what_cannot_cross_a_router_passes_the_acls_of_a_vlan() {
    let mut goal = lan(100);
    goal.acl("deaf", "Deny", &[""; 0]).unmanage("b").attach_acl("b", "deaf");
    let mut site = HostLab::new(&goal, Attachment::Veth);
    let (a, heard) = (site.vm("a"), site.vm("b").capture("eth0", "-Q in ip"));
    let (to, from, source) = (site.vm("b").mac("eth0"), a.mac("eth0"), "172.16.0.4");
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
    site.change(|goal| goal.port_settings("a", json!({"dhcpGuard": "Disabled"})));
    site.vm("a").send_frame("eth0", &offer);
    eventually("three are denied", || site.counter("b", "DropAclDefaultIn") == 3);
    assert_eq!([heard.count(&["IPv4"]) as u64, site.counter("a", "DropSourceAddressOut")], [1, 1]);
}

#[test]
fn the_arp_guard_keeps_a_guest_from_claiming_anothers_address() {
    let mut site = HostLab::new(&lan(100), Attachment::Veth);
    let claimed = ["172.16.0.9", "fd00:16::9"];
    site.vm("a").add_addresses("eth0", &["172.16.0.9/24", "fd00:16::9/64"]);
    let is_believed = |site: &HostLab, address: &str| {
        site.vm("c").ip(&format!("neighbour show {address}")).contains("lladdr")
    };
    for address in claimed {
        site.drops("a", "DropArpGuardOut").ping(site.vm("c"), address);
        assert!(!is_believed(&site, address));
    }
    assert!(site.counter("a", "DropArpGuardOut") >= 2 && site.vm("c").reaches("172.16.0.4"));
    site.change(|goal| goal.port_settings("a", json!({"arpGuardEnabled": "Disabled"})));
    site.vm("c").ip("neighbour flush all");
    for address in claimed {
        site.vm("c").attempt_ping(address);
        eventually("the claim passes", || is_believed(&site, address));
    }
}

#[test]
fn the_dhcp_guard_stops_a_rogue_server_and_router() {
    let mut goal = HostLab::two_host_goal();
    crate::logical::on_lan(&mut goal, 100);
    let mut site = HostLab::new(&goal, Attachment::Veth);
    for (rogue, victim, prefix) in [("web", "peer", "fd00:1::"), ("a", "c", "fd00:16::")] {
        let (vm, heard) = (site.vm(rogue), site.vm(victim).capture("eth0", "udp or icmp6"));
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
        let mac = site.goal.guest(rogue).0[10..].to_lowercase();
        let kinds = [".68: ", ".546: ", "router advertisement"];
        let counts = || kinds.map(|kind| heard.count(&[&format!(":{mac} > "), kind]));
        offer();
        advertise();
        assert!(vm.reaches(&format!("{prefix}6")));
        assert_eq!(["DropDhcpGuardOut", "DropForbiddenNdOut"].map(|name| site.counter(rogue, name)), [2, 1]);
        assert_eq!(counts(), [0; 3]);
        site.change(|goal| goal.port_settings(rogue, json!({"dhcpGuard": "Disabled"})));
        offer();
        advertise();
        eventually("all three pass", || counts() == [1; 3]);
    }
}

#[test]
fn the_storm_limit_bounds_broadcasts_and_spares_unicast() {
    let mut site = HostLab::two_hosts();
    let socket = site.vm("web").enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    socket.set_broadcast(true).unwrap();
    let storm = |to| (0..200).for_each(|_| assert_eq!(socket.send_to(b"x", (to, 9)).unwrap(), 1));
    storm("10.1.1.255");
    eventually("all arrive", || site.counter("peer", "TotalPacketsIn") >= 200);
    site.change(|goal| goal.port_settings("web", json!({"stormLimit": 20})));
    let (heard, started) = (site.vm("peer").capture("eth0", "-B 8192 broadcast"), std::time::Instant::now());
    storm("10.1.1.255");
    let passed = 200 - site.counter("web", "DropStormLimitOut");
    assert!((20..=20 * (started.elapsed().as_secs() + 2)).contains(&passed), "{passed}");
    storm("10.1.1.6");
    eventually("just those arrive", || heard.count(&["10.1.1.255"]) as u64 == passed);
    assert_eq!(site.counter("web", "DropPacketsOut"), 200 - passed);
    // Datagrams count one by one, even if they come joined.
    join_datagrams(&socket, 10);
    socket.send_to(&[0; 300], "10.1.1.255:9").unwrap();
    assert_eq!(site.counter("web", "DropStormLimitOut"), 230 - passed);
}

#[test]
fn the_flow_limit_refuses_new_connections_and_spares_those_held() {
    let mut goal = HostLab::two_host_goal();
    let mut site = HostLab::new(goal.port_settings("db", json!({"portFlowLimit": 5})), Attachment::Veth);
    site.vm("db").serve(80);
    let held: Vec<_> = (0..5).map(|_| site.vm("web").connect("10.1.2.4:80")).collect();
    site.drops("db", "DropFlowLimitIn").connection(site.vm("web"), "[fd00:2::4]:80");
    assert!(held.iter().all(|stream| stream.echoes(100)));
    let traced =
        crate::diagnosis::ask(site.host("h2"), "trace --nic db --inbound --from 10.1.1.4 --to 10.1.2.4:80");
    crate::diagnosis::assert_tells(traced, 3, &["FlowLimit", "portFlowLimit"]);
    site.change(|goal| goal.port_settings("db", json!({"portFlowLimit": 0})));
    site.vm("web").connect("[fd00:2::4]:80");
}
