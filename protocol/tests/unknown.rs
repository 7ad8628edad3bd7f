//! Tests that every unknown or unenforced property gets a warning or an error.

use serde_json::{Value, json};
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::{Problem, limits, read};

const FABRIC: &str = include_str!("../../examples/fabric.json");

fn problems(bytes: impl AsRef<[u8]>) -> Vec<Problem> {
    let reading = read::bytes(bytes.as_ref(), Some(&"goal.json".into()));
    reading.problems.iter().chain(reading.entries.iter().flat_map(|it| it.problems())).cloned().collect()
}

fn unknown(resource: Value) -> Vec<String> {
    problems(resource.to_string()).iter().filter(|it| it.is_unknown()).map(Problem::cause).collect()
}

/// The JSON pointers of all objects in `value`.
fn objects(value: &Value, path: &str) -> Vec<String> {
    let members = value.as_object().into_iter().flatten().map(|(key, member)| (key.clone(), member));
    let items = value.as_array().into_iter().flatten().enumerate().map(|(at, item)| (at.to_string(), item));
    let inner = members.chain(items).flat_map(|(step, inner)| objects(inner, &format!("{path}/{step}")));
    inner.chain(value.is_object().then(|| path.to_owned())).collect()
}

#[test]
fn an_unknown_property_is_named_in_any_object() {
    let mut tried = 0;
    for resource in serde_json::from_str::<Vec<Value>>(FABRIC).unwrap() {
        assert_eq!(unknown(resource.clone()), [""; 0]);
        // The parts of an informational property are not looked at.
        for place in objects(&resource, "").into_iter().filter(|place| !place.ends_with("/virtualServer")) {
            let mut changed = resource.clone();
            changed.pointer_mut(&place).unwrap()["colour"] = json!("red");
            let said = unknown(changed);
            assert!(
                said.len() == 1 && said[0].ends_with("colour is unknown and has no effect"),
                "{} {place}: {said:?}",
                resource["resourceRef"]
            );
            tried += 1;
        }
    }
    assert!(tried > 100);
}

#[test]
fn a_near_miss_gets_a_hint_and_null_or_a_copy_of_a_resource_gets_no_warning() {
    let server = json!({"resourceRef": "/servers/h1", "resourceId": "h1", "properties": {"os": "Linux"}});
    let properties = json!({"isPrimari": true, "colour": null, "server": server});
    assert_eq!(
        unknown(json!({"resourceRef": "/networkInterfaces/a", "properties": properties})),
        ["isPrimari is unknown and has no effect; did you mean isPrimary?"]
    );
}

#[test]
fn a_known_property_after_an_error_is_not_called_unknown() {
    let route = json!({"resourceId": "a", "properties": {"protocol": "?", "sourceAddressPrefix": "*"}});
    let frontend = json!({"resourceId": "a", "properties": {"subnet": 1, "privateIPAddress": "10.0.0.4"}});
    for (reference, properties) in [
        ("/accessControlLists/a", json!({"aclRules": route})),
        ("/loadBalancers/a", json!({"frontendIPConfigurations": frontend})),
    ] {
        assert_eq!(unknown(json!({"resourceRef": reference, "properties": properties})), [""; 0]);
    }
}

#[test]
fn strict_refuses_unknown_properties_and_types_and_no_other_warning() {
    let goal = json!([
        {"resourceRef": "/widgets/a"},
        {"resourceRef": "/servers/a", "properties": {"certificate": "?", "colour": 1}},
    ]);
    let refused = problems(goal.to_string()).into_iter().map(|it| (it.is_error(), it.strict().is_error()));
    assert_eq!(Vec::from_iter(refused), [(false, true), (false, false), (false, true)]);
}

#[test]
fn other_warnings_do_not_crowd_out_an_unknown_property() {
    let rules = (0..=limits::PROBLEMS).map(|n| format!("r{n} {} Outbound Allow ICMPv4 * * 22", 100 + n));
    let mut goal = southd_lab::Goal::default();
    let rules =
        &mut goal.acl("a", "Deny", &Vec::from_iter(rules)).properties("/accessControlLists/a")["aclRules"];
    rules[limits::PROBLEMS]["properties"]["colour"] = json!("red");
    assert_eq!(unknown(goal.0["/accessControlLists/a"].clone()).len(), 1);
}

#[test]
fn what_real_controllers_wrote_has_no_unknown_property() {
    for folder in ["lab-dump", "rest-responses"].into_iter().filter_map(southd_lab::samples) {
        let reading = read::paths(&[folder]);
        let all = reading.problems.iter().chain(reading.entries.iter().flat_map(|it| it.problems()));
        let unknown: Vec<_> = all.filter(|it| it.is_unknown()).map(Problem::to_string).collect();
        assert!(unknown.is_empty() && reading.entries.len() > 20, "{unknown:#?}");
    }
}

#[test]
fn a_key_that_is_given_twice_is_named() {
    let acl = |first| {
        format!(
            r#"{{"resourceRef": "/accessControlLists/a", "properties": {{"inboundDefaultAction": "{first}", "inboundDefaultAction": "Permit"}}}}"#
        )
    };
    assert_eq!(problems(acl("Permit")), []);
    assert!(problems(acl("Deny"))[0].cause().starts_with("inboundDefaultAction is given twice"));
}

/// An older release stored these as unknown properties, so a store may hold them.
#[test]
fn stored_security_tags_in_any_form_leave_a_nic_valid_and_never_open() {
    let subnet = json!({"resourceRef": "/virtualNetworks/a/subnets/a"});
    for (properties, is_blocked) in [
        (json!({"securityTags": [], "SecurityTags": "db"}), true),
        (json!({"securitytags": {"resourceRef": "/servers/db"}}), true),
        (
            json!({"ipConfigurations": {"resourceId": "a", "properties": {"subnet": subnet, "securityTags": [1]}}}),
            true,
        ),
        (json!({"securityTags": [], "SecurityTags": null}), false),
    ] {
        let nic = read::stored(json!({"resourceRef": "/networkInterfaces/a", "properties": properties}));
        let document = nic.unwrap().into_result().unwrap();
        assert_eq!(
            Nic::of(&document.resource).unwrap().options().has_unusable_tags,
            is_blocked,
            "{properties}"
        );
        assert_eq!(document.warnings.is_empty(), !is_blocked);
    }
}

#[test]
fn an_emptied_file_or_one_of_null_gets_a_warning() {
    for bytes in [&b""[..], b" \r\n", b"null\n", b"{}", b"\xef\xbb\xbf", b"\xff\xfen\0u\0l\0l\0"] {
        let said = problems(bytes);
        assert!(said.len() == 1 && !said[0].is_error(), "{bytes:?}: {said:?}");
        assert!(said[0].to_string().starts_with("goal.json: is empty or null"));
    }
    for text in ["[]", r#"{"nextLink": ""}"#, r#"{"value": []}"#] {
        assert_eq!(problems(text), []);
    }
}

#[test]
fn a_resource_without_a_reference_is_told_its_own() {
    for (resource, expected) in [
        (json!({"properties": {"qosSettings": {}}}), r#""/virtualSwitchManager/configuration""#),
        (json!({"properties": {"zone": "a", "connections": []}}), r#""/iDnsServer/configuration""#),
        (json!({"ResourceId": "Config", "properties": {}}), r#""/loadBalancerManager/config""#),
        (
            json!({"resourceId": "web", "properties": {"aclRules": [], "subnets": []}}),
            r#""/accessControlLists/web""#,
        ),
        (json!({"properties": {}}), r#""/TYPE/ID""#),
    ] {
        let said = &problems(resource.to_string())[0];
        assert!(said.is_error() && said.message.ends_with(&format!("write it as {expected}")), "{said}");
    }
}

#[test]
fn an_empty_list_is_not_called_missing() {
    let tenant = json!({"resourceRef": "/virtualGateways/a", "properties": {"gatewaySubnets": []}});
    let said: Vec<_> = problems(tenant.to_string()).iter().map(Problem::cause).collect();
    assert!(said[0].starts_with("gatewayPools is missing"), "{said:?}");
    assert!(said[1].starts_with("gatewaySubnets is an empty list, and needs at least one entry"), "{said:?}");
}

#[test]
fn an_unknown_key_beside_a_list_is_named() {
    let said = problems(r#"{"value": [], "nextLink": "", "values": [{"resourceRef": "/servers/a"}]}"#);
    assert!(said.len() == 1 && said[0].is_unknown() && said[0].property == "values", "{said:?}");
}
