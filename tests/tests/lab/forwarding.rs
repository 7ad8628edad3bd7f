//! Tests of switching and routing in virtual networks, and of the isolation between them.

use std::net::UdpSocket;

use southd_lab::*;

pub fn carries_everything(lab: &HostLab) {
    for nic in ["app", "peer", "db"] {
        lab.vm(nic).serve(80);
    }
    let web = lab.vm("web");
    for address in ["10.1.1.5", "10.1.1.6", "10.1.2.4", "[fd00:1::5]", "[fd00:1::6]", "[fd00:2::4]"] {
        assert!(web.connect(&format!("{address}:80")).echoes(2 << 20), "{address}");
        web.udp_echo(&format!("{address}:80"), 9000, TIMEOUT).expect(address);
    }
    for router in ["10.1.1.1", "10.1.2.1", "fd00:1::1", "fd00:2::1", "fe80::453:44ff:fe00:1%eth0"] {
        assert!(web.reaches(router), "{router}");
    }
}

#[test]
fn veths_carry_both_families_within_and_between_hosts_and_subnets() {
    carries_everything(&HostLab::two_hosts());
}

#[test]
fn taps_with_offloads_carry_the_same() {
    carries_everything(&HostLab::new(&HostLab::two_host_goal(), Attachment::Tap));
}

#[test]
fn checksums_are_right_with_every_offload_off() {
    let lab = HostLab::new(&HostLab::two_host_goal(), Attachment::PlainTap);
    for host in ["h1", "h2"] {
        lab.host(host).run("ethtool -K uplink tx off rx off").stdout();
    }
    carries_everything(&lab);
}

pub fn over_ipv6() -> Goal {
    let mut goal = HostLab::two_host_goal();
    goal.0.extend(Goal::of_hosts(&[&["2001:db8::11"], &["192.0.2.12", "2001:db8::12"]]).0);
    goal
}

#[test]
fn the_underlay_may_be_ipv6() {
    carries_everything(&HostLab::new(&over_ipv6(), Attachment::Veth));
}

#[test]
fn the_example_fabric_keeps_red_and_blue_apart_and_guards_the_database() {
    let lab = HostLab::new(&Goal::read(&example("fabric.json")), Attachment::Veth);
    let [red, blue, db] = ["red-web1", "blue-web1", "red-db"].map(|nic| lab.vm(nic));
    lab.vm("red-web2").serve(1000);
    lab.vm("blue-web2").serve(2000);
    for port in [22, 5432, 7000] {
        db.serve(port);
    }
    // The same address leads each tenant to its own VM.
    red.connect("10.1.1.5:1000");
    blue.connect("10.1.1.5:2000");
    for (vm, others) in [(red, "10.1.1.5:2000"), (blue, "10.1.1.5:1000")] {
        assert_eq!(
            vm.try_connect(others, TIMEOUT).err().unwrap().kind(),
            std::io::ErrorKind::ConnectionRefused
        );
    }
    assert!(blue.try_connect("10.1.2.4:5432", TIMEOUT).is_err());
    assert_eq!(lab.counter("red-db", "TotalPacketsIn"), 0);

    red.connect("10.1.2.4:5432");
    red.udp_echo("10.1.2.4:7000", 100, TIMEOUT).unwrap();
    assert_eq!(lab.counter("red-db", "DropPacketsIn"), 0);
    let unmatched = lab.drops("red-db", "DropNoRuleMatchPacketsIn");
    unmatched.connection(red, "10.1.2.4:22");
    unmatched.connection(red, "10.1.2.4:7000");
    unmatched.datagram(red, "10.1.2.4:5432", 100);
    unmatched.ping(red, "10.1.2.4");
    db.connect("10.1.1.5:1000");
    assert!(lab.host("h1").routes("red").iter().any(|route| route.contains("Static /virtualGateways/red")));
}

#[test]
fn the_router_lowers_the_ttl_and_explains_what_it_drops() {
    let lab = HostLab::new(&HostLab::two_host_goal(), Attachment::PlainTap);
    let ping = |arguments: &str| lab.vm("web").run(&format!("ping -n -c 1 -W 20 {arguments}")).out;
    for (arguments, expected) in [
        ("10.1.1.6", "ttl=64"),
        ("10.1.2.4", "ttl=63"),
        ("fd00:2::4", "ttl=63"),
        ("-t 1 10.1.2.4", "From 10.1.1.1 icmp_seq=1 Time to live exceeded"),
        ("-t 1 fd00:2::4", "From fd00:1::1 icmp_seq=1 Time exceeded"),
        ("192.0.2.11", "From 10.1.1.1 icmp_seq=1 Destination Net Unreachable"),
        ("2001:db8::1", "From fd00:1::1 icmp_seq=1 Destination unreachable: No route"),
    ] {
        let printed = ping(arguments);
        assert!(printed.contains(expected), "{arguments}: {printed}");
    }
    for (counter, expected) in
        [("DropTtlExpiredOut", 2), ("DropNoRouteOut", 2), ("DropForwardingPacketsOut", 4)]
    {
        assert_eq!(lab.counter("web", counter), expected, "{counter}");
    }
}

fn delivers_or_tells_the_mtu(goal: &Goal, attachment: Attachment, mtu: u32) {
    let lab = HostLab::new(goal, attachment);
    let (web, db) = (lab.vm("web"), lab.vm("db"));
    for vm in [web, db] {
        vm.ip("link set eth0 mtu 1500");
    }
    // The errors are made from packets whose checksums were left to offload, and must still be right.
    lab.host("h1").run("ethtool -K web tx off");
    web.run("ethtool -K eth0 rx off");
    if mtu == 1450 {
        assert!(web.reaches("-M dont -s 1472 10.1.2.4"));
        assert_eq!(lab.counter("web", "DropTooBigOut"), 0);
    }
    assert!(web.reaches(&format!("-M do -s {} 10.1.2.4", mtu - 28)));
    db.serve(80);
    for (address, socket) in [("10.1.2.4", "10.1.2.4:80"), ("fd00:2::4", "[fd00:2::4]:80")] {
        assert!(web.connect(socket).echoes(1 << 20));
        let route = web.ip(&format!("route get {address}"));
        assert!(route.contains(&format!("mtu {mtu}")), "{attachment:?}: {route}");
    }
    lab.await_counter("web", "DropTooBigOut");
}

#[test]
fn a_packet_that_is_too_big_is_delivered_or_answered_with_the_mtu() {
    delivers_or_tells_the_mtu(&HostLab::two_host_goal(), Attachment::Veth, 1450);
}

#[test]
fn a_tap_and_an_ipv6_underlay_tell_their_mtu_too() {
    delivers_or_tells_the_mtu(&HostLab::two_host_goal(), Attachment::Tap, 1450);
    delivers_or_tells_the_mtu(&over_ipv6(), Attachment::Veth, 1430);
}

#[test]
fn broadcast_and_multicast_reach_the_subnet_once_and_nobody_else() {
    let mut goal = HostLab::two_host_goal();
    goal.network("blue", 6000, &["10.1.1.0/24"]).nic("blue", "h2", "blue", &["10.1.1.6"]);
    goal.nic("shy", "h1", "red", &["10.1.1.7", "fd00:1::7"])
        .acl("none", "Deny", &[""; 0])
        .attach_acl("shy", "none");
    let lab = HostLab::new(&goal, Attachment::Veth);
    let listeners = ["app", "peer", "db", "blue", "shy"]
        .map(|nic| (nic, lab.vm(nic).enter(|| UdpSocket::bind("[::]:99").unwrap())));
    for (_, listener) in &listeners {
        socket2::SockRef::from(listener).set_multicast_all_v4(true).unwrap();
    }
    let groups = ["10.1.1.255", "255.255.255.255", "224.0.0.1", "ff02::1"];
    let send = |group: &str, text: &str| {
        let any = if group.contains(':') { "[::]:0" } else { "0.0.0.0:0" };
        let socket = lab.vm("web").enter(|| UdpSocket::bind(any)).unwrap();
        socket.set_broadcast(true).and(socket.send_to(text.as_bytes(), (group, 99))).expect(group);
    };
    groups.iter().for_each(|group| send(group, group));
    eventually("its ACL denies each", || lab.counter("shy", "DropAclPacketsIn") == 4);
    // Once this has reached a listener on each host, every copy of the others has been delivered.
    send(groups[0], "the end");
    for (nic, listener) in listeners {
        let expected = if ["app", "peer"].contains(&nic) { groups.len() } else { 0 };
        listener.set_read_timeout(Some(TIMEOUT)).and(listener.set_nonblocking(expected == 0)).unwrap();
        let next = || {
            let mut datagram = [0; 64];
            let (length, _) = receive(&listener, &mut datagram).ok()?;
            Some(String::from_utf8_lossy(&datagram[..length]).into_owned())
        };
        let mut heard: Vec<_> = std::iter::from_fn(next).take_while(|text| text != "the end").collect();
        heard.sort();
        assert!(heard.len() == expected && heard.is_sorted_by(|a, b| a < b), "{nic} heard {heard:?}");
    }
}

#[test]
fn a_nic_may_use_each_of_its_addresses_and_no_other() {
    let mut goal = HostLab::two_host_goal();
    goal.nic("many", "h1", "red", &["10.1.1.20", "10.1.1.21", "10.1.2.22", "fd00:1::20", "fd00:1::21"]);
    let lab = HostLab::new(&goal, Attachment::Veth);
    let many = lab.vm("many");
    for (own, other) in [
        ("10.1.1.20", "10.1.1.6"),
        ("10.1.1.21", "10.1.1.6"),
        ("10.1.2.22", "10.1.2.4"),
        ("fd00:1::21", "fd00:2::4"),
    ] {
        assert!(many.reaches(&format!("-I {own} {other}")) && lab.vm("db").reaches(own), "{own}");
    }
    many.add_addresses("eth0", &["10.1.1.4/24", "fd00:1::4/64"]);
    lab.drops("many", "DropSourceAddressOut").ping(many, "-I 10.1.1.4 10.1.1.6");
    lab.drops("many", "DropSourceAddressOut").ping(many, "-I fd00:1::4 fd00:1::6");
    eventually("both are counted", || lab.counter("many", "DropSourceAddressOut") == 2);
    // Claiming the address has not drawn its traffic away.
    lab.vm("web").serve(80);
    lab.vm("peer").connect("10.1.1.4:80");

    many.ip("link set eth0 address 02:00:00:00:99:99");
    lab.drops("many", "DropSourceMacOut").ping(many, "-I 10.1.1.20 10.1.1.6");
}

#[test]
fn guest_and_host_cannot_reach_each_other() {
    let lab = HostLab::two_hosts();
    let (web, h1) = (lab.vm("web"), lab.host("h1"));
    h1.serve(80);
    lab.router.connect("192.0.2.11:80");
    let port_mac = h1.ip("-brief link show web").split_whitespace().nth(2).unwrap().to_owned();
    web.ip(&format!("neighbour add 192.0.2.11 lladdr {port_mac} dev eth0"));
    web.ip("route add 192.0.2.11 dev eth0");
    lab.drops("web", "DropNoNeighbourOut").connection(web, "192.0.2.11:80");

    h1.ip("route add 10.1.1.4 dev web");
    h1.drops("h1", "DropFromHostOut").ping(h1, "10.1.1.4");
    assert_eq!(web.ip("neighbour show 192.0.2.11 nud stale"), "");
}

#[test]
fn a_plain_vxlan_device_is_a_peer_once_it_is_listed_as_a_server() {
    let mut lab = HostLab::two_hosts();
    let plain = lab.lab.namespace("plain");
    plain.plug("uplink", &lab.router, &["192.0.2.13/24"]);
    // One device for each of the dual-stack NIC's subnets.
    for (vni, address) in [(5000, "10.1.1.9/24"), (5002, "fd00:1::9/64")] {
        plain.ip(&format!(
            "link add vx{vni} address 02:00:00:00:00:99 up type vxlan id {vni} dstport 4789 dev uplink"
        ));
        plain.add_addresses(&format!("vx{vni}"), &[address]);
        for host in ["192.0.2.11", "192.0.2.12"] {
            plain.run(&format!("bridge fdb append 00:00:00:00:00:00 dev vx{vni} dst {host}")).stdout();
        }
    }
    lab.host("h1").drops("h1", "DropUnknownNodeIn").ping(&plain, "10.1.1.4");

    lab.change(|goal| {
        goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"], &["192.0.2.13"]]).0);
        goal.nic("plain", "h3", "red", &["10.1.1.9", "fd00:1::9"]);
        goal.properties("/networkInterfaces/plain")["privateMacAddress"] = "020000000099".into();
        goal
    });
    plain.ip("neighbour flush all");
    for namespace in [&plain, lab.vm("web"), lab.vm("peer")] {
        namespace.serve(80);
    }
    for address in ["10.1.1.4:80", "10.1.1.6:80", "[fd00:1::4]:80"] {
        assert!(plain.connect(address).echoes(1 << 20), "{address}");
    }
    for address in ["10.1.1.9:80", "[fd00:1::9]:80"] {
        assert!(lab.vm("web").connect(address).echoes(1 << 20), "{address}");
    }
}

#[test]
fn all_sixteen_counters_follow_the_packets() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    goal.network("red", 5000, &["10.1.1.0/24"]).nic("a", "h1", "red", &["10.1.1.4"]).nic(
        "b",
        "h2",
        "red",
        &["10.1.1.5"],
    );
    goal.acl("b", "Deny", &["tcp 100 Inbound Allow TCP * * *", "no 101 Inbound Deny UDP * * 1"])
        .attach_acl("b", "b");
    goal.acl("a", "Permit", &["no 100 Outbound Deny UDP * * 3"]).attach_acl("a", "a");
    let lab = HostLab::new(&goal, Attachment::PlainTap);
    let (a, b) = (lab.vm("a"), lab.vm("b"));
    b.serve(80);
    let stream = a.connect("10.1.1.5:80");
    assert!(stream.echoes(100_000));
    stream.close();
    assert!(a.try_connect("10.1.1.5:81", TIMEOUT).is_err());
    for (address, count) in [("10.1.1.5:1", 2), ("10.1.1.5:2", 3), ("10.1.1.5:3", 5), ("10.9.9.9:1", 7)] {
        (0..count).for_each(|_| assert_eq!(a.udp(address).send(b"x").unwrap(), 1));
    }
    // The order is that of the specification: Total, Drop, NoRuleMatch, Acl, Forwarding, Syn, Fin, Reset.
    let shown = |nic: &str, way: &str| -> Vec<u64> {
        let status = lab.status_at(nic);
        let counters = status
            .counters(&format!("/networkInterfaces/{nic}"))
            .take(16)
            .map(|(name, value)| (name.ends_with(way), value));
        counters.filter_map(|(is_way, value)| is_way.then_some(value)).collect()
    };
    eventually("the counters match", || {
        let all = [shown("a", "Out"), shown("a", "In"), shown("b", "Out"), shown("b", "In")];
        println!("{all:?} {:?}", [a.packets(), b.packets()]);
        all == [
            [a.packets()[0], 12, 0, 5, 7, 2, 1, 0],
            [a.packets()[1], 0, 0, 0, 0, 1, 1, 1],
            [b.packets()[0], 0, 0, 0, 0, 1, 1, 1],
            [b.packets()[1] + 5, 5, 3, 5, 0, 2, 1, 0],
        ]
    });
}
