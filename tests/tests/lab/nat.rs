//! Tests of the ways out of a virtual network: a NIC's public address, and SNAT.

use std::io::ErrorKind;
use std::net::UdpSocket;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::goal::link;
use southd_lab::*;

use crate::balancing::{VIPS, exchange_raw};

const PUBLIC: [&str; 2] = ["203.0.113.7", "2001:db8:f::7"];

/// With guests and a client that check every checksum.
fn start_lab(goal: &Goal, source: Source) -> MuxLab {
    let lab = MuxLab::with(goal, source, Attachment::PlainTap, |neighbor| neighbor);
    lab.router.run("ethtool -K outside tx off").stdout();
    lab.client.serve_whoami("client", 80);
    lab.client.serve(7);
    lab.await_paths(&VIPS, 2);
    lab
}

/// Datagrams in fragments, pings, and errors about both.
fn everything_goes_out(lab: &MuxLab, vm: &Namespace, public: &str, client: &str) {
    // Routers do not fragment IPv6, so the client must know the MTU before it sends a large answer.
    if client.contains(':') {
        let socket = lab.client.enter(|| UdpSocket::bind("[::]:0")).unwrap();
        let _flow = vm.attempt_datagram(&at(client, socket.local_addr().unwrap().port()), b"x");
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.send_to(&[0; 1452], receive(&socket, &mut [0]).unwrap().1).unwrap();
        eventually("the MTU is learned", || lab.client.ip(&format!("route get {public}")).contains(" mtu "));
    }
    vm.udp_echo(&at(client, 7), 9000, TIMEOUT).unwrap();
    assert!(vm.connect(&at(client, 7)).echoes(1 << 20));
    assert!(vm.reaches(client) && vm.reaches(&format!("-s 4000 {client}")));
    assert_eq!(vm.udp_echo(&at(client, 9), 10, TIMEOUT).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    let expired = vm.run(&format!("ping -n -c 1 -t 2 -W {} {client}", TIMEOUT.as_secs())).refusal();
    assert!(
        expired.contains("exceeded") && (expired.contains("192.0.2.1 ") || expired.contains("2001:db8::1 ")),
        "{expired}"
    );
}

#[test]
fn a_public_address_is_its_nics_in_both_directions() {
    let mut goal = MuxLab::goal();
    goal.give_public_ips("web1", &PUBLIC).forward("web", 80, 8080, json!({})).snat("web").leave("web2");
    let mut lab = start_lab(&goal, Source::Files);
    lab.serve_whoami(&["web1"], 8080);
    lab.await_paths(&PUBLIC, 2);
    let vm = lab.vm("web1");
    for ((public, vip), client) in PUBLIC.into_iter().zip(VIPS).zip(CLIENT) {
        let (whoami, stream) = vm.whoami_tcp(&at(client, 80));
        assert_eq!(whoami.client.to_string(), at(public, stream.0.local_addr().unwrap().port()));
        everything_goes_out(&lab, vm, public, client);
        assert!(lab.client.reaches(public));
        exchange_raw(&lab.client, vm, public, 47);
        // One client port comes by both ways in turn, and each answer goes back as its question came.
        let socket = lab.client.udp(&at(vip, 80));
        for address in [at(vip, 80), at(public, 8080)].iter().cycle().take(4) {
            socket.connect(address).unwrap();
            assert_eq!(Whoami::over(&socket, TIMEOUT).unwrap().client.ip().to_string(), client);
        }
        assert_eq!(vm.whoami_tcp(&at(public, 8080)).0.client.ip().to_string(), public);
    }
    lab.change(|goal| {
        goal.ip_configurations("web1").for_each(|ip| drop(ip["publicIPAddress"].take()));
        goal
    });
    lab.await_paths(&PUBLIC, 0);
    assert_eq!(lab.vm("web1").whoami_udp(&at(CLIENT[0], 80)).client.ip().to_string(), VIPS[0]);
}

#[test]
fn outbound_nat_shares_a_vip_and_leads_only_outside() {
    let mut goal = MuxLab::goal();
    goal.snat("web").forward("web", 80, 8080, json!({})).leave("web2").give_public_ips("web3", &PUBLIC);
    let mut lab = start_lab(&goal, Source::Files);
    lab.serve_whoami(&["web1"], 8080);
    let vm = lab.vm("web1");
    for (vip, client) in VIPS.into_iter().zip(CLIENT) {
        assert_eq!(vm.whoami_tcp(&at(client, 80)).0.client.ip().to_string(), vip);
        everything_goes_out(&lab, vm, vip, client);
        let (whoami, _) = vm.whoami_tcp(&at(vip, 80));
        assert_eq!((whoami.name.as_str(), whoami.client.ip().to_string()), ("web1", vip.into()));
        assert!(lab.vm("app").ping_error(client).contains("nreachable"));
    }
    assert!(vm.ping_error("169.254.0.1").contains("From 10.1.1.1 "));
    // A guest may answer a node, but may not open a connection to one.
    for (host, address) in
        [("h1", "192.0.2.11"), ("h2", "192.0.2.12"), ("h1", "2001:db8::11"), ("h2", "2001:db8::12")]
    {
        let family = usize::from(address.contains(':'));
        ["web1", "web3"]
            .into_iter()
            .for_each(|nic| assert!(lab.vm(nic).ping_error(address).contains("nreachable")));
        assert!(lab.host(host).reaches(PUBLIC[family]));
        assert_eq!(lab.host(host).whoami_tcp(&at(VIPS[family], 80)).0.client.ip().to_string(), address);
    }
    lab.change(|goal| {
        goal.put(
            "/loadBalancerManager/config",
            json!({"outboundNatIPExemptions": ["198.51.100.2/32", "2001:db8:c::/64"]}),
        )
    });
    CLIENT.into_iter().for_each(|client| assert!(lab.vm("web1").ping_error(client).contains("nreachable")));
    assert!(lab.vm("web1").reaches("198.51.100.1"));
}

#[test]
fn back_ends_come_and_go_and_no_others_ports_move() {
    // These want the same block as web1 does, and are before it in every order.
    let mut goal = MuxLab::goal();
    goal.nic("aaa", "h2", "red", &["10.1.1.68"]).nic("aab", "h1", "red", &["10.1.1.132"]);
    let mut lab = start_lab(goal.snat("web"), Source::Controller);
    let (first, held) = lab.vm("web1").whoami_tcp(&at(CLIENT[0], 80));
    let block = |whoami: Whoami| (whoami.client.port() - 1024) / 1008;
    lab.change(|goal| goal.join("aaa", "web").join("aab", "web").leave("web2"));
    let blocks = ["web1", "aaa", "aab"].map(|nic| block(lab.vm(nic).whoami_tcp(&at(CLIENT[0], 80)).0));
    assert!(
        blocks[0] == block(first) && blocks[1] != blocks[0] && !blocks[..2].contains(&blocks[2]),
        "{blocks:?}"
    );
    let (_, other) = lab.vm("aab").whoami_tcp(&at(CLIENT[0], 80));
    lab.change(|goal| goal.leave("aaa"));
    assert!(held.echoes(1000) && other.echoes(1000));
    lab.change(|goal| goal.leave("aab"));
    lab.drops("aab", "DropNoRouteOut").stream(&other);

    lab.goal.properties("/loadBalancers/web")["outboundPortsPerBackend"] = json!(64_512);
    lab.goal.join("aaa", "web");
    let refusal = lab.controller().apply(&lab.write_file("full.json", lab.goal.to_json())).refusal();
    assert!(refusal.contains("used up") && held.echoes(1000), "{refusal}");
}

#[test]
fn a_small_block_runs_out_for_one_destination_and_skips_inbound_ports() {
    let mut goal = MuxLab::goal();
    goal.properties("/loadBalancers/web")["outboundPortsPerBackend"] = json!(16);
    let block = json!([{"frontendIPConfiguration": link("/loadBalancers/web/frontendIPConfigurations/0"), "firstPort": 1024}]);
    goal.ip_configurations("web1").next().unwrap()["outboundPortBlocks"] = block;
    let lab = start_lab(goal.snat("web").forward("web", 1030, 8080, json!({})), Source::Files);
    let (vm, server) = (lab.vm("web1"), at(CLIENT[0], 80));
    let (mut ports, mut held): (Vec<_>, Vec<_>) =
        (0..15).map(|_| vm.whoami_tcp(&server)).map(|(seen, stream)| (seen.client.port(), stream)).unzip();
    ports.sort();
    assert_eq!(ports, (1024..1040).filter(|port| *port != 1030).collect::<Vec<_>>());
    lab.drops("web1", "DropNoPortOut").connection(vm, &server);
    vm.connect(&at(CLIENT[0], 7));
    held.pop().unwrap().close();
    eventually("the port is free again", || vm.try_whoami_tcp(&server, POLL_TIMEOUT).is_ok());
    assert!(held.iter().all(|stream| stream.echoes(10)));
}

#[test]
fn a_back_end_that_uses_up_its_block_gets_more_up_to_the_limit() {
    let mut goal = MuxLab::goal();
    goal.set("/loadBalancers/web", "outboundPortsPerBackend", 16).set(
        "/loadBalancers/web",
        "maxOutboundPortBlocks",
        2,
    );
    let lab = start_lab(goal.snat("web"), Source::Controller);
    let (vm, mut held) = (lab.vm("web1"), Vec::new());
    for (family, server) in [("IPv4", at(CLIENT[0], 80)), ("IPv6", at(CLIENT[1], 80))] {
        held.extend((0..32).map(|_| vm.whoami_tcp(&server).1));
        lab.drops("web1", "DropNoPortOut").connection(vm, &server);
        assert!(lab.counter("web1", &format!("SnatExhaustions{family}")) > 0);
    }
    eventually("status gives the remedy", || {
        lab.controller()
            .status()
            .says("web1", &["Warning", "used up its SNAT ports", "maxOutboundPortBlocks"])
    });
    assert!(held.iter().all(|stream| stream.echoes(10)));
    let blocks = |nic: &str| {
        let nic = lab.controller().get(&format!("/networkInterfaces/{nic}"));
        nic["properties"]["ipConfigurations"][0]["properties"]["outboundPortBlocks"].as_array().unwrap().len()
    };
    assert_eq!([blocks("web1"), blocks("web2")], [2, 1]);
}

#[test]
fn a_flood_of_ten_times_the_table_spares_translated_connections() {
    let mut goal = MuxLab::goal();
    goal.snat("web").forward("web", 80, 8080, json!({})).leave("web2").join("app", "web");
    let lab = start_lab(&goal, Source::Files);
    let h1 = lab.host("h1");
    h1.stop(Signal::SIGTERM);
    h1.start_with(&["--goal", lab.path("goal.json").to_str().unwrap(), "--max-flows", "256"]);
    h1.settle();
    lab.serve_whoami(&["web1", "app"], 8080);
    let inbound = std::iter::repeat_with(|| lab.client.whoami_tcp(&at(VIPS[0], 80)))
        .find(|(seen, _)| seen.name == "web1")
        .unwrap()
        .1;
    let outbound = lab.vm("web1").connect(&at(CLIENT[0], 7));
    let socket = lab.vm("web1").enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    (10_000..12_560).for_each(|port| assert_eq!(socket.send_to(b"x", (CLIENT[0], port)).unwrap(), 1));
    lab.await_counter("web1", "DropFlowLimitOut");
    assert!(inbound.echoes(1000) && outbound.echoes(1000));
    lab.vm("app").connect(&at(CLIENT[0], 7));
    eventually_within(3 * TIMEOUT, "the flood's flows expire", || lab.counter("web1", "ActiveFlows") <= 4);
    assert!(inbound.echoes(1000) && outbound.echoes(1000));
}

#[test]
fn an_outsider_cannot_pass_for_a_neighbour() {
    let mut goal = MuxLab::goal();
    goal.give_public_ips("web1", &PUBLIC);
    let lab = start_lab(&goal, Source::Files);
    lab.serve_whoami(&["web1"], 8080);
    lab.await_paths(&PUBLIC, 2);
    lab.client.whoami_udp(&at(PUBLIC[0], 8080));
    for (dropped, address) in (1..).zip(["10.1.1.1", "10.1.1.99"]) {
        lab.client.add_addresses("eth0", &[address]);
        lab.router.ip(&format!("route add {address} via {}", CLIENT[0]));
        lab.client.enter(|| UdpSocket::bind((address, 0))).unwrap().send_to(b"x", (PUBLIC[0], 8080)).unwrap();
        eventually("it is dropped", || lab.counter("web1", "DropSourceAddressIn") == dropped);
    }
}

#[test]
fn a_rule_for_subnets_serves_each_nic_that_has_no_other_way_out() {
    const OF_SUBNETS: [&str; 2] = ["203.0.113.20", "2001:db8:f::20"];
    let mut goal = MuxLab::goal();
    goal.snat("web").leave("web2").give_public_ips("web3", &PUBLIC);
    // No MUX knows of an internal load balancer, and its back end must get its ports all the same.
    goal.internal_balancer("inner", "red", &["10.1.1.100"]).join("web2", "inner");
    let mut lab = start_lab(&goal, Source::Controller);
    lab.change(|goal| {
        goal.balancer("all", &OF_SUBNETS).snat("all");
        let subnets = [0, 1].map(|index| link(&format!("/virtualNetworks/red/subnets/{index}")));
        goal.set("/loadBalancers/all", "outboundNatRules/0/properties/backendAddressPool", json!(null));
        goal.set("/loadBalancers/all", "outboundNatRules/0/properties/subnets", subnets)
    });
    lab.await_paths(&OF_SUBNETS, 2);
    lab.change(|goal| goal.nic("late", "h2", "red", &["10.1.1.40", "fd00:1::40"]));
    let (mac, addresses) = lab.goal.guest("late");
    let late = Vm::new(&lab.lab, "late", mac, &addresses);
    late.plug_into(lab.host("h2"), Attachment::Veth, |port| lab.host("h2").attach("late", port));
    lab.settle();
    let vms = [lab.vm("app"), lab.vm("web2"), &late, lab.vm("web1"), lab.vm("web3")];
    for (vm, sources) in vms.into_iter().zip([OF_SUBNETS, OF_SUBNETS, OF_SUBNETS, VIPS, PUBLIC]) {
        assert_eq!(
            CLIENT.map(|client| vm.whoami_tcp(&at(client, 80)).0.client.ip().to_string()),
            sources,
            "{}",
            vm.port
        );
    }
    assert_eq!(lab.controller().status().state("all"), "Success");

    let blocks = |lab: &MuxLab| {
        lab.controller().get("/networkInterfaces/late").to_string().matches("firstPort").count()
    };
    assert_eq!(blocks(&lab), 2);
    lab.remove(&["/loadBalancers/all"], |goal| goal);
    lab.settle();
    assert_eq!(blocks(&lab), 0);
    assert!(late.ping_error(CLIENT[0]).contains("Unreachable"));
}
