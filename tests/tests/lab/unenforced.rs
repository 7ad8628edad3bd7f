//! Tests that a restricting setting which southd does not enforce blocks the traffic, and is not ignored.

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

#[test]
fn a_nic_with_security_tags_or_behind_an_edge_acl_is_blocked_and_says_why() {
    for source in [Source::Files, Source::Controller] {
        let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, source);
        assert!(lab.vm("web").reaches("10.1.2.4"));
        lab.write(|goal| {
            goal.acl("closed", "Deny", &[""; 0]);
            goal.put(
                "/securityTags/quarantine",
                json!({"accessControlList": link("/accessControlLists/closed")}),
            );
            goal.set_nic("db", "securityTags", json!([link("/securityTags/quarantine")]))
        });
        let why = ["Failure", "PortBlocked", "securityTags"];
        eventually("its host says why", || lab.status_at("db").says("db", &why));
        eventually("the controller says why", || {
            lab.controllers.iter().all(|it| it.status().says("db", &why))
        });
        lab.drops("db", "DropPortBlockedIn").ping(lab.vm("web"), "10.1.2.4");
        lab.drops("db", "DropPortBlockedOut").ping(lab.vm("db"), "10.1.1.4");
        assert!(lab.vm("web").reaches("10.1.1.6"));

        lab.write(|goal| goal.set_nic("db", "securityTags", json!([])));
        assert!(lab.vm("web").reaches("10.1.2.4"));

        lab.write(|goal| {
            goal.properties("/virtualNetworks/red")["edgeAccessControlList"] =
                link("/accessControlLists/closed");
            goal
        });
        let why = ["Failure", "PortBlocked", "edgeAccessControlList"];
        eventually("its host says why", || lab.status_at("web").says("web", &why));
        lab.drops("web", "DropPortBlockedOut").ping(lab.vm("web"), "10.1.1.5");
    }
}

#[test]
fn a_rule_with_a_condition_that_is_not_enforced_lets_nothing_more_through() {
    fn with<'a>(goal: &'a mut Goal, rule: usize, name: &str, value: Value) -> &'a mut Goal {
        goal.properties("/accessControlLists/db")["aclRules"][rule]["properties"][name] = value;
        goal
    }
    let rules = [
        "no 100 Inbound Deny TCP 10.1.1.6 * 22",
        "ssh 200 Inbound Allow TCP * * 22",
        "web 300 Inbound Allow TCP * * 80",
    ];
    let mut lab = HostLab::new(
        HostLab::two_host_goal().acl("db", "Deny", &rules).attach_acl("db", "db"),
        Attachment::Veth,
    );
    for port in [22, 80] {
        lab.vm("db").serve(port);
        lab.vm("web").connect(&format!("10.1.2.4:{port}"));
    }

    lab.change(|goal| with(goal, 0, "sourceAddressPrefixes", json!(["10.1.1.4/32"])));
    lab.drops("db", "DropAclRuleIn").connection(lab.vm("web"), "10.1.2.4:22");
    lab.vm("web").connect("10.1.2.4:80");
    lab.change(|goal| with(goal, 2, "sourceAddressPrefixes", json!(["10.1.1.5/32"])));
    lab.drops("db", "DropAclDefaultIn").connection(lab.vm("web"), "10.1.2.4:80");
    let status = lab.status_at("db");
    assert!(status.says("/accessControlLists/db", &["Warning", "denies every source", "allows nothing"]));
    for counter in ["RuleHits/no", "DefaultHitsIn"] {
        eventually(counter, || lab.status_at("db").counter("/accessControlLists/db", counter) > 0);
    }

    assert!(lab.vm("web").reaches("10.1.1.6"));
    lab.write(|goal| {
        goal.acl("tagged", "Deny", &["all 100 Inbound Allow All * * *"]).attach_acl("peer", "tagged");
        goal.properties("/accessControlLists/tagged")["aclRules"][0]["properties"]["sourceSecurityTags"] =
            json!([link("/securityTags/admins")]);
        goal
    });
    eventually("it says why", || lab.status_at("peer").says("peer", &["PortBlocked", "sourceSecurityTags"]));
    lab.drops("peer", "DropPortBlockedIn").ping(lab.vm("web"), "10.1.1.6");
}
