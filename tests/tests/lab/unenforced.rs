//! Tests that a restricting setting which southd does not enforce blocks the traffic, and is not ignored.

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

#[test]
fn a_nic_with_security_tags_or_behind_an_edge_acl_is_blocked_and_says_why() {
    for source in [Source::Files, Source::Controller] {
        let mut site = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, source);
        assert!(site.vm("web").reaches("10.1.2.4"));
        site.write(|goal| {
            goal.acl("closed", "Deny", &[""; 0]);
            goal.put(
                "/securityTags/quarantine",
                json!({"accessControlList": link("/accessControlLists/closed")}),
            );
            goal.set_nic("db", "securityTags", json!([link("/securityTags/quarantine")]))
        });
        let why = ["Failure", "PortBlocked", "securityTags"];
        eventually("its host says why", || site.status_at("db").says("db", &why));
        eventually("the controller says why", || {
            site.controllers.iter().all(|it| it.status().says("db", &why))
        });
        site.drops("db", "DropPortBlockedIn").ping(site.vm("web"), "10.1.2.4");
        site.drops("db", "DropPortBlockedOut").ping(site.vm("db"), "10.1.1.4");
        assert!(site.vm("web").reaches("10.1.1.6"));

        site.write(|goal| goal.set_nic("db", "securityTags", json!([])));
        assert!(site.vm("web").reaches("10.1.2.4"));

        site.write(|goal| {
            goal.properties("/virtualNetworks/red")["edgeAccessControlList"] =
                link("/accessControlLists/closed");
            goal
        });
        let why = ["Failure", "PortBlocked", "edgeAccessControlList"];
        eventually("its host says why", || site.status_at("web").says("web", &why));
        site.drops("web", "DropPortBlockedOut").ping(site.vm("web"), "10.1.1.5");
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
    let mut site = HostLab::new(
        HostLab::two_host_goal().acl("db", "Deny", &rules).attach_acl("db", "db"),
        Attachment::Veth,
    );
    for port in [22, 80] {
        site.vm("db").serve(port);
        site.vm("web").connect(&format!("10.1.2.4:{port}"));
    }

    site.change(|goal| with(goal, 0, "sourceAddressPrefixes", json!(["10.1.1.4/32"])));
    site.drops("db", "DropAclRuleIn").connection(site.vm("web"), "10.1.2.4:22");
    site.vm("web").connect("10.1.2.4:80");
    site.change(|goal| with(goal, 2, "sourceAddressPrefixes", json!(["10.1.1.5/32"])));
    site.drops("db", "DropAclDefaultIn").connection(site.vm("web"), "10.1.2.4:80");
    let status = site.status_at("db");
    assert!(status.says("/accessControlLists/db", &["Warning", "denies every source", "allows nothing"]));
    for counter in ["RuleHits/no", "DefaultHitsIn"] {
        eventually(counter, || site.status_at("db").counter("/accessControlLists/db", counter) > 0);
    }

    assert!(site.vm("web").reaches("10.1.1.6"));
    site.write(|goal| {
        goal.acl("tagged", "Deny", &["all 100 Inbound Allow All * * *"]).attach_acl("peer", "tagged");
        goal.properties("/accessControlLists/tagged")["aclRules"][0]["properties"]["sourceSecurityTags"] =
            json!([link("/securityTags/admins")]);
        goal
    });
    eventually("it says why", || site.status_at("peer").says("peer", &["PortBlocked", "sourceSecurityTags"]));
    site.drops("peer", "DropPortBlockedIn").ping(site.vm("web"), "10.1.1.6");
}
