//! Tests of public load balancers, from a client outside through the router, the MUXes and the back ends' hosts.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use serde_json::json;
use socket2::{Domain, Socket, Type};
use southd_lab::goal::link;
use southd_lab::*;

use crate::health::tcp_probe;

pub const VIPS: [&str; 2] = VIP;

fn a_vip_carries_everything(attachment: Attachment, source: Source) {
    let mut goal = MuxLab::goal();
    goal.forward("web", 80, 8080, json!({})).forward("web", 7, 7007, json!({}));
    let lab = MuxLab::with(&goal, source, attachment, |neighbor| neighbor);
    lab.serve_whoami(&["web1", "web2"], 8080);
    ["web1", "web2"].into_iter().for_each(|nic| lab.vm(nic).serve(7007));
    // With no offload on the way, the client's kernel checks every checksum too.
    lab.router.run("ethtool -K outside tx off").stdout();
    lab.await_paths(&VIPS, 2);
    for (vip, client) in VIPS.into_iter().zip(CLIENT) {
        let (whoami, stream) = lab.client.whoami_tcp(&at(vip, 80));
        assert_eq!(whoami.client, stream.0.local_addr().unwrap());
        assert_eq!(lab.client.whoami_udp(&at(vip, 80)).client.ip().to_string(), client);
        assert!(stream.echoes(2 << 20));
        assert_eq!(lab.client.responders(&at(vip, 80), 40), ["web1", "web2"]);
        // Routers do not fragment IPv6, so the client must know the MTU before it sends a large datagram.
        if vip.contains(':') {
            lab.client.learn_path_mtu(&at(vip, 7));
        }
        (0..8).for_each(|_| lab.client.udp_echo(&at(vip, 7), 9000, TIMEOUT).unwrap());
        lab.mux_drops("DropNoService").connection(&lab.client, &at(vip, 8080));
    }
    for mux in ["m1", "m2"] {
        let status = lab.mux(mux).status();
        assert!(status.says(mux, &["Success", "native mode"]), "{}", status.state(mux));
        assert_eq!(status.state("loadBalancers/web"), "Success");
        assert!(status.counter(mux, "SynPacketsIPv4") > 0 && status.counter(mux, "SynPacketsIPv6") > 0);
    }
}

#[test]
fn a_vip_carries_everything_to_veths() {
    a_vip_carries_everything(Attachment::Veth, Source::Files);
}

#[test]
fn a_vip_carries_everything_to_guests_that_check_checksums() {
    a_vip_carries_everything(Attachment::PlainTap, Source::Controller);
}

#[test]
fn source_affinity_keeps_a_client_on_one_back_end_over_rules_and_muxes() {
    let mut goal = MuxLab::goal();
    for (port, distribution) in [(80, "SourceIP"), (81, "SourceIP"), (82, "SourceIPProtocol")] {
        goal.forward("web", port, 8080, json!({"loadDistribution": distribution}));
    }
    let lab = MuxLab::new(&goal, Source::Files);
    lab.serve_whoami(&["web1", "web2"], 8080);
    lab.await_paths(&VIPS, 2);
    for vip in VIPS {
        let chosen = lab.client.responders(&at(vip, 80), 20);
        assert_eq!(chosen, [lab.client.whoami_udp(&at(vip, 81)).name]);
        assert_eq!(lab.client.responders(&at(vip, 82), 20).len(), 1);
    }
}

#[test]
fn a_nat_rule_leads_to_one_vm_and_its_acl_sees_private_addresses() {
    let mut goal = MuxLab::goal();
    let ssh = json!({"protocol": "Tcp", "frontendPort": 2201, "backendPort": 22});
    goal.child("web", "inboundNatRules", "by-nic", ssh);
    goal.ip_configurations("web3").next().unwrap()["loadBalancerInboundNatRules"] =
        json!([link("/loadBalancers/web/inboundNatRules/by-nic")]);
    let named = link("/networkInterfaces/app/ipConfigurations/1");
    let ssh =
        json!({"protocol": "Tcp", "frontendPort": 2202, "backendPort": 22, "backendIPConfiguration": named});
    goal.child("web", "inboundNatRules", "by-rule", ssh);
    goal.acl("ssh", "Deny", &["ssh 100 Inbound Allow TCP INTERNET 10.1.1.6 22"]).attach_acl("web3", "ssh");
    let mut lab = MuxLab::new(&goal, Source::Controller);
    lab.serve_whoami(&["web3", "app"], 22);
    lab.await_paths(&VIPS, 2);
    assert_eq!(lab.client.responders(&at(VIPS[0], 2201), 5), ["web3"]);
    assert_eq!(lab.client.responders(&at(VIPS[1], 2202), 5), ["app"]);
    lab.mux_drops("DropNoService").datagram(&lab.client, &at(VIPS[0], 2201), 1);

    lab.change(|goal| goal.acl("ssh", "Deny", &["ssh 100 Inbound Allow TCP INTERNET 203.0.113.10 2201"]));
    lab.drops("web3", "DropAclDefaultIn").connection(&lab.client, &at(VIPS[0], 2201));
}

#[test]
fn a_floating_vip_reaches_the_guest_unchanged_and_serves_only_for_replies() {
    let mut goal = MuxLab::goal();
    goal.forward("web", 80, 80, json!({"enableFloatingIP": true}));
    let lab = MuxLab::new(&goal, Source::Files);
    for nic in ["web1", "web2"] {
        lab.vm(nic).add_addresses("lo", &VIPS);
    }
    lab.serve_whoami(&["web1", "web2"], 80);
    lab.client.serve(7);
    lab.await_paths(&VIPS, 2);
    for vip in VIPS {
        let (whoami, stream) = lab.client.whoami_tcp(&at(vip, 80));
        assert_eq!(whoami.server.to_string(), vip);
        assert!(stream.echoes(1 << 20));
    }
    let forger = lab.vm("web1").enter(|| UdpSocket::bind((VIPS[0], 0))).unwrap();
    forger.send_to(b"x", (CLIENT[0], 7)).unwrap();
    lab.await_counter("web1", "DropSourceAddressOut");
}

/// A packet of a protocol that has no ports goes to `vip`, and the answer comes back from it.
pub fn exchange_raw(client: &Namespace, server: &Namespace, vip: &str, protocol: i32) {
    let vip: SocketAddr = at(vip, 0).parse().unwrap();
    let open = || Socket::new(Domain::for_address(vip), Type::RAW, Some(protocol.into()));
    let [near, far] = [client, server].map(|end| UdpSocket::from(end.enter(open).unwrap()));
    let hear = |socket: &UdpSocket, word: &[u8]| {
        let mut packet = [0; 128];
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let (length, from) = receive(socket, &mut packet).unwrap();
        assert!(packet[..length].ends_with(word));
        from
    };
    near.send_to(b"question", vip).unwrap();
    far.send_to(b"an answer", hear(&far, b"question")).unwrap();
    assert_eq!(hear(&near, b"an answer").ip(), vip.ip());
}

#[test]
fn gre_esp_and_rules_for_all_ports_are_carried() {
    let mut goal = MuxLab::goal();
    goal.leave("web2").balancer("all", &["203.0.113.11", "2001:db8:f::11"]).join("web2", "all");
    for protocol in ["Gre", "Esp"] {
        goal.child("web", "loadBalancingRules", protocol, json!({"protocol": protocol}));
    }
    goal.forward("all", 0, 0, json!({}));
    let lab = MuxLab::new(&goal, Source::Files);
    lab.serve_whoami(&["web1", "web2"], 4321);
    lab.await_paths(&VIPS, 2);
    for (vip, all) in VIPS.into_iter().zip(["203.0.113.11", "2001:db8:f::11"]) {
        for protocol in [47, 50] {
            exchange_raw(&lab.client, lab.vm("web1"), vip, protocol);
            exchange_raw(&lab.client, lab.vm("web2"), all, protocol);
        }
        assert_eq!(
            [lab.client.whoami_tcp(&at(all, 4321)).0.name, lab.client.whoami_udp(&at(all, 4321)).name],
            ["web2"; 2]
        );
        assert!(lab.client.reaches(all));
        lab.mux_drops("DropNoService").connection(&lab.client, &at(vip, 4321));
    }
}

#[test]
fn icmp_errors_cross_a_vip_in_both_directions() {
    let mut goal = MuxLab::goal();
    goal.forward("web", 80, 8080, json!({})).forward("web", 9, 9009, json!({}));
    let lab = MuxLab::with(&goal, Source::Files, Attachment::PlainTap, |neighbor| neighbor);
    lab.serve_whoami(&["web1", "web2"], 8080);
    lab.await_paths(&VIPS, 2);
    // The router's errors take whichever MUX its own hash gives, which is often not the connection's.
    for (vip, client) in VIPS.into_iter().zip(CLIENT) {
        lab.router.ip(&format!("route add {client} dev outside mtu lock 1300"));
        for _ in 0..8 {
            assert!(lab.client.whoami_tcp(&at(vip, 80)).1.echoes(200_000));
            for nic in ["web1", "web2"] {
                lab.vm(nic).ip(if vip.contains(':') { "-6 route flush cache" } else { "route flush cache" });
            }
        }
        let refused = lab.client.udp_echo(&at(vip, 9), 10, TIMEOUT).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);
    }
}

#[test]
fn an_idle_connection_goes_on_or_is_reset_at_both_ends() {
    let mut goal = MuxLab::goal();
    goal.leave("web2").internal_balancer("inner", "red", &["10.1.1.100"]).join("web1", "inner");
    let resets = json!({"idleTimeoutInSeconds": 1, "enableTcpReset": true});
    goal.forward("web", 80, 8080, resets.clone()).forward("inner", 80, 8080, resets);
    goal.forward("web", 81, 8080, json!({"idleTimeoutInSeconds": 1})).forward(
        "web",
        82,
        8080,
        json!({"enableTcpReset": true}),
    );
    goal.child(
        "web",
        "outboundNatRules",
        "out",
        json!({"protocol": "Tcp", "idleTimeoutInSeconds": 1, "enableTcpReset": true}),
    );
    let lab = MuxLab::new(&goal, Source::Files);
    lab.await_paths(&VIPS, 2);
    let (client, web1): (&Namespace, &Namespace) = (&lab.client, lab.vm("web1"));
    let [inside, outside] = [web1, client].map(|end| end.enter(|| TcpListener::bind("[::]:8080")).unwrap());
    let open = |from: &Namespace, to: String, listener: &TcpListener| {
        let mut ends = [from.try_connect(&to, TIMEOUT).unwrap().0, listener.accept().unwrap().0];
        ends.iter_mut()
            .for_each(|end| end.write_all(b"hello").and(end.set_read_timeout(Some(TIMEOUT))).unwrap());
        ends.iter_mut().for_each(|end| end.read_exact(&mut [0; 5]).unwrap());
        ends
    };
    let [mut timed_out, mut lasting] = [81, 82].map(|port| open(client, at(VIPS[0], port), &inside));
    let idle = [
        open(client, at(VIPS[0], 80), &inside),
        open(client, at(VIPS[1], 80), &inside),
        open(lab.vm("web3"), at("10.1.1.100", 80), &inside),
        open(web1, at(CLIENT[0], 8080), &outside),
    ];
    for mut end in idle.into_iter().flatten() {
        assert_eq!(end.read_exact(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset, "{end:?}");
    }
    lasting[1].write_all(b"x").and(lasting[0].read_exact(&mut [0])).unwrap();
    // Without resets, the connection goes on after its idle timeout, even if the server speaks first.
    timed_out[1].write_all(b"x").and(timed_out[0].read_exact(&mut [0])).unwrap();
    timed_out[0].write_all(b"y").and(timed_out[1].read_exact(&mut [0])).unwrap();
    assert_eq!(lab.counter("web1", "DropNoTranslationOut"), 0);
}

#[test]
fn a_reused_tuple_and_a_steady_sender_follow_todays_pool() {
    let mut goal = MuxLab::goal();
    goal.leave("web2").forward("web", 80, 8080, json!({}));
    let mut lab = MuxLab::new(&goal, Source::Files);
    lab.serve_whoami(&["web1", "web2"], 8080);
    lab.await_paths(&VIPS, 2);
    let (vip, steady) = (at(VIPS[0], 80), lab.client.udp(&at(VIPS[0], 80)));
    let from_one_port = |lab: &MuxLab| {
        let socket = lab.client.enter(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();
        socket.set_reuse_address(true).and(socket.set_linger(Some(Duration::ZERO))).unwrap();
        socket.bind(&SocketAddr::from(([0; 4], 20_000)).into()).unwrap();
        // Another test's child process may still hold the socket before this one.
        eventually("it connects", || {
            socket.connect_timeout(&vip.parse::<SocketAddr>().unwrap().into(), TIMEOUT).is_ok()
        });
        let mut name = [0; 4];
        (&socket).read_exact(&mut name).unwrap();
        name
    };
    for _ in 0..3 {
        assert_eq!(
            (&from_one_port(&lab), Whoami::over(&steady, TIMEOUT).unwrap().name.as_str()),
            (b"web1", "web1")
        );
    }
    lab.change(|goal| goal.leave("web1").join("web2", "web"));
    assert_eq!(
        (&from_one_port(&lab), Whoami::over(&steady, TIMEOUT).unwrap().name.as_str()),
        (b"web2", "web2")
    );
}

#[test]
fn two_tenants_with_the_same_addresses_keep_their_own_vips_and_probes() {
    let mut goal = MuxLab::goal();
    goal.network("blue", 6000, &["10.1.1.0/24"]).nic("blue", "h1", "blue", &["10.1.1.4"]);
    goal.leave("web2").balancer("blue", &["203.0.113.20"]).join("blue", "blue");
    for balancer in ["web", "blue"] {
        goal.child(balancer, "probes", "tcp", tcp_probe(8080))
            .forward(balancer, 80, 8080, json!({"probe": "tcp"}))
            .snat(balancer);
    }
    let lab = MuxLab::new(&goal, Source::Controller);
    lab.serve_whoami(&["blue"], 8080);
    lab.client.serve_whoami("client", 7);
    eventually("only blue is healthy", || {
        let status = lab.controller().status();
        status.state("loadBalancers/blue") == "Success" && status.says("loadBalancers/web", &["refused"])
    });
    lab.serve_whoami(&["web1"], 8080);
    lab.controller().settle(&["loadBalancers/web"]);
    lab.await_paths(&[VIPS[0], "203.0.113.20"], 2);
    let socket = lab.client.udp(&at(VIPS[0], 80));
    for (nic, vip) in [("web1", VIPS[0]), ("blue", "203.0.113.20")].repeat(2) {
        socket.connect(at(vip, 80)).unwrap();
        assert_eq!(Whoami::over(&socket, TIMEOUT).unwrap().name, nic);
        assert_eq!(lab.vm(nic).whoami_udp(&at(CLIENT[0], 7)).client.ip().to_string(), vip);
    }
}
