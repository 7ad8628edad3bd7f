//! Tests of routes with several next hops, and with an internal VIP as their next hop.

use serde_json::json;
use southd_lab::*;

use crate::diagnosis::{ask, assert_tells};
use crate::routes::forwards;

const DB: [&str; 2] = ["10.1.2.4", "fd00:2::4"];
const FIREWALLS: [&str; 2] = ["app", "peer"];

/// Sends all between web's subnets and db's through these next hops of each family.
fn through<'a>(goal: &'a mut Goal, [out4, out6]: [&str; 2], [back4, back6]: [&str; 2]) -> &'a mut Goal {
    goal.route("red", &[0, 2], &[&format!("10.1.2.0/24 {out4}"), &format!("fd00:2::/64 {out6}")]);
    goal.route("red", &[1, 3], &[&format!("10.1.1.4/32 {back4}"), &format!("fd00:1::4/128 {back6}")])
}

/// `app` on h1 and `peer` on h2 are stateful firewalls. Each lets db answer only a connection that it has seen web open.
fn start_lab(goal: &mut Goal) -> HostLab {
    let rules = ["no 100 Inbound Deny TCP 10.1.2.4/32 * *", "no6 101 Inbound Deny TCP fd00:2::4/128 * *"];
    goal.acl("firewall", "Permit", &rules).attach_acl("app", "firewall").attach_acl("peer", "firewall");
    let lab = HostLab::following(goal, Attachment::Veth, Source::Controller);
    FIREWALLS.into_iter().for_each(|nic| forwards(lab.vm(nic)));
    lab.vm("db").serve(7);
    lab
}

/// Opens connections from web to db in both families, and gives each with the firewall that it crosses.
fn connections(lab: &HostLab) -> Vec<(Echo, &'static str)> {
    let captures = FIREWALLS.map(|nic| lab.vm(nic).capture("eth0", "-Q in tcp"));
    let streams: Vec<_> = DB.iter().cycle().take(40).map(|db| lab.vm("web").connect(&at(db, 7))).collect();
    let firewall_of = |stream: &Echo| {
        let own = stream.0.local_addr().unwrap();
        let sender = format!("{}.{} >", own.ip(), own.port());
        let seen = || {
            FIREWALLS.into_iter().zip(&captures).find(|(_, it)| it.count(&[&sender]) > 0).map(|(nic, _)| nic)
        };
        eventually("a firewall has seen it", || seen().is_some());
        seen().unwrap()
    };
    Vec::from_iter(streams.iter().map(firewall_of))
        .into_iter()
        .zip(streams)
        .map(|(nic, stream)| (stream, nic))
        .collect()
}

fn used(connections: &[(Echo, &'static str)], ipv4: bool) -> Vec<&'static str> {
    let has = |nic| {
        connections.iter().any(|(stream, by)| *by == nic && stream.0.local_addr().unwrap().is_ipv4() == ipv4)
    };
    FIREWALLS.into_iter().filter(|nic| has(*nic)).collect()
}

/// Both firewalls share the connections, and when `kill` has ended `peer`, `app` takes all and keeps its own.
fn share_and_pass_over(lab: &HostLab, kill: impl FnOnce()) {
    eventually("both are in use", || {
        lab.controller().status().state("red") == "Success" && used(&connections(lab), true) == FIREWALLS
    });
    let before = connections(lab);
    assert_eq!([used(&before, true), used(&before, false)], [FIREWALLS; 2]);
    assert!(before.iter().all(|(stream, _)| stream.echoes(100_000)));
    kill();
    for host in ["h1", "h2"] {
        eventually("it is passed over", || {
            let status = lab.host(host).status();
            ["10.1.1.6", "fd00:1::6"]
                .iter()
                .all(|it| status.says("red", &["Warning", &format!("{it} is passed over")]))
        });
    }
    let after = connections(lab);
    assert_eq!([used(&after, true), used(&after, false)], [["app"]; 2]);
    assert!(before.iter().filter(|(_, by)| *by == "app").all(|(stream, _)| stream.echoes(10)));
}

#[test]
fn both_directions_meet_the_same_of_several_appliances_and_a_dead_one_is_passed_over() {
    let mut goal = HostLab::two_host_goal();
    // The order of a list does not matter.
    through(
        &mut goal,
        ["10.1.1.5,10.1.1.6", "fd00:1::5,fd00:1::6"],
        ["10.1.1.6,10.1.1.5", "fd00:1::6,fd00:1::5"],
    );
    let lab = start_lab(&mut goal);
    share_and_pass_over(&lab, || drop(lab.host("h2").ip("link set dev peer down")));
    assert_tells(
        ask(lab.host("h1"), "trace --nic web --to 10.1.2.4"),
        0,
        &["routes 10.1.2.0/24 by 10.1.1.5"],
    );
    lab.vm("app").ip("link set eth0 down");
    eventually("the last is passed over too", || {
        lab.host("h1").status().says("red", &["10.1.1.5 is passed over"])
    });
    assert!(lab.vm("web").ping_error(DB[0]).contains("Unreachable"));
}

#[test]
fn a_vip_for_all_ports_is_a_next_hop_and_its_health_check_decides() {
    const VIPS: [&str; 2] = ["10.1.1.100", "fd00:1::100"];
    let mut goal = HostLab::two_host_goal();
    goal.internal_balancer("firewalls", "red", &VIPS).join("app", "firewalls").join("peer", "firewalls");
    goal.child(
        "firewalls",
        "probes",
        "alive",
        json!({"protocol": "Tcp", "port": 22, "intervalInSeconds": 1, "numberOfProbes": 2}),
    );
    goal.forward("firewalls", 0, 0, json!({"probe": "alive"}));
    let mut lab = start_lab(through(&mut goal, VIPS, VIPS));
    lab.vm("app").serve(22);
    let listener = lab.vm("peer").enter(|| std::net::TcpListener::bind("[::]:22")).unwrap();
    eventually("both are healthy", || lab.controller().status().state("firewalls") == "Success");
    share_and_pass_over(&lab, || drop(listener));

    lab.change(|goal| goal.set("/loadBalancers/firewalls", "loadBalancingRules", json!([])));
    assert!(lab.controller().status().says("red", &["Warning", "no rule for all protocols and ports"]));
    assert!(lab.vm("web").ping_error(DB[0]).contains("Unreachable"));
}
