//! Tests of route tables, of virtual appliances, and of turning the distributed router off.

use serde_json::json;
use southd_lab::goal::link;
use southd_lab::*;

use crate::balancing::VIPS;
use crate::diagnosis::{ask, assert_tells};

const DB: [&str; 2] = ["10.1.2.4", "fd00:2::4"];

/// Makes a guest a router that sends no redirects.
pub fn forwards(vm: &Vm) {
    for setting in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
        vm.sysctl(&format!("net/{setting}"), "1");
    }
    for setting in ["all/send_redirects", "eth0/send_redirects", "all/rp_filter", "eth0/rp_filter"] {
        vm.sysctl(&format!("net/ipv4/conf/{setting}"), "0");
    }
}

pub fn ttl(vm: &Vm, address: &str) -> u8 {
    let out = vm.run(&format!("ping -n -c 1 -i 0.2 -w 30 {address}")).stdout();
    out.split("ttl=").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

/// Sends all between web's subnets and db's through `peer`, which is in web's.
pub fn through_peer(goal: &mut Goal) -> &mut Goal {
    goal.route("red", &[0, 2], &["10.1.2.0/24 10.1.1.6", "fd00:2::/64 fd00:1::6"]);
    goal.route("red", &[1, 3], &["10.1.1.0/24 10.1.1.6", "fd00:1::/64 fd00:1::6"])
}

#[test]
fn an_appliance_forwards_for_others_and_an_ordinary_vm_cannot() {
    let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    lab.vm("db").serve(80);
    lab.vm("db").serve(22);
    forwards(lab.vm("peer"));
    // A guest's own route makes no appliance.
    lab.vm("web").ip("route add 10.1.2.4 via 10.1.1.6");
    lab.drops("peer", "DropWrongAddressIn").ping(lab.vm("web"), "10.1.2.4");
    lab.vm("web").ip("route delete 10.1.2.4");
    lab.vm("peer").add_addresses("lo", &["10.1.1.77/32", "10.1.1.1/32"]);
    lab.drops("peer", "DropSourceAddressOut").ping(lab.vm("peer"), "-I 10.1.1.77 10.1.1.4");
    assert_eq!(DB.map(|db| ttl(lab.vm("web"), db)), [63, 63]);

    lab.change(|goal| {
        through_peer(goal).acl("fw", "Permit", &["no 100 Inbound Deny TCP * * 22"]).attach_acl("peer", "fw")
    });
    let words = ["/routeTables/red-0 routes 10.1.2.0/24 by 10.1.1.6", "for /networkInterfaces/peer"];
    assert_tells(ask(lab.host("h1"), "trace --nic web --to 10.1.2.4"), 0, &words);
    // Not even an appliance speaks for the router.
    let before = lab.counter("peer", "DropSourceAddressOut");
    lab.drops("peer", "DropSourceAddressOut").ping(lab.vm("peer"), "-I 10.1.1.1 10.1.1.4");
    assert_eq!(lab.counter("peer", "DropSourceAddressOut"), before + 1);
    lab.vm("peer").ip("address delete 10.1.1.1/32 dev lo");
    for db in DB {
        assert_eq!(ttl(lab.vm("web"), db), 62);
        assert!(lab.vm("web").connect(&at(db, 80)).echoes(1 << 20));
        lab.drops("peer", "DropAclRuleIn").connection(lab.vm("web"), &at(db, 22));
    }
    assert!(lab.counter("peer", "TotalBytesOut") > 4 << 20);
    assert_eq!(
        lab.controller().delete("/routeTables/red-0").1["error"]["code"],
        "InUseRouteTableCannotBeDeleted"
    );

    // A route takes what is sent straight to a neighbour too.
    lab.change(|goal| {
        goal.route("red", &[0, 2], &["10.1.1.5/32 10.1.1.6", "10.1.1.4/32 10.1.1.6", "10.1.2.0/24 10.1.1.99"])
    });
    assert_eq!(ttl(lab.vm("web"), "10.1.1.5"), 62);
    assert!(lab.vm("web").ping_error("10.1.2.4").contains("Unreachable"));
    assert!(lab.controller().status().says("red", &["Warning", "has 10.1.1.99"]));

    // A link-local address is no way around a route.
    let shown = lab.vm("peer").ip("-6 -brief address show eth0 scope link");
    let link_local = shown.split_whitespace().nth(2).unwrap().replace("/64", "%eth0");
    assert!(lab.vm("web").reaches(&link_local));
    lab.change(|goal| goal.route("red", &[0, 2], &["fd00:1::6/128 None"]));
    lab.drops("web", "DropNoRouteOut").ping(lab.vm("web"), &link_local);
}

#[test]
fn each_kind_of_next_hop_does_what_it_says_and_the_longest_prefix_wins() {
    let mut goal = MuxLab::goal();
    goal.forward("web", 80, 8080, json!({})).snat("web").leave("web2");
    let mut lab = MuxLab::new(&goal, Source::Files);
    lab.serve_whoami(&["web1"], 8080);
    lab.await_paths(&VIPS, 2);
    let reaches = |lab: &MuxLab, addresses: &[&str]| addresses.iter().all(|it| lab.vm("web1").reaches(it));
    assert!(reaches(&lab, &CLIENT));

    // A route for all of IPv6 is none for IPv4.
    lab.change(|goal| goal.route("red", &[0, 1], &["::/0 None"]));
    assert!(reaches(&lab, &[CLIENT[0], "fd00:1::5"]));
    assert!(lab.drops("web1", "DropBlackHoleOut").ping(lab.vm("web1"), CLIENT[1]).is_silent());

    let everything = ["0.0.0.0/0 None", "::/0 None", "10.1.1.0/24 None", "fd00:1::/64 None"];
    lab.change(|goal| goal.route("red", &[0, 1], &everything));
    for address in [CLIENT[0], "10.1.1.5", "fd00:1::5"] {
        lab.drops("web1", "DropBlackHoleOut").ping(lab.vm("web1"), address);
    }
    assert_eq!(lab.counter("web1", "DropBlackHoleOut"), 4);
    // The router and the replies of a back end need no route.
    assert!(
        reaches(&lab, &["10.1.1.1"])
            && VIPS.iter().all(|vip| lab.client.whoami_tcp(&at(vip, 80)).0.name == "web1")
    );

    let holes = [
        "198.51.100.2/32 Internet",
        "2001:db8:c::/64 Internet",
        "10.1.1.4/31 VnetLocal",
        "fd00:1::4/127 VnetLocal",
    ];
    let others = ["198.51.100.1/32 VirtualNetworkGateway", "192.0.2.1/32 VnetLocal"];
    lab.change(|goal| goal.route("red", &[0, 1], &[&everything[..], &holes, &others].concat()));
    assert!(reaches(&lab, &CLIENT) && reaches(&lab, &["10.1.1.5", "fd00:1::5"]));
    lab.drops("web1", "DropBlackHoleOut").ping(lab.vm("web1"), "10.1.1.6");
    assert!(
        ["198.51.100.1", "192.0.2.1"].iter().all(|it| lab.vm("web1").ping_error(it).contains("Unreachable"))
    );
    assert!(lab.status_at("web1").says("red", &["Warning", "no gateway"]));

    // A table that is missing might have diverted anything.
    lab.write(|goal| goal.set_subnets("red", &[0], "routeTable", link("/routeTables/missing")));
    eventually("it is reported", || lab.status_at("web1").says("red", &["Failure", "/routeTables/missing"]));
    for address in ["10.1.1.6", CLIENT[0]] {
        lab.drops("web1", "DropRouteMissingOut").ping(lab.vm("web1"), address);
    }
}

#[test]
fn with_the_router_off_only_an_appliance_joins_subnets() {
    let mut goal = HostLab::two_host_goal();
    goal.nic("both", "h2", "red", &["10.1.1.9", "10.1.2.9"])
        .network_manager(json!({"distributedRouterState": "Disable"}));
    goal.network("green", 7000, &["10.7.0.0/24"]).peer_both("red", "green");
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    assert!(lab.status_at("web").says("red", &["Warning", "peerings carry nothing"]));
    assert!(lab.vm("web").reaches("10.1.1.6") && lab.vm("web").reaches("10.1.1.1"));
    assert!(DB.iter().all(|db| lab.vm("web").ping_error(db).contains("From")));
    forwards(lab.vm("both"));
    lab.change(|goal| {
        goal.route("red", &[0], &["10.1.2.0/24 10.1.1.9"]).route("red", &[1], &["10.1.1.0/24 10.1.2.9"])
    });
    assert!(lab.vm("web").reaches(DB[0]));
    lab.change(|goal| goal.network_manager(json!({"distributedRouterState": "Enable"})));
    assert!(lab.vm("web").reaches(DB[1]) && lab.status_at("web").state("red") == "Success");
}
