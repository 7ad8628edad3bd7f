//! Reading rules with lists and tags, and the warnings of `southd check` about them.

use serde_json::{Value, json};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::read::{self, Entry};
use southd_protocol::resources::acl::Addresses;
use southd_protocol::resources::{Acl, Typed};

/// An ACL whose rules are named by their indexes. Unless its properties say otherwise, each denies all inbound.
fn acl(rules: &[Value]) -> Value {
    let rule = |(index, own): (usize, &Value)| {
        let mut all =
            json!({"priority": 100 + index, "type": "Inbound", "action": "Deny", "protocol": "All"});
        all.as_object_mut().unwrap().extend(own.as_object().unwrap().clone());
        json!({"resourceId": index.to_string(), "properties": all})
    };
    json!({"resourceRef": "/accessControlLists/a", "properties": {"aclRules": Value::from_iter(rules.iter().enumerate().map(rule))}})
}

#[test]
fn a_bad_value_is_refused_by_name_and_fails_closed_if_it_was_stored() {
    let ports = json!([80]);
    for (rule, name) in [
        (json!({"sourceAddressPrefixes": ["10.0.0.0/33"]}), "sourceAddressPrefixes"),
        (json!({"destinationPortRanges": ["22-"]}), "destinationPortRanges"),
        (json!({"sourcePortRanges": vec![1; 4097]}), "sourcePortRanges"),
        (json!({"sourceAddressPrefixes": [null]}), "sourceAddressPrefixes"),
        (json!({"sourcePortRangess": [1], "destinationPortRanges": ports}), "sourcePortRanges"),
        (json!({"protocol": "ICMP", "icmpType": 256}), "icmpType"),
        (json!({"protocol": "TCP", "icmpType": 8}), "icmpType"),
        (json!({"protocol": "ICMP", "icmpCode": 1, "sourcePortRanges": ports}), "icmpCode"),
    ] {
        let problems =
            read::named(acl(std::slice::from_ref(&rule)), None).unwrap().into_result().unwrap_err();
        assert!(problems.iter().any(|it| it.is_error() && it.property.ends_with(name)), "{problems:?}");

        let mut allowing = rule.clone();
        allowing["action"] = "Allow".into();
        let stored = read::stored(acl(&[allowing, rule])).unwrap().into_result().unwrap();
        let [denying] = &Acl::of(&stored.resource).unwrap().rules[..] else { panic!("{stored:?}") };
        assert!(denying.is_plain() && denying.id.as_str() == "1" && denying.source == Addresses::Any);
    }
    let tagged = |tag: Value| json!({"sourceSecurityTags": [{"resourceRef": tag}]});
    for rule in [json!({"protocol": 256}), tagged("/servers/a".into()), tagged(Value::Null)] {
        assert!(matches!(read::stored(acl(&[rule])).unwrap(), Entry::Invalid(_)));
    }
}

#[test]
fn check_warns_of_rules_that_never_match_or_match_other_than_they_seem_to() {
    let network = json!([
        {"resourceRef": "/logicalNetworks/l", "properties": {"subnets": [{"resourceId": "s", "properties": {"addressPrefix": "fd00::/64"}}]}},
        {"resourceRef": "/networkInterfaces/n", "properties": {"ipConfigurations": [{"resourceId": "i", "properties": {
            "privateIPAddress": "fd00::4", "subnet": {"resourceRef": "/logicalNetworks/l/subnets/s"},
            "accessControlList": {"resourceRef": "/accessControlLists/a"}}}]}}]);
    let warnings = |rules: &[Value]| {
        let (mut goal, mut all) = (ValidatedGoal::default(), network.clone());
        all.as_array_mut().unwrap().push(acl(rules));
        goal.replace(read::bytes(all.to_string().as_bytes(), None).entries);
        assert_eq!(goal.refused().count(), 0);
        Vec::from_iter(goal.goal().acl_warnings().iter().map(|it| it.cause()))
    };
    let from = |prefix: &str| json!({"sourceAddressPrefixes": [prefix]});
    let wide = json!({"action": "Allow", "sourceAddressPrefixes": ["10.0.0.0/8"], "destinationPortRanges": ["1-100"]});
    let narrow = |protocol| json!({"protocol": protocol, "sourceAddressPrefixes": ["10.1.0.0/16"], "destinationPortRanges": [22]});
    for (rules, expected) in [
        (
            vec![wide.clone(), narrow("TCP")],
            r#"aclRules["1"] can never match, as "0" at priority 100 allows"#,
        ),
        (
            vec![json!({"protocol": "ICMPv6", "sourceAddressPrefixes": ["10.0.0.0/8"]})],
            "no address family in common",
        ),
        (vec![json!({"sourceAddressPrefix": "*", "sourceAddressPrefixes": ["10.0.0.0/8"]})], "has * beside"),
        (vec![from("0.0.0.0/0")], "denies only IPv4"),
    ] {
        let said = warnings(&rules);
        assert!(said.len() == 1 && said[0].contains(expected), "{said:?}");
    }
    for rules in [[narrow("TCP"), wide.clone()], [wide, narrow("SCTP")], [from("0.0.0.0/0"), from("::/0")]] {
        assert_eq!(warnings(&rules), [""; 0]);
    }
}
