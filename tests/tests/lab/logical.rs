//! Tests of NICs on logical networks, which are VLANs, and of provider routes.

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use crate::balancing::VIPS;
use crate::dhcp::{Client, has};
use crate::diagnosis::{ask, assert_tells};

pub const LAN: &str = "/logicalNetworks/lan";

/// `a` and `b` on h1 and `c` on h2, at 172.16.0.4 to .6 and fd00:16::4 to ::6.
pub fn on_lan(goal: &mut Goal, vlan: u16) -> &mut Goal {
    goal.vlan("lan", vlan, &["172.16.0.0/24", "fd00:16::/64"]);
    for (last, (nic, host)) in (4..).zip([("a", "h1"), ("b", "h1"), ("c", "h2")]) {
        goal.nic(nic, host, LAN, &[&format!("172.16.0.{last}"), &format!("fd00:16::{last}")]);
    }
    goal
}

pub fn lan(vlan: u16) -> Goal {
    on_lan(&mut Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]), vlan).clone()
}

#[test]
fn frames_are_tagged_with_their_vlan_and_judged_by_their_acls() {
    let mut goal = lan(100);
    goal.vlan("other", 200, &["172.16.0.0/24"]).nic("other", "h2", "/logicalNetworks/other", &["172.16.0.7"]);
    goal.acl("web", "Deny", &["web 100 Inbound Allow All VIRTUALNETWORK * 80"])
        .attach_acl("b", "web")
        .attach_acl("c", "web");
    goal.set(LAN, "subnets/0/properties/dnsServers", ["172.16.0.53"]);
    let lab = HostLab::following(&goal, Attachment::Tap, Source::Controller);
    let (a, wire) = (lab.vm("a"), lab.router.capture("to-h1", "vlan"));
    for (nic, port) in [("b", 80), ("c", 80), ("b", 22), ("c", 22)] {
        lab.vm(nic).serve(port);
    }
    for (nic, address) in [("b", "172.16.0.5"), ("c", "172.16.0.6"), ("b", "fd00:16::5"), ("c", "fd00:16::6")]
    {
        assert!(a.connect(&at(address, 80)).echoes(1 << 20), "{address}");
        lab.drops(nic, "DropAclDefaultIn").connection(a, &at(address, 22));
    }
    wire.sees(&["vlan 100", "172.16.0.4", "> 172.16.0.6.80"]);
    // Its ARP request is only flooded, so a connection to the same host shows that it has come and gone.
    let other_vlan = a.attempt_ping("172.16.0.7");
    a.connect("172.16.0.6:80");
    assert!(!other_vlan.is_answered());
    assert_eq!(lab.counter("other", "TotalPacketsIn"), 0);
    a.add_addresses("eth0", &["172.16.0.9/24"]);
    lab.drops("a", "DropSourceAddressOut").ping(a, "-I 172.16.0.9 172.16.0.6");
    let given = [("ip", "172.16.0.4"), ("router", "172.16.0.1"), ("mtu", "1500"), ("dns", "172.16.0.53")];
    has(&Client::start(a, "udhcpc").lease(), &given);
    lab.controller().settle(&["/networkInterfaces/a", "/accessControlLists/web"]);

    let h1 = lab.host("h1");
    assert_tells(ask(h1, "trace --nic a --to 172.16.0.5:22"), 3, &["web denies it inbound"]);
    assert_tells(ask(h1, "trace --nic a --to 172.16.0.6:22"), 0, &["to the wire, on VLAN 100"]);
    assert_tells(
        ask(h1, "trace --nic b --inbound --from 172.16.0.1 --to 172.16.0.5:80"),
        0,
        &["aclRules/web allows"],
    );
    assert!(h1.ip("link show uplink").contains("PROMISC"));
    h1.stop(Signal::SIGKILL);
    a.connect("172.16.0.6:80");
    Outcome::of(&mut h1.southd("cleanup")).stdout();
    assert!(
        !h1.ip("link show uplink").to_lowercase().contains("promisc")
            && !h1.run("tc qdisc").stdout().contains("clsact")
    );
}

#[test]
fn an_unmanaged_nic_takes_any_address_from_the_lans_own_server_and_keeps_its_acl() {
    let mut goal = lan(0);
    goal.unmanage("a").acl("web", "Deny", &["web 100 Inbound Allow TCP * * 80"]).attach_acl("a", "web");
    let lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    let (a, router) = (lab.vm("a"), &lab.router);
    router.add_addresses("rack", &["172.16.0.1/24", "fd00:16::1/64"]);
    router.run("ethtool -K rack tx off").stdout();
    let mut dnsmasq = router.command("dnsmasq");
    dnsmasq.args("-d -C /dev/null -p 0 -i rack -5 -9 -F 172.16.0.77,172.16.0.77".split(' '));
    router.spawn(&mut dnsmasq, "dnsmasq.log");
    has(&Client::start(a, "udhcpc").lease(), &[("ip", "172.16.0.77")]);
    has(&Client::start(lab.vm("b"), "udhcpc").lease(), &[("ip", "172.16.0.5")]);
    a.add_addresses("eth0", &["172.16.0.77/24", "fd00:16::77/64", "192.0.2.12/32"]);
    a.serve(80);
    a.serve(22);
    for address in ["172.16.0.77", "fd00:16::77"] {
        for client in [router, lab.vm("b"), lab.vm("c")] {
            assert!(client.connect(&at(address, 80)).echoes(100_000));
            lab.drops("a", "DropAclDefaultIn").connection(client, &at(address, 22));
        }
    }
    // With a node's address it could pass for the tunnel. That node shares no virtual network with this one.
    assert!(a.reaches("172.16.0.1"));
    lab.drops("a", "DropSourceAddressOut").ping(a, "-I 192.0.2.12 172.16.0.1");
    // The hosts share the untagged link, and lose nothing of their own.
    assert!(lab.host("h2").reaches("192.0.2.11"));
}

#[test]
fn nics_on_a_vlan_are_back_ends_with_probes_and_a_way_out() {
    let mut goal = MuxLab::goal();
    on_lan(&mut goal, 100)
        .leave("web1")
        .leave("web2")
        .join("a", "web")
        .join("c", "web")
        .unmanage("b")
        .snat("web");
    goal.child(
        "web",
        "probes",
        "p",
        json!({"protocol": "Tcp", "port": 8080, "intervalInSeconds": 1, "numberOfProbes": 1}),
    );
    goal.forward("web", 80, 8080, json!({"probe": "p"}));
    let lab = MuxLab::new(&goal, Source::Controller);
    // It stands in for the VLAN's router, and forwards nothing.
    lab.vm("b").add_addresses("eth0", &["172.16.0.1/24", "fd00:16::1/64"]);
    lab.vm("b").serve_whoami("gateway", 80);
    lab.client.serve_whoami("client", 80);
    lab.serve_whoami(&["c"], 8080);
    lab.await_paths(&VIPS, 2);
    for ((vip, client), gateway) in VIPS.into_iter().zip(CLIENT).zip(["172.16.0.1", "fd00:16::1"]) {
        let is_only_c = || {
            (0..10).all(|_| {
                lab.client.try_whoami_tcp(&at(vip, 80), POLL_TIMEOUT).is_ok_and(|(it, _)| it.name == "c")
            })
        };
        eventually("the probes leave only c in rotation", is_only_c);
        assert!(lab.client.whoami_tcp(&at(vip, 80)).1.echoes(1 << 20));
        assert_eq!(lab.vm("c").whoami_tcp(&at(client, 80)).0.client.ip().to_string(), vip);
        assert_eq!(lab.vm("c").whoami_tcp(&at(gateway, 80)).0.name, "gateway");
    }
    assert!(lab.controller().status().says("/loadBalancers/web", &["Warning"]));
}

#[test]
fn provider_routes_are_installed_repaired_and_removed() {
    let mut lab = HostLab::new(&Goal::of_hosts(&[&["192.0.2.11", "2001:db8::11"]]), Attachment::Veth);
    lab.router.add_client();
    lab.host("h1").ip("route add 198.18.0.0/24 via 192.0.2.1");
    assert!(!lab.host("h1").run(&format!("ping -c 1 {}", CLIENT[0])).succeeded());
    lab.change(|goal| {
        for (index, (to, by)) in
            [("198.51.100.0/24", "192.0.2.1"), ("::/0", "2001:db8::1")].into_iter().enumerate()
        {
            let route = json!([{"resourceId": "r", "properties": {"destination": to, "nextHop": by}}]);
            goal.set("/logicalNetworks/provider", &format!("subnets/{index}/properties/routes"), route);
        }
        goal
    });
    let h1 = lab.host("h1");
    assert!(CLIENT.iter().all(|client| h1.reaches(client)));
    h1.ip("route delete 198.51.100.0/24");
    assert!(h1.settle().counter("h1", "DriftRepairs") == 1 && h1.reaches(CLIENT[0]));
    lab.change(|goal| goal.set("/logicalNetworks/provider", "subnets/0/properties/routes", json!([])));
    let h1 = lab.host("h1");
    assert_eq!(
        h1.ip("route show scope global").lines().map(str::trim).collect::<Vec<_>>(),
        ["198.18.0.0/24 via 192.0.2.1 dev uplink"]
    );
    h1.stop(Signal::SIGTERM);
    assert!(h1.reaches(CLIENT[1]));
    Outcome::of(&mut h1.southd("cleanup")).stdout();
    assert_eq!(h1.ip("-6 route show default"), "");
}

#[test]
#[ignore = "it needs 802.1Q devices; `make test-guest` runs it"]
fn a_vlan_device_is_a_neighbour_on_debians_kernel() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.vlan("lan", 100, &["172.16.0.0/24", "fd00:16::/64"]).nic(
        "a",
        "h1",
        LAN,
        &["172.16.0.4", "fd00:16::4"],
    );
    let lab = HostLab::new(&goal, Attachment::Veth);
    lab.router.ip("link add link rack name lan up type vlan id 100");
    lab.router.add_addresses("lan", &["172.16.0.1/24", "fd00:16::1/64"]);
    lab.router.serve(80);
    for (own, router) in [("172.16.0.4", "172.16.0.1"), ("fd00:16::4", "fd00:16::1")] {
        assert!(lab.router.reaches(own) && lab.vm("a").connect(&at(router, 80)).echoes(200_000));
    }
}
