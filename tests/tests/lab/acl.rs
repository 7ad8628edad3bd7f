//! Tests of ACLs: stateful filtering, fragments, and the flow table under a flood.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};

use nix::sys::signal::Signal;
use serde_json::json;
use socket2::{Domain, Socket, Type};
use southd_lab::goal::link;
use southd_lab::*;

const NO_RULES: &[&str] = &[];

fn guarded(nic: &str, inbound: &str, rules: &[&str]) -> HostLab {
    HostLab::new(
        HostLab::two_host_goal().acl("guard", inbound, rules).attach_acl(nic, "guard"),
        Attachment::Veth,
    )
}

#[test]
fn a_deny_rule_cuts_an_established_connection() {
    let mut lab = HostLab::two_hosts();
    lab.vm("db").serve(5432);
    lab.vm("db").serve(22);
    let [cut, cut6, spared] =
        ["10.1.2.4:5432", "[fd00:2::4]:5432", "10.1.2.4:22"].map(|to| lab.vm("web").connect(to));

    lab.change(|goal| goal.acl("db", "Permit", &["no 200 Inbound Deny TCP * * 5432"]).attach_acl("db", "db"));
    [&cut, &cut6].into_iter().for_each(|stream| lab.drops("db", "DropAclRuleIn").stream(stream));
    assert!(spared.echoes(100) && lab.counter("db", "DropAclPacketsIn") >= 2);
    assert_eq!(lab.status_at("db").counter("/accessControlLists/db", "RuleHits/no"), 2);

    lab.change(|goal| goal.acl("db", "Permit", NO_RULES));
    assert!(cut.resumes() && cut6.resumes());
}

#[test]
fn the_listening_side_cannot_reopen_a_flow_that_was_cut() {
    let mut lab = HostLab::two_hosts();
    let server = lab.vm("db").enter(|| UdpSocket::bind("0.0.0.0:53")).unwrap();
    let client = lab.vm("web").udp("10.1.2.4:53");
    server.set_read_timeout(Some(TIMEOUT)).and(client.send(b"1")).unwrap();
    let (_, sender) = receive(&server, &mut [0]).unwrap();

    lab.change(|goal| goal.acl("db", "Deny", NO_RULES).attach_acl("db", "db"));
    lab.drops("db", "DropAclPacketsOut").during(|| server.send_to(b"2", sender).unwrap());
    lab.drops("db", "DropAclPacketsIn").during(|| client.send(b"3").unwrap());
    for socket in [server, client] {
        socket.set_nonblocking(true).unwrap();
        assert_eq!(receive(&socket, &mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    }
}

#[test]
fn replies_and_related_errors_pass_a_closed_direction() {
    let mut lab = guarded("web", "Deny", NO_RULES);
    let (web, db) = (lab.vm("web"), lab.vm("db"));
    web.serve(80);
    db.serve(80);
    for address in ["10.1.2.4", "[fd00:2::4]"] {
        web.connect(&format!("{address}:80"));
        web.udp_echo(&format!("{address}:80"), 10, TIMEOUT).unwrap();
        assert!(web.reaches(address.trim_matches(['[', ']'])));
        assert_eq!(
            web.udp_echo(&format!("{address}:81"), 10, TIMEOUT).unwrap_err().kind(),
            ErrorKind::ConnectionRefused
        );
    }
    assert_eq!(lab.counter("web", "DropPacketsIn"), 0);
    let closed = ["10.1.1.4:80", "[fd00:1::4]:80"];
    closed.iter().for_each(|address| lab.drops("web", "DropAclDefaultIn").connection(db, address));
    lab.drops("web", "DropAclDefaultIn").ping(db, "10.1.1.4");

    lab.change(|goal| goal.acl("guard", "Permit", NO_RULES));
    closed.iter().for_each(|address| drop(lab.vm("db").connect(address)));
    assert!(lab.vm("db").reaches("10.1.1.4"));
}

#[test]
fn the_subnets_and_the_nics_acl_must_both_allow() {
    let mut goal = HostLab::two_host_goal();
    goal.acl("nic", "Deny", &["a 100 Inbound Allow TCP VIRTUALNETWORK * 80-81"]).attach_acl("db", "nic");
    goal.acl("subnet", "Deny", &["b 100 Inbound Allow TCP 10.1.1.4 * 81-82"]);
    goal.properties("/virtualNetworks/red")["subnets"][1]["properties"]["accessControlList"] =
        link("/accessControlLists/subnet");
    let lab = HostLab::new(&goal, Attachment::Veth);
    (80..=82).for_each(|port| lab.vm("db").serve(port));
    let web = lab.vm("web");
    web.connect("10.1.2.4:81");
    for (nic, address) in [("web", "10.1.2.4:80"), ("web", "10.1.2.4:82"), ("app", "10.1.2.4:81")] {
        lab.drops("db", "DropAclDefaultIn").connection(lab.vm(nic), address);
    }
    // The IPv6 subnet has no ACL.
    web.connect("[fd00:2::4]:80");
}

#[test]
fn fragments_share_the_verdict_on_their_ports() {
    let lab = guarded("db", "Deny", &["open 100 Inbound Allow UDP * * 7000"]);
    lab.vm("db").serve(7000);
    lab.vm("db").serve(7001);
    for address in ["10.1.2.4", "[fd00:2::4]"] {
        lab.vm("web").udp_echo(&format!("{address}:7000"), 8000, TIMEOUT).unwrap();
        lab.drops("db", "DropAclDefaultIn").datagram(lab.vm("web"), &format!("{address}:7001"), 8000);
    }
    eventually("each of twice six fragments is dropped", || lab.counter("db", "DropAclPacketsIn") == 12);
}

#[test]
fn a_link_local_address_is_no_way_around_a_rule() {
    let lab = guarded("peer", "Permit", &["no 100 Inbound Deny All fd00:1::4 * *"]);
    let addresses = lab.vm("peer").ip("-6 -brief address show dev eth0 scope link");
    let address = addresses.split([' ', '/']).find(|word| word.starts_with("fe80")).unwrap();
    assert!(lab.vm("app").reaches(&format!("{address}%eth0")));
    lab.drops("peer", "DropAclRuleIn").ping(lab.vm("web"), &format!("{address}%eth0"));
}

#[test]
fn tenants_with_the_same_tuples_and_opposite_acls_do_not_affect_each_other() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    for (tenant, vni, inbound) in [("red", 5000, "Permit"), ("blue", 6000, "Deny")] {
        let [client, server] = [1, 2].map(|number| format!("{tenant}{number}"));
        goal.network(tenant, vni, &["10.1.1.0/24"]).acl(tenant, inbound, NO_RULES);
        goal.nic(&client, "h1", tenant, &["10.1.1.4"])
            .nic(&server, "h2", tenant, &["10.1.1.5"])
            .attach_acl(&server, tenant);
        goal.properties(&format!("/networkInterfaces/{client}"))["privateMacAddress"] = json!("020000000001");
        goal.properties(&format!("/networkInterfaces/{server}"))["privateMacAddress"] = json!("020000000002");
    }
    let lab = HostLab::new(&goal, Attachment::Veth);
    let [red, blue] = ["red", "blue"].map(|tenant| {
        lab.vm(&format!("{tenant}2")).serve(53);
        let socket = lab.vm(&format!("{tenant}1")).enter(|| UdpSocket::bind("0.0.0.0:4000")).unwrap();
        socket.connect("10.1.1.5:53").and(socket.set_read_timeout(Some(TIMEOUT))).unwrap();
        socket
    });
    blue.set_nonblocking(true).unwrap();
    for _ in 0..2 {
        red.send(b"x").and(receive(&red, &mut [0])).unwrap();
        lab.drops("blue2", "DropAclDefaultIn").during(|| blue.send(b"x").unwrap());
        assert_eq!(receive(&blue, &mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    }
    eventually("blue's are counted", || lab.counter("blue2", "DropAclPacketsIn") == 2);
}

#[test]
fn a_reused_tuple_works_at_once_and_is_judged_by_todays_rules() {
    let mut lab = guarded("db", "Deny", &["open 100 Inbound Allow TCP * * 80"]);
    lab.vm("db").serve(80);
    let [from, to] = ["10.1.1.4:4000", "10.1.2.4:80"].map(|text| text.parse::<SocketAddr>().unwrap());
    // Each of these sockets ends its connection with a reset.
    let bound_socket = |lab: &HostLab| {
        let socket = lab.vm("web").enter(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();

        socket.set_linger(Some(Default::default())).unwrap();
        // A program that another test is just starting holds this process's sockets for a moment.
        eventually("the last socket is closed", || socket.bind(&from.into()).is_ok());
        socket
    };
    for _ in 0..5 {
        let socket = bound_socket(&lab);
        socket.connect_timeout(&to.into(), TIMEOUT).unwrap();
        assert!(Echo(socket.into()).echoes(10));
    }
    assert_eq!(lab.counter("db", "DropPacketsIn"), 0);
    assert_eq!(lab.status_at("db").counter("guard", "RuleHits/open"), 5);

    lab.change(|goal| goal.acl("guard", "Deny", NO_RULES));
    lab.drops("db", "DropAclDefaultIn").attempt(lab.vm("web"), |_| Attempt::connect(bound_socket(&lab), to));
    eventually("the closed flow expires", || lab.counter("db", "ActiveFlows") == 0);
}

#[test]
fn a_flood_of_flows_spares_held_connections_and_other_ports() {
    let mut goal = HostLab::two_host_goal();
    goal.acl("guard", "Deny", NO_RULES).attach_acl("web", "guard").attach_acl("app", "guard");
    let lab = HostLab::new(&goal, Attachment::Veth);
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    lab.vm("db").serve(80);
    let held = web.connect("10.1.2.4:80");
    // A table of another size is another map, so this also shows that a connection outlives a change of layout.
    h1.stop(Signal::SIGTERM);
    h1.start_with(&["--goal", lab.path("goal.json").to_str().unwrap(), "--max-flows", "64"]);
    h1.settle();
    assert!(held.echoes(10));
    assert_eq!(
        std::fs::read_dir(h1.directory("bpf")).unwrap().count(),
        std::fs::read_dir(lab.host("h2").directory("bpf")).unwrap().count()
    );

    let socket = web.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    (1000..1640).for_each(|port| assert_eq!(socket.send_to(b"x", ("10.1.2.4", port)).unwrap(), 1));
    eventually("the rest are refused", || lab.counter("web", "DropFlowLimitOut") == 640 - 31);
    assert_eq!(lab.counter("web", "ActiveFlows"), 32);
    assert!(held.echoes(10));
    lab.vm("app").connect("10.1.2.4:80");

    // With no agent to remove them, the flood's flows still make room once they have expired.
    h1.stop(Signal::SIGKILL);
    eventually_within(3 * TIMEOUT, "the table has room", || {
        web.try_connect("10.1.2.4:80", POLL_TIMEOUT).is_ok()
    });
    assert!(held.echoes(10));
}
