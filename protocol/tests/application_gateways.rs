//! Reading application gateways, and generating their instances.

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::{Goal, MuxLab};
use southd_protocol::goal::{ValidatedGoal, allocate_without};
use southd_protocol::{ResourceRef, read};

const SHOP: &str = "/applicationGateways/shop";

fn goal() -> Goal {
    let mut goal = MuxLab::goal();
    goal.gateway_pool().gateway("g1", 31).gateway("g2", 32);
    goal.shop(&["203.0.113.30"]).shop_site("all", json!({}), json!({})).join_shop("web1", "web");
    goal
}

fn entries(goal: &Goal) -> Vec<read::Entry> {
    read::bytes(goal.to_json().as_bytes(), Some(&"goal.json".into())).entries
}

fn instances(goal: &southd_protocol::goal::Goal) -> Vec<String> {
    goal.instances_of(&SHOP.parse().unwrap())
        .map(|(nic, node)| format!("{} {node}", nic.id.as_str()))
        .collect()
}

#[test]
fn a_bad_value_is_refused_by_name_and_the_instances_stay() {
    let child = |list: &'static str, id: &'static str, properties: Value| -> Box<dyn Fn(&mut Goal)> {
        Box::new(move |goal| _ = goal.shop_child(list, id, properties.clone()))
    };
    let set = |name: &'static str, value: Value| -> Box<dyn Fn(&mut Goal)> {
        Box::new(move |goal| _ = goal.set(SHOP, name, value.clone()))
    };
    let listener = |more: Value| -> Box<dyn Fn(&mut Goal)> {
        Box::new(move |goal| _ = goal.shop_site("b", more.clone(), json!({})))
    };
    let settings = |more: Value| child("backendHttpSettingsCollection", "b", more);
    let paths = |path: &str| {
        let rule = json!({"paths": [path], "backendAddressPool": "web", "backendHttpSettings": "web"});
        child("urlPathMaps", "b", json!({"pathRules": [{"resourceId": "a", "properties": rule}]}))
    };
    for (edit, expected) in [
        (listener(json!({})), "give them different hostNames"),
        (listener(json!({"hostName": "a.test\n  bind :22"})), "hostName"),
        (listener(json!({"frontendPort": "81"})), "not a valid part"),
        (listener(json!({"frontendPort": "443", "protocol": "Https"})), "sslCertificate is missing"),
        (
            settings(json!({"protocol": "Http", "port": 80, "affinityCookieName": "a b"})),
            "affinityCookieName",
        ),
        (settings(json!({"protocol": "Https", "port": 443})), "is needed to verify"),
        (settings(json!({"protocol": "Tcp", "port": 80})), "must be Http or Https"),
        (
            Box::new(|goal: &mut Goal| {
                goal.shop_child("redirectConfigurations", "up", json!({"targetListener": "all"}));
                goal.shop_site("all", json!({}), json!({"redirectConfiguration": "up"}));
            }),
            "is redirected to itself",
        ),
        (paths("img/*"), "must begin with a slash"),
        (child("sslCertificates", "b", json!({"data": "hush"})), "has no certificate"),
        (child("sslCertificates", "b", json!({})), "data is missing"),
        (
            child("backendAddressPools", "b", json!({"backendAddresses": [{"ipAddress": "127.0.0.1"}]})),
            "ipAddress",
        ),
        (set("webApplicationFirewallConfiguration", json!({"enabled": true})), "is not supported"),
        (
            set(
                "customErrorConfigurations",
                json!([{"statusCode": "HttpStatus503", "page": "x".repeat(9000)}]),
            ),
            "limit of 8192",
        ),
        (set("gatewayPools", json!([])), "gatewayPools"),
    ] {
        let (mut goal, mut validated) = (goal(), ValidatedGoal::default());
        assert!(validated.update(entries(&goal)).derived.iter().all(|it| !it.resource.path().contains('@')));
        assert_eq!(validated.problems().iter().filter(|it| it.is_error()).count(), 0);
        edit(&mut goal);
        assert!(validated.update(entries(&goal)).changed.is_empty(), "{expected}");
        let said =
            Vec::from_iter(validated.problems().iter().filter(|it| it.is_error()).map(ToString::to_string))
                .join("\n");
        assert!(said.contains(expected) && !said.contains("hush"), "{expected}: {said}");
        assert_eq!(instances(validated.goal()), ["shop@g1 /gateways/g1", "shop@g2 /gateways/g2"]);
    }
}

#[test]
fn a_name_that_is_taken_and_a_back_end_of_another_network_are_errors() {
    let mut goal = goal();
    goal.network("blue", 6000, &["10.1.1.0/24"])
        .nic("blue", "h1", "blue", &["10.1.1.9"])
        .join_shop("blue", "web");
    let mut validated = ValidatedGoal::default();
    validated.replace(entries(&goal));
    assert!(
        validated.problems().iter().any(|it| it.to_string().contains("is not in this network or a peer"))
    );
    let owner: ResourceRef = SHOP.parse().unwrap();
    let pool =
        &validated.goal().get::<southd_protocol::resources::ApplicationGateway>(&owner).unwrap().pools[0];
    assert_eq!(
        Vec::from_iter(validated.goal().application_members(&owner, pool).keys().map(ToString::to_string)),
        ["10.1.1.4", "fd00:1::4"]
    );

    let mut validated = ValidatedGoal::default();
    validated.replace(entries(goal.nic("shop@g1", "h1", "red", &["10.1.1.99"])));
    assert!(
        validated.refusal(&owner).unwrap()[0]
            .to_string()
            .contains("/networkInterfaces/shop@g1, which is taken")
    );
}

#[test]
fn under_a_controller_an_instance_moves_only_when_its_gateway_goes() {
    let (mut written, mut held) = (goal(), southd_protocol::goal::Goal::default());
    let mut change = |written: &Goal, gone: &[&str]| {
        let mut put = read::bytes(written.to_json().as_bytes(), None).into_documents().unwrap();
        let mut delete = Vec::from_iter(gone.iter().map(|it| it.parse().unwrap()));
        held.add_instances(&mut put, &mut delete).unwrap();
        allocate_without(&mut put, &held, &delete);
        assert!(held.apply(put, &delete).refused.is_empty());
        instances(&held)
    };
    let first = change(&written, &[]);
    (3..20).for_each(|number| _ = written.gateway(&format!("g{number}"), 30 + number));
    assert_eq!(change(&written, &[]), first);
    written.0.remove("/gateways/g1");
    written.put("/gateways/g2", json!({"pool": link("/gatewayPools/pool"), "server": link("/servers/h1")}));
    let last = change(&written, &["/gateways/g1"]);
    assert!(
        last.len() == 2 && last.contains(&"shop@g2 /servers/h1".into()) && !last.contains(&first[0]),
        "{last:?}"
    );
}
