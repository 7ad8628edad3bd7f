//! Tests of `allowedAddressPairs`: addresses that move between guests, by keepalived or by hand.

use std::io::Write;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use crate::diagnosis::{ask, assert_tells};
use crate::routes::{forwards, ttl};

const SHARED: [&str; 2] = ["10.1.1.100", "fd00:1::100"];
const VIRTUAL_PAIRS: [&str; 2] = ["10.1.1.100 00:00:5e:00:01:07", "fd00:1::100 00:00:5e:00:02:07"];

/// Runs VRRP for both of `SHARED`.
fn keepalived(vm: &Vm, priority: u8, has_virtual_mac: bool) -> Process {
    let instance = |(address, family): (&str, u8)| {
        let mac = if has_virtual_mac { format!("use_vmac vrrp{family}") } else { String::new() };
        format!(
            "vrrp_instance v{family} {{\ninterface eth0\nvirtual_router_id 7\npriority {priority}\nadvert_int 0.5\n{mac}\nvirtual_ipaddress {{\n{address}\n}}\n}}\n"
        )
    };
    let instances: String = SHARED.into_iter().zip([4, 6]).map(instance).collect();
    let config = vm
        .lab
        .write(&format!("{}.conf", vm.port), format!("global_defs {{\nvrrp_version 3\n}}\n{instances}"));
    let mut command = vm.command("keepalived");
    command
        .args(["--dont-fork", "--log-console", "--no-syslog", "--vrrp", "--dont-respawn", "--use-file"])
        .arg(&config);
    command
        .arg("--pid")
        .arg(config.with_extension("pid"))
        .arg("--vrrp_pid")
        .arg(config.with_extension("vrrp"));
    vm.spawn(&mut command, &format!("{}-keepalived.log", vm.port))
}

fn has_shared(vm: &Vm) -> [bool; 2] {
    let shown = vm.ip("address show");
    SHARED.map(|address| shown.contains(&format!(" {address}/")))
}

/// Waits until `nic` answers each of these clients at each address.
fn await_holder(clients: &[&Namespace], addresses: &[&str], nic: &str) {
    for (client, address) in
        clients.iter().flat_map(|client| addresses.iter().map(move |address| (client, address)))
    {
        eventually(&format!("{nic} answers {} at {address}", client.name), || {
            client
                .try_whoami_tcp(&at(address, 80), Duration::from_millis(200))
                .is_ok_and(|it| it.0.name == nic)
        });
    }
}

/// Sends a gratuitous ARP or an unsolicited neighbour advertisement for each address.
fn announce(vm: &Vm, addresses: &[&str]) {
    let (mut socket, mac) = (vm.packet_socket("eth0", 0), vm.mac("eth0"));
    for address in addresses {
        socket.write_all(&southd_announcer::announcement(address.parse().unwrap(), mac)).unwrap();
    }
}

fn take(vm: &Vm, addresses: &[&str]) {
    vm.add_addresses("eth0", addresses);
    announce(vm, addresses);
}

/// `web` on h1 and `peer` on h2 run VRRP. `app` is a neighbour, and `db` is in another subnet.
fn fail_over_with_keepalived(pairs: &[&str], has_virtual_mac: bool) {
    let mut goal = HostLab::two_host_goal();
    goal.allow_addresses("web", pairs).allow_addresses("peer", pairs);
    let lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    let clients: [&Namespace; 2] = [lab.vm("app"), lab.vm("db")];
    ["web", "peer"].into_iter().for_each(|nic| lab.vm(nic).serve_whoami(nic, 80));
    let _backup = keepalived(lab.vm("peer"), 100, has_virtual_mac);
    await_holder(&clients, &SHARED, "peer");
    lab.controller().stop(Signal::SIGKILL);

    let master = keepalived(lab.vm("web"), 200, has_virtual_mac);
    await_holder(&clients, &SHARED, "web");
    eventually("the backup has heard the master", || has_shared(lab.vm("peer")) == [false; 2]);
    let neighbours = lab.vm("app").ip("neighbour show");
    assert_eq!(
        neighbours.matches("00:00:5e:00:0").count(),
        if has_virtual_mac { 2 } else { 0 },
        "{neighbours}"
    );
    let words = ["/networkInterfaces/web gets it"];
    assert_tells(ask(lab.host("h1"), "trace --nic app --to 10.1.1.100"), 0, &words);

    master.stop(Signal::SIGTERM);
    eventually("the backup has taken over", || has_shared(lab.vm("peer")) == [true; 2]);
    let stopwatch = Stopwatch::start();
    await_holder(&clients, &SHARED, "peer");
    println!("The addresses followed in {:?}", stopwatch.elapsed());
    // Without an announcement, a neighbour would keep the old MAC for five seconds or more.
    assert!(stopwatch.elapsed() < Duration::from_secs(4));
}

#[test]
fn keepalived_moves_addresses_with_no_controller() {
    fail_over_with_keepalived(&SHARED, false);
}

#[test]
fn keepalived_moves_virtual_macs_with_no_controller() {
    fail_over_with_keepalived(&VIRTUAL_PAIRS, true);
}

#[test]
fn only_nics_that_list_an_address_hold_it_and_a_fight_is_reported() {
    let mut goal = HostLab::two_host_goal();
    goal.allow_addresses("web", &SHARED).allow_addresses("peer", &SHARED);
    goal.put("/servers/h3", json!({"networkInterfaces": [{"resourceId": "uplink", "properties": {"ipConfiguration": [{"ipAddress": "192.0.2.13"}]}}]}));
    let mut lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    ["web", "peer", "app"].into_iter().for_each(|nic| lab.vm(nic).serve_whoami(nic, 80));
    // `peer` is the first by name, and so has them until another announces them.
    lab.vm("peer").add_addresses("eth0", &SHARED);
    await_holder(&[lab.vm("db")], &SHARED, "peer");
    take(lab.vm("web"), &SHARED);
    await_holder(&[lab.vm("db")], &SHARED, "web");
    take(lab.vm("app"), &SHARED);
    lab.drops("app", "DropSourceAddressOut").ping(lab.vm("app"), "-I 10.1.1.100 10.1.2.4");
    assert!(SHARED.iter().all(|address| lab.vm("db").whoami_tcp(&at(address, 80)).0.name == "web"));

    // A host that joins later learns the holder, and so does one whose agent restarts while no other answers.
    lab.change(|goal| goal.nic("late", "h3", "red", &["10.1.2.9", "fd00:2::9"]));
    let (mac, addresses) = lab.goal.guest("late");
    let late = Vm::new(&lab.lab, "late", mac, &addresses);
    late.plug_into(lab.host("h3"), Attachment::Veth, |port| lab.host("h3").attach("late", port));
    await_holder(&[&late], &SHARED, "web");
    ["h1", "h2", "h3"].into_iter().for_each(|host| lab.host(host).stop(Signal::SIGKILL));
    lab.host("h3").start();
    lab.host("h3").settle();
    assert_eq!(late.whoami_tcp("10.1.1.100:80").0.name, "web");
    ["h1", "h2"].into_iter().for_each(|host| lab.host(host).start());
    lab.settle();

    eventually("the fight is reported", || {
        ["web", "peer"].into_iter().for_each(|nic| announce(lab.vm(nic), &SHARED[..1]));
        lab.controller()
            .status()
            .says("web", &["Warning", "keep taking 10.1.1.100", "/networkInterfaces/peer"])
    });
    // The holder loses the address with its pair.
    lab.change(|goal| goal.allow_addresses("web", &[]));
    await_holder(&[lab.vm("db"), &late], &SHARED, "peer");
}

#[test]
fn a_prefix_leads_to_its_nic_and_a_shared_address_is_a_next_hop_and_has_its_holders_tags() {
    let mut goal = HostLab::two_host_goal();
    goal.allow_addresses("web", &[SHARED[0], SHARED[1], "10.1.1.128/28", "fd00:1::1:0/112", "172.16.0.0/12"]);
    goal.allow_addresses("peer", &[SHARED[0], SHARED[1], "10.1.1.0/24"]);
    let pings = |protocol: &str| json!({"protocol": protocol, "sourceAddressPrefixes": ["*"]});
    goal.tag("trusted", "", &[]).set_tags("web", &["trusted"]);
    goal.allow_list(
        "db",
        &[json!({"sourceSecurityTags": tag_links(&["trusted"])}), pings("ICMP"), pings("ICMPv6")],
    );
    goal.attach_acl("db", "db");
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    ["web", "peer", "app", "db"].into_iter().for_each(|nic| lab.vm(nic).serve_whoami(nic, 80));
    let inside = ["10.1.1.130", "fd00:1::1:5"];
    lab.vm("web").add_addresses("lo", &[inside[0], inside[1], "172.16.0.1", "172.32.0.1"]);
    await_holder(&[lab.vm("app"), lab.vm("db")], &inside, "web");
    let arrived = lab.vm("app").capture("eth0", "icmp");
    let _ping = lab.vm("web").attempt_ping("-I 172.16.0.1 10.1.1.5");
    arrived.sees(&["172.16.0.1 > 10.1.1.5"]);
    lab.drops("web", "DropSourceAddressOut").ping(lab.vm("web"), "-I 172.32.0.1 10.1.1.5");
    // A prefix gives any free address to the guest that announces it, but not another NIC's.
    take(lab.vm("peer"), &["10.1.1.5", "10.1.1.77"]);
    await_holder(&[lab.vm("db")], &["10.1.1.77"], "peer");
    assert_eq!(lab.vm("db").whoami_tcp("10.1.1.5:80").0.name, "app");
    lab.vm("peer").ip("address delete 10.1.1.5/32 dev eth0");

    for (nic, is_trusted) in [("web", true), ("peer", false)] {
        take(lab.vm(nic), &SHARED);
        await_holder(&[lab.vm("app"), lab.vm("db")], &SHARED, nic);
        lab.vm(nic).ip("route replace 10.1.2.4 via 10.1.1.1 src 10.1.1.100");
        match is_trusted {
            true => assert_eq!(lab.vm(nic).whoami_tcp("10.1.2.4:80").0.client.ip().to_string(), SHARED[0]),
            false => lab.drops("db", "DropAclDefaultIn").connection(lab.vm(nic), "10.1.2.4:80"),
        }
    }

    lab.change(|goal| goal.route("red", &[1, 3], &["10.1.1.5/32 10.1.1.100", "fd00:1::5/128 fd00:1::100"]));
    forwards(lab.vm("peer"));
    assert_eq!(["10.1.2.4", "fd00:2::4"].map(|db| ttl(lab.vm("app"), db)), [62, 62]);
    announce(lab.vm("web"), &SHARED);
    await_holder(&[lab.vm("db")], &SHARED, "web");
    let before = lab.vm("web").packets()[0];
    forwards(lab.vm("web"));
    lab.vm("peer").ip("link set eth0 down");
    assert!(
        lab.vm("db").reaches("10.1.1.5")
            && lab.vm("db").reaches("fd00:1::5")
            && lab.vm("web").packets()[0] > before
    );
}

#[test]
fn a_public_address_follows_the_shared_address_that_it_is_bound_to() {
    const PUBLIC: [&str; 2] = ["203.0.113.7", "2001:db8:f::7"];
    let mut goal = MuxLab::goal();
    goal.allow_addresses("web1", &SHARED).allow_addresses("web2", &SHARED);
    let mut lab = MuxLab::new(&goal, Source::Controller);
    lab.change(|goal| goal.nic("service", "", "red", &SHARED).give_public_ips("service", &PUBLIC));
    lab.serve_whoami(&["web1", "web2"], 80);
    lab.client.serve_whoami("client", 80);
    lab.await_paths(&PUBLIC, 2);
    eventually("it is in force", || lab.controller().status().state("service-0") == "Success");
    lab.controller().stop(Signal::SIGKILL);
    for nic in ["web2", "web1"] {
        take(lab.vm(nic), &SHARED);
        await_holder(&[&lab.client], &PUBLIC, nic);
        eventually("both MUXes follow", || {
            PUBLIC.iter().all(|it| lab.client.responders(&at(it, 80), 10) == [nic])
        });
        lab.vm(nic).ip("route replace default via 10.1.1.1 src 10.1.1.100");
        assert_eq!(lab.vm(nic).whoami_tcp(&at(CLIENT[0], 80)).0.client.ip().to_string(), PUBLIC[0]);
    }
}

#[test]
fn on_a_vlan_keepalived_moves_a_virtual_mac_and_no_pair_gives_a_hosts_address() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    goal.vlan("lan", 0, &["10.1.1.0/24", "fd00:1::/64"]);
    for (nic, host, addresses) in
        [("a", "h1", ["10.1.1.4", "fd00:1::4"]), ("b", "h2", ["10.1.1.5", "fd00:1::5"])]
    {
        goal.nic(nic, host, "/logicalNetworks/lan", &addresses);
        goal.allow_addresses(nic, &[VIRTUAL_PAIRS[0], VIRTUAL_PAIRS[1], "192.0.2.0/24"]);
    }
    let lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    let outside = lab.lab.namespace("outside");
    outside.plug("eth0", &lab.router, &["10.1.1.9/24", "fd00:1::9/64"]);
    ["a", "b"].into_iter().for_each(|nic| lab.vm(nic).serve_whoami(nic, 80));
    let _backup = keepalived(lab.vm("b"), 100, true);
    await_holder(&[&outside], &SHARED, "b");
    let _master = keepalived(lab.vm("a"), 200, true);
    await_holder(&[&outside], &SHARED, "a");
    lab.vm("a").add_addresses("lo", &["192.0.2.12"]);
    assert!(lab.vm("a").reaches("10.1.1.9"));
    lab.drops("a", "DropSourceAddressOut").ping(lab.vm("a"), "-I 192.0.2.12 10.1.1.9");
}
