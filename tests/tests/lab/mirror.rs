//! Tests of port mirrors.

use serde_json::json;
use southd_lab::goal::link;
use southd_lab::*;

#[test]
fn a_mirror_copies_what_its_rules_take_to_a_collector_here_or_elsewhere() {
    let mut goal = HostLab::two_host_goal();
    goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"], &["192.0.2.13"]]).0);
    // The far collector is another tenant's, on a host that has no other part in this one.
    goal.network("tools", 6000, &["10.9.0.0/24"]).nic("far", "h3", "tools", &["10.9.0.4"]);
    goal.acl("none", "Deny", &[""; 0]).attach_acl("far", "none").attach_acl("app", "none");
    let mut lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    let [near, far] = ["app", "far"].map(|nic| lab.vm(nic).capture("eth0", "tcp or udp"));
    for port in [80, 81, 82] {
        lab.vm("db").serve(port);
    }
    lab.vm("web").connect("10.1.2.4:82");

    let rule = json!({"protocol": "Tcp", "sourcePortRangeStart": 0, "sourcePortRangeEnd": 65535, "sourceSubnets": ["*"],
        "destinationPortRangeStart": 80, "destinationPortRangeEnd": 80, "destinationSubnets": ["10.1.2.0/24", "fd00:2::4"]});
    lab.change(|goal| {
        goal.mirror("near", 1, "app", &[]).mirror("far", 2, "far", &[rule]);
        goal.ip_configurations("web").for_each(|ip| ip["serviceInsertion"] = link("/serviceInsertions/far"));
        goal.set_subnets("red", &[0], "serviceInsertion", link("/serviceInsertions/near"))
    });
    let web = lab.vm("web");
    web.connect("10.1.2.4:81");
    web.udp_echo("10.1.2.4:80", 7, TIMEOUT).unwrap();
    assert!(web.connect("10.1.2.4:80").echoes(100_000) && web.connect("[fd00:2::4]:80").echoes(100_000));
    for words in [
        ["> 10.1.2.4.80:", "[S]"],
        ["10.1.2.4.80 >", "[S.]"],
        ["> fd00:2::4.80:", "[S]"],
        ["fd00:2::4.80 >", "[S.]"],
    ] {
        far.sees(&words);
    }
    for words in [["> 10.1.2.4.81:", "[S]"], ["10.1.2.4.80 >", "UDP"], ["10.1.2.4.80 >", "[S.]"]] {
        near.sees(&words);
        assert_eq!(near.count(&words), 1);
    }
    assert_eq!(
        [
            far.count(&["10.1.2.4.81"]),
            far.count(&["UDP"]),
            near.count(&["fd00"]),
            near.count(&["10.1.2.4.82"])
        ],
        [0; 4]
    );
    assert_eq!(
        lab.controller().delete("/serviceInsertions/far").1["error"]["code"],
        "InUseServiceInsertionCannotBeDeleted"
    );

    // A collector that is off is reported, and costs the traffic nothing.
    lab.host("h1").ip("link delete app");
    eventually("it is reported", || lab.controller().status().says("web", &["Warning", "copies nothing"]));
    lab.change(|goal| {
        goal.ip_configurations("web").for_each(|ip| ip["serviceInsertion"] = json!(null));
        goal
    });
    let before = lab.counter("far", "TotalPacketsIn");
    lab.vm("web").connect("10.1.2.4:80");
    assert_eq!(lab.counter("far", "TotalPacketsIn"), before);
}

#[test]
fn copies_that_no_tunnel_can_carry_are_counted_and_reported() {
    let mut goal = crate::logical::lan(100);
    goal.mirror("far", 1, "c", &[]).network_manager(json!({"networkVirtualizationProtocol": "NVGRE"}));
    goal.ip_configurations("a").for_each(|ip| ip["serviceInsertion"] = link("/serviceInsertions/far"));
    let lab = HostLab::new(&goal, Attachment::Veth);
    let heard = lab.vm("c").capture("eth0", "udp");
    lab.vm("a").ip("link set eth0 mtu 1500");
    for length in [1423, 100] {
        lab.vm("a").udp("172.16.0.5:9").send(&vec![0; length]).unwrap();
    }
    heard.sees(&["length 100"]);
    assert_eq!(lab.counter("a", "LostMirrorCopies"), 1);
    assert!(lab.status_at("a").says("a", &["Warning", "no packet over 1450 bytes"]));
}
