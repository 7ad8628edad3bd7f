//! Tests of security tags, of rules with lists, protocols and ICMP types, and of a network's edge ACL.

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

use crate::diagnosis::{ask, assert_tells};

const DB: [&str; 2] = ["10.1.2.4", "fd00:2::4"];

/// `web` is in the tag `web`, which may reach `db` at port 5432.
fn goal() -> Goal {
    let mut goal = HostLab::two_host_goal();
    let from_web =
        json!({"protocol": "TCP", "sourceSecurityTags": tag_links(&["web"]), "destinationPortRange": 5432});
    goal.allow_list("db", &[from_web]).tag("db", "db", &[]).tag("web", "", &[]);
    goal.set_tags("db", &["db"]).set_tags("web", &["web"]);
    goal
}

#[test]
fn a_tag_lets_its_members_in_and_cuts_one_that_leaves() {
    let mut goal = goal();
    // Another tenant has the address of `app`, and is in the same tag.
    goal.network("blue", 6000, &["10.1.1.0/24", "fd00:1::/64"]).nic(
        "twin",
        "h2",
        "blue",
        &["10.1.1.5", "fd00:1::5"],
    );
    goal.network("green", 7000, &["10.2.1.0/24", "fd02:1::/64"]).nic(
        "far",
        "h1",
        "green",
        &["10.2.1.4", "fd02:1::4"],
    );
    goal.peer_both("red", "green").set_tags("twin", &["web"]).set_tags("far", &["web"]);
    let mut lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    [5432, 22].into_iter().for_each(|port| lab.vm("db").serve(port));
    let streams = DB.map(|db| ["web", "far"].map(|nic| lab.vm(nic).connect(&at(db, 5432))));
    for db in DB {
        lab.drops("db", "DropAclDefaultIn").connection(lab.vm("app"), &at(db, 5432));
        lab.drops("db", "DropAclDefaultIn").connection(lab.vm("web"), &at(db, 22));
    }
    let members = || lab.controller().get("/securityTags/web")["properties"]["networkInterfaces"].clone();
    let shown = members();
    assert_eq!(shown.as_array().unwrap().len(), 3);
    lab.controller().command("delete").arg("/securityTags/web").output().unwrap();
    assert_eq!(members(), shown, "a tag in use stays");

    // Joining and leaving write no row of any ACL.
    let rules = |lab: &HostLab| lab.host("h2").entries("classes");
    let before = rules(&lab);
    lab.change(|goal| goal.set_tags("app", &["web"]).set_tags("web", &[]));
    assert_eq!(rules(&lab), before);
    for (db, [of_web, of_far]) in DB.into_iter().zip(&streams) {
        lab.vm("app").connect(&at(db, 5432));
        lab.drops("db", "DropAclDefaultIn").stream(of_web);
        assert!(of_far.echoes(1));
    }

    // A second group adds to the first, and an address set needs no NIC.
    lab.change(|goal| {
        goal.allow_list(
            "admin",
            &[json!({"sourceSecurityTags": tag_links(&["office"]), "destinationPortRanges": [22, "80-81"]})],
        );
        goal.tag("admin", "admin", &[])
            .tag("office", "", &["10.1.1.4", "fd00:1::4/127"])
            .set_tags("db", &["db", "admin"])
    });
    for db in DB {
        lab.vm("web").connect(&at(db, 22));
        lab.vm("app").connect(&at(db, 5432));
        lab.drops("db", "DropAclDefaultIn").connection(lab.vm("peer"), &at(db, 22));
    }
    let h2 = lab.host("h2");
    assert_tells(
        ask(h2, "rules db"),
        0,
        &["SecurityTags admin", "22,80-81", "db/0", "/securityTags/web", "(default)"],
    );
    let traced = ask(h2, "trace --nic db --inbound --from 10.1.1.5 --to 10.1.2.4:5432");
    assert_tells(traced, 0, &["db/aclRules/0", "its source is in /securityTags/web", "by /securityTags/db"]);
}

#[test]
fn a_missing_tag_fails_closed_and_says_so() {
    let mut lab = HostLab::new(&goal(), Attachment::Veth);
    lab.vm("db").serve(5432);
    let address = at(DB[0], 5432);
    lab.vm("web").connect(&address);

    lab.remove(&["/securityTags/web"], |goal| goal);
    eventually("the member is blocked", || {
        lab.status_at("web").says("web", &["Failure", "PortBlocked", "/securityTags/web"])
    });
    lab.drops("web", "DropPortBlockedOut").ping(lab.vm("web"), "10.1.1.5");
    eventually("the rule's NIC says so", || {
        lab.status_at("db").says("networkInterfaces/db", &["Warning", "/securityTags/web"])
    });
    assert!(lab.status_at("db").says("accessControlLists/db", &["Failure", "/securityTags/web"]));

    // A rule that denies a missing tag denies every source.
    lab.write(|goal| {
        let deny = json!({"action": "Deny", "sourceSecurityTags": tag_links(&["web"])});
        goal.allow_list("db", &[deny, json!({"sourceAddressPrefixes": ["10.1.0.0/16"]})])
    });
    eventually("it is in force", || ask(lab.host("h2"), "rules db").out.contains("10.1.0.0/16"));
    lab.drops("db", "DropAclRuleIn").connection(lab.vm("app"), &address);
    lab.change(|goal| goal.tag("web", "", &[]));
    lab.vm("app").connect(&address);
    lab.drops("db", "DropAclRuleIn").connection(lab.vm("web"), &address);
    assert!(lab.status_at("db").says("accessControlLists/db", &["Success"]));
}

#[test]
fn tags_work_on_a_vlan() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    goal.vlan("lan", 0, &["10.30.0.0/24", "fd30::/64"]);
    for (nic, host, address) in
        [("db", "h2", "10.30.0.4"), ("web", "h1", "10.30.0.5"), ("app", "h1", "10.30.0.6")]
    {
        goal.nic(nic, host, "/logicalNetworks/lan", &[address, &address.replace("10.30.0.", "fd30::")]);
    }
    goal.allow_list("db", &[json!({"sourceSecurityTags": tag_links(&["web"])})]).tag("db", "db", &[]).tag(
        "web",
        "",
        &[],
    );
    goal.set_tags("db", &["db"]).set_tags("web", &["web"]);
    let lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    lab.vm("db").add_addresses("eth0", &["fe80::1234:5678:9abc:def0/64"]);
    for db in ["10.30.0.4", "fd30::4", "fe80::1234:5678:9abc:def0%eth0"] {
        assert!(lab.vm("web").reaches(db), "{db}");
        lab.drops("db", "DropAclDefaultIn").ping(lab.vm("app"), db);
    }
}

#[test]
fn an_icmp_type_is_allowed_with_its_replies_and_default_denials_are_logged_with_their_tags() {
    let mut goal = goal();
    let ping = |protocol, kind| json!({"protocol": protocol, "icmpType": kind, "sourceSecurityTags": tag_links(&["web"])});
    goal.allow_list("db", &[ping("ICMP", 8), ping("ICMPv6", 128)]);
    goal.set("/accessControlLists/db", "outboundDefaultAction", "Deny").set(
        "/accessControlLists/db",
        "logDefaultDenials",
        true,
    );
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    let logs = crate::flow_logs::turn_on(&mut lab, "h2");
    for db in DB {
        assert!(lab.vm("web").reaches(db));
        lab.drops("db", "DropAclDefaultIn").ping(lab.vm("app"), db);
    }
    lab.drops("db", "DropAclDefaultOut").ping(lab.vm("db"), "10.1.1.4");

    let has = |wanted: Value| {
        logs().iter().any(|line| wanted.as_object().unwrap().iter().all(|(key, value)| line[key] == *value))
    };
    let allowed = json!({"verdict": "Allow", "rule": "/accessControlLists/db/aclRules/1", "icmpType": 128,
        "securityTags": ["/securityTags/db"], "sourceSecurityTags": ["/securityTags/web"]});
    let denied = json!({"verdict": "Deny", "rule": null, "acl": "/accessControlLists/db", "sourceAddress": "10.1.1.5"});
    eventually("both are logged", || has(allowed.clone()) && has(denied.clone()));
}

#[test]
fn the_edge_acl_filters_vips_snat_a_gateway_and_peerings_and_nothing_inside() {
    let mut goal = FullLab::goal();
    goal.network("green", 7000, &["10.2.1.0/24", "fd02:1::/64"]).nic(
        "far",
        "h1",
        "green",
        &["10.2.1.4", "fd02:1::4"],
    );
    let mut lab = FullLab::new(goal.peer_both("red", "green"), Attachment::Veth);
    let set_edge = |lab: &mut FullLab, rules: &[Value]| {
        lab.change(|goal| {
            goal.allow_list("edge", rules).set("/accessControlLists/edge", "outboundDefaultAction", "Deny");
            goal.set("/virtualNetworks/red", "edgeAccessControlList", link("/accessControlLists/edge"))
        })
    };
    lab.vm("far").serve(OPEN);
    let check = |lab: &FullLab, is_open: bool| {
        let (app, far) = (&**lab.vm("app"), &**lab.vm("far"));
        let path = |name, opener, server, address| TrafficPath { name, opener, server, address };
        let peered = [
            path("from a peer", far, &**lab.vm("web1"), "10.1.1.4"),
            path("to a peer", app, far, "fd02:1::4"),
        ];
        let denials = DropCounter::new("the edge's default", || {
            let of = |status: Status| {
                status.counter("edge", "DefaultHitsIn") + status.counter("edge", "DefaultHitsOut")
            };
            of(lab.host("h1").status()) + of(lab.host("h2").status())
        });
        for path in lab.paths().into_iter().chain(peered) {
            let address = at(path.address, OPEN);
            if is_open || path.name.contains("hosts") || path.name.contains("internal") {
                eventually(path.name, || path.opener.try_connect(&address, POLL_TIMEOUT).is_ok());
            } else {
                println!("{}", path.name);
                denials.connection(path.opener, &address);
            }
        }
    };
    let open = |way| json!({"type": way, "destinationPortRanges": [OPEN]});
    set_edge(&mut lab, &[open("Inbound"), open("Outbound")]);
    check(&lab, true);
    set_edge(&mut lab, &[]);
    check(&lab, false);
}
