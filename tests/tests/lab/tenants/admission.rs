//! Tests of what becomes of a resource that does not fit in a node's tables, or that the kernel refuses.

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::goal::link;
use southd_lab::*;

use super::{Metrics, allowing, as_strs, await_refusal, one_host_goal, unused_routes};

/// Waits longer than `eventually`, as a debug build is slow to read a large goal. `got` says what there is instead.
#[track_caller]
fn patiently(condition: impl Fn() -> bool, got: impl Fn() -> String) {
    let deadline = std::time::Instant::now() + 6 * TIMEOUT;
    while !condition() {
        assert!(std::time::Instant::now() < deadline, "{}", got());
        std::thread::sleep(POLL_TIMEOUT);
    }
}

/// Waits for a state of a resource on h1.
#[track_caller]
fn await_state(lab: &HostLab, name: &str, words: &[&str]) {
    let h1 = lab.host("h1");
    patiently(|| h1.status().says(name, words), || h1.status().state(name));
}

#[test]
fn a_route_to_nowhere_holds_beside_65_tables_of_4096_routes() {
    let mut goal = one_host_goal();
    goal.nic("firewall", "h1", "red", &["10.1.1.9"]);
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    let subnets: Vec<_> = (1..=67).map(|n| format!("10.1.{n}.0/24")).collect();
    lab.write(|goal| {
        goal.network("blue", 6000, &as_strs(&subnets));
        (2..67).for_each(|subnet| _ = goal.route("blue", &[subnet], &as_strs(&unused_routes(4096))));
        goal
    });
    await_state(
        &lab,
        "h1",
        &["the routes table has no room for 18 resources", "/virtualNetworks/blue has the most"],
    );
    assert!(lab.vm("red1").reaches("10.1.2.4") && lab.vm("blue1").reaches("10.1.2.4"));

    lab.write(|goal| goal.route("red", &[0], &["10.1.2.4/32 None", "10.1.2.5/32 10.1.1.9"]));
    eventually_within(6 * TIMEOUT, "red's routes are in force", || {
        Metrics::of(lab.host("h1")).of_network("used", "routes", "red") > 0
    });
    lab.drops("red1", "DropBlackHoleOut").ping(lab.vm("red1"), "10.1.2.4");
    // The firewall is a guest that forwards nothing.
    lab.drops("firewall", "TotalPacketsIn").ping(lab.vm("red1"), "10.1.2.5");
    assert_eq!(lab.status_at("red1").state("red"), "Success");
}

#[test]
fn an_acl_grows_beside_131_of_1000_rules_and_an_emptied_map_is_soon_repaired() {
    let mut goal = one_host_goal();
    goal.acl("blue", "Deny", &allowing(50)).attach_acl("blue2", "blue");
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    [8000, 8099, 8100].into_iter().for_each(|port| lab.vm("blue2").serve(port));
    lab.write(|goal| {
        for number in 0..131 {
            let id = &format!("red-{number}");
            goal.nic(id, "h1", "red", &[&format!("10.1.1.{}", 10 + number)])
                .acl(id, "Deny", &allowing(1000))
                .attach_acl(id, id);
        }
        goal
    });
    await_state(&lab, "h1", &["table has no room for 33 resources", "/virtualNetworks/red has the most"]);
    lab.write(|goal| goal.acl("blue", "Deny", &allowing(100)));
    let (h1, blue1) = (lab.host("h1"), lab.vm("blue1"));
    let rules = || Metrics::of(h1).of_network("used", "rules", "blue");
    patiently(|| rules() == 100, || format!("blue has {} rules", rules()));
    blue1.connect("10.1.2.4:8099");
    // The metrics are quicker to read than the status of so many rules.
    let series =
        r#"southd_drops_total{resource="/networkInterfaces/blue2",direction="in",reason="AclDefault"}"#;
    DropCounter::new(series, || Metrics::of(h1).value(series)).connection(blue1, "10.1.2.4:8100");

    // With this many rows, the maps are otherwise read back only once a minute.
    for map in ["ports", "acls"] {
        let repairs = || Metrics::of(h1).value("southd_drift_repairs_total");
        let before = repairs();
        h1.empty(map);
        eventually("it is noticed", || repairs() > before);
        blue1.connect("10.1.2.4:8000");
    }
}

#[test]
fn a_resource_past_its_quota_keeps_its_last_good_version_or_blocks_until_it_fits() {
    let mut goal = one_host_goal();
    goal.network_manager(json!({"defaultQuotas": {"rules": 10}}))
        .acl("red", "Deny", &allowing(5))
        .attach_acl("red2", "red");
    goal.acl("blue", "Deny", &allowing(20)).attach_acl("blue2", "blue").set(
        "/virtualNetworks/blue",
        "quotas/rules",
        20,
    );
    let mut lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    [8000, 8010].into_iter().for_each(|port| lab.vm("red2").serve(port));
    lab.write(|goal| goal.acl("red", "Deny", &allowing(11)));
    let refusal = [
        "Failure",
        "does not fit on /servers/h1",
        "quota of 10 entries in the rules table",
        "last good version",
    ];
    eventually("the controller says so", || {
        lab.controller().status().says("accessControlLists/red", &refusal)
    });
    assert!(
        lab.controller().status().says("red2", &["Warning", "its ACL /accessControlLists/red does not fit"])
    );
    assert_eq!(Metrics::of(lab.host("h1")).of_network("quota", "rules", "red"), 10);
    for _ in 0..2 {
        lab.vm("red1").connect("10.1.2.4:8000");
        lab.drops("red2", "DropAclDefaultIn").connection(lab.vm("red1"), "10.1.2.4:8010");
        lab.host("h1").stop(Signal::SIGKILL);
        lab.host("h1").start();
        await_state(&lab, "accessControlLists/red", &refusal);
    }

    lab.write(|goal| goal.acl("new", "Permit", &allowing(6)).attach_acl("red1", "new"));
    await_state(&lab, "red1", &["Failure PortBlocked", "its ACL /accessControlLists/new does not fit"]);
    lab.drops("red1", "DropPortBlockedOut").ping(lab.vm("red1"), "10.1.1.1");

    lab.write(|goal| goal.set("/virtualNetworks/red", "quotas/rules", 17));
    await_state(&lab, "accessControlLists/red", &["Success"]);
    lab.settle();
    lab.vm("red1").connect("10.1.2.4:8010");

    // No node speaks for a route table otherwise.
    let says = |lab: &HostLab, words: &[&str]| lab.controller().status().says("routeTables/blue-0", words);
    lab.write(|goal| {
        goal.set("/virtualNetworks/blue", "quotas/routes", 10).route(
            "blue",
            &[0],
            &as_strs(&unused_routes(10)),
        )
    });
    eventually("the controller says so", || says(&lab, &["Failure", "does not fit on /servers/h1"]));
    lab.write(|goal| goal.set("/virtualNetworks/blue", "quotas/routes", 20));
    eventually("it has entered", || says(&lab, &["Success"]));
}

#[test]
fn what_a_withheld_table_peer_or_gateway_would_divert_does_not_leave_by_nat() {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    goal.snat("web").network_manager(json!({"defaultQuotas": {"routes": 60, "prefixes": 60}}));
    let mut lab = MuxLab::new(&goal, Source::Files);
    lab.await_paths(&VIP, 1);
    let mut many: Vec<_> = unused_routes(100).iter().map(|it| it.replace(" None", "")).collect();
    many.push("198.51.100.0/24".into());
    type Change<'a> = &'a dyn Fn(&mut Goal) -> &mut Goal;
    let changes: [(&str, Change<'_>); 3] = [
        ("routeTables/red-0", &|goal| goal.route("red", &[0], &as_strs(&unused_routes(100)))),
        ("virtualNetworks/large", &|goal| {
            goal.network("large", 7000, &["198.51.100.0/24"]).peer_both("red", "large");
            goal.set("/virtualNetworks/large", "quotas/endpoints", 0)
        }),
        ("virtualGateways/red", &|goal| {
            goal.gateway_pool().gateway("g1", 31).tenant("red", &[0]).l3(
                "red",
                "site",
                (0, 1),
                &as_strs(&many),
            );
            goal.set_connection("red", "site", "gateway", link("/gateways/g1"))
        }),
    ];
    for (name, change) in changes {
        assert!(lab.vm("web1").reaches(CLIENT[0]));
        let before = lab.counter("web1", "DropRouteMissingOut");
        lab.write(change);
        await_state(&lab, name, &["Failure", "does not fit"]);
        lab.drops("web1", "DropRouteMissingOut").ping(lab.vm("web1"), CLIENT[0]);
        assert!(lab.status_at("web1").state("virtualNetworks/red") != "Success", "{name}");

        // The saved goal lacks the resource.
        lab.write_file("goal.json", "{");
        lab.host("h1").stop(Signal::SIGKILL);
        lab.host("h1").start();
        await_state(&lab, "h1", &["stays in force"]);
        lab.drops("web1", "DropRouteMissingOut").ping(lab.vm("web1"), CLIENT[0]);
        assert_eq!(lab.counter("web1", "DropRouteMissingOut"), before + 2, "{name}");
        lab.goal = goal.clone();
        lab.change(|goal| goal);
    }
}

#[test]
fn a_networks_own_routes_are_stored_once_however_many_tables_it_has() {
    let (mut goal, subnets) = (one_host_goal(), Vec::from_iter((1..=20).map(|n| format!("10.1.{n}.0/24"))));
    goal.network("red", 5000, &as_strs(&subnets));
    (0..20).for_each(|subnet| _ = goal.route("red", &[subnet], &["10.1.0.0/16 None"]));
    let lab = HostLab::new(&goal, Attachment::Veth);
    // Each table has an entry for all of each family too.
    assert_eq!(lab.host("h1").entries("routes").len(), (20 + 2) + 20 * (1 + 2));
    assert!(lab.vm("red1").reaches("10.1.2.4"));
    lab.drops("red1", "DropBlackHoleOut").ping(lab.vm("red1"), "10.1.99.4");
}

#[test]
fn a_network_whose_route_the_kernel_refuses_passes_nothing_and_harms_no_other() {
    let mut goal = one_host_goal();
    let mut lab = HostLab::new(goal.route("red", &[0], &["100.64.0.0/10 None"]), Attachment::Veth);
    assert!(lab.vm("red1").reaches("10.1.2.4"));
    lab.host("h1").run(&format!("bpftool map freeze pinned {}", lab.host("h1").pin("routes"))).stdout();
    lab.write(|goal| goal.route("red", &[0], &["100.64.0.0/10 None", "10.1.2.4/32 None"]));
    await_state(&lab, "red1", &["Failure", "cannot write the routes table"]);
    lab.host("h1").drops("h1", "DropPortBlockedOut").ping(lab.vm("red1"), "10.1.2.4");
    assert!(lab.vm("blue1").reaches("10.1.2.4"));
    lab.change(|goal| goal.route("red", &[0], &["100.64.0.0/10 None"]));
    assert!(lab.vm("red1").reaches("10.1.2.4"));
}

#[test]
fn what_is_in_force_keeps_its_room_when_the_shares_shrink() {
    let mut goal = one_host_goal();
    let mut lab =
        HostLab::new(goal.acl("red", "Deny", &allowing(120)).attach_acl("red2", "red"), Attachment::Veth);
    lab.vm("red2").serve(8119);
    // Red now has more than it could be given.
    lab.host("h1").restart_with(&["--table-size=rules=128"]);
    lab.change(|goal| goal.acl("blue", "Deny", &allowing(2)).attach_acl("blue2", "blue"));
    lab.write(|goal| goal.acl("red", "Deny", &allowing(121)));
    await_refusal(lab.host("h1"), "rules");
    lab.vm("red1").connect("10.1.2.4:8119");
}

#[test]
fn a_withheld_nics_port_stays_blocked_where_unknown_ports_are_left_alone() {
    let mut goal = one_host_goal();
    goal.put("/virtualSwitchManager/configuration", json!({"portDefaultState": "AllowTraffic"}));
    let mut lab = HostLab::new(goal.set("/virtualNetworks/red", "quotas/ports", 2), Attachment::Veth);
    for (port, name) in [("new", "new"), ("same", "An-Instance"), ("other", "other")] {
        lab.host("h1").ip(&format!("link add {port} type veth peer name far-{port}"));
        lab.host("h1").ip(&format!("link set {port} alias southd:{name} up"));
    }
    lab.write(|goal| {
        goal.nic("new", "h1", "red", &["10.1.1.9"]).0.get_mut("/networkInterfaces/new").unwrap()["instanceId"] = json!("an-instance");
        goal
    });
    let h1 = lab.host("h1");
    let filtered = || {
        ["new", "same", "other"]
            .map(|port| h1.run(&format!("tc filter show dev {port} ingress")).out.contains("southd"))
    };
    await_state(&lab, "networkInterfaces/new", &["Failure", "does not fit"]);
    assert_eq!(filtered(), [true, true, false]);
    lab.write_file("goal.json", "{");
    h1.stop(Signal::SIGKILL);
    h1.start();
    await_state(&lab, "h1", &["stays in force"]);
    assert_eq!(filtered(), [true, true, false]);
}

#[test]
fn a_deny_rule_goes_in_while_the_kernel_refuses_a_share() {
    let mut lab = HostLab::new(&one_host_goal(), Attachment::Veth);
    lab.host("h1").run(&format!("bpftool map freeze pinned {}", lab.host("h1").pin("shares"))).stdout();
    assert!(lab.vm("blue1").reaches("10.1.2.4"));
    lab.write(|goal| {
        goal.set("/virtualNetworks/red", "quotas/flows", 10)
            .acl("blue", "Deny", &[""; 0])
            .attach_acl("blue2", "blue")
    });
    await_state(&lab, "h1", &["Failure", "cannot write the shares table"]);
    lab.drops("blue2", "DropAclDefaultIn").ping(lab.vm("blue1"), "10.1.2.4");
}
