//! Tests that resources are stored and shown with the types and spellings of the specification's schemas.

use serde_json::{Value, json};
use southd_protocol::tree::Address;
use southd_protocol::{Document, edit, read, schema};

const EXAMPLES: [&str; 3] = [
    include_str!("../../examples/fabric.json"),
    include_str!("../../examples/demo.json"),
    include_str!("../../examples/gateway.json"),
];

fn stored(resource: &Value) -> std::sync::Arc<Document> {
    read::named(resource.clone(), None).unwrap().into_result().unwrap()
}

fn shown(document: &Document) -> Value {
    let mut json = document.to_value();
    Address::from(document.reference.clone()).walk(&mut json, &mut schema::add_empty_lists);
    json
}

/// Each number, boolean and text in `value`, by its JSON pointer.
fn scalars(value: &Value, path: String) -> Vec<(String, Value)> {
    match value {
        Value::Array(items) => {
            (0..).zip(items).flat_map(|(at, it)| scalars(it, format!("{path}/{at}"))).collect()
        }
        Value::Object(members) => {
            members.iter().flat_map(|(key, it)| scalars(it, format!("{path}/{key}"))).collect()
        }
        _ => vec![(path, value.clone())],
    }
}

#[test]
fn values_get_their_types_and_spellings_and_lists_are_never_absent() {
    let rule = json!({"resourceId": 1, "etag": "x", "tags": null, "properties": {
        "Priority": "200", "type": "inbound", "action": "permit", "protocol": "*", "logging": false, "description": null,
        "sourceAddressPrefix": "*", "sourcePortRange": "*", "destinationAddressPrefix": "*", "destinationPortRange": 22}});
    let peer =
        json!({"routerIPAddress": "192.0.2.1", "peerASN": "1.10", "password": " 7 ", "passive": "Enabled"});
    for (reference, written, expected) in [
        ("/routeTables/a", json!({"routes": ""}), json!({"routes": []})),
        (
            "/accessControlLists/a",
            json!({"inboundDefaultAction": "allow", "aclRules": [null, rule]}),
            json!({"inboundDefaultAction": "Permit", "aclRules": [{
                "resourceId": "1", "resourceRef": "/accessControlLists/a/aclRules/1", "properties": {
                "priority": 200, "type": "Inbound", "action": "Allow", "protocol": "All", "logging": "Disabled",
                "sourceAddressPrefix": "*", "sourcePortRange": "*", "destinationAddressPrefix": "*", "destinationPortRange": "22"}}]}),
        ),
        (
            "/networkInterfaces/a",
            json!({"server": {"ResourceRef": "SERVERS/H1/"}, "dnsSettings": {}, "colour": "1"}),
            json!({"server": {"resourceRef": "/servers/H1"}, "dnsSettings": {"dnsServers": []}, "colour": "1", "ipConfigurations": []}),
        ),
        (
            "/loadBalancerMuxes/a",
            json!({"connections": {"ManagementAddresses": "m1"}, "routerConfiguration": {"localASN": "65001", "peerRouterConfigurations": peer}}),
            json!({"connections": [{"managementAddresses": ["m1"]}], "routerConfiguration": {"localASN": 65001, "peerRouterConfigurations": [
                {"routerIPAddress": "192.0.2.1", "peerASN": 65546, "password": " 7 ", "passive": true}]}}),
        ),
    ] {
        let document = stored(&json!({"resourceRef": reference, "properties": written}));
        assert_eq!(shown(&document)["properties"], expected);
    }
}

#[test]
fn numbers_and_booleans_as_text_and_what_a_get_shows_are_stored_alike() {
    let mut changed = 0;
    for resource in EXAMPLES.iter().flat_map(|text| serde_json::from_str::<Vec<Value>>(text).unwrap()) {
        let (document, mut as_text) = (stored(&resource), resource.clone());
        for (path, value) in scalars(&resource, String::new()).into_iter().filter(|(_, it)| !it.is_string()) {
            *as_text.pointer_mut(&path).unwrap() = value.to_string().into();
            changed += 1;
        }
        for other in [as_text, shown(&document)] {
            assert_eq!(edit::differences(&document, &stored(&other), 9), []);
        }
    }
    assert!(changed > 20);
}

#[test]
fn a_real_controllers_values_keep_their_types_and_spellings() {
    let Some(dump) = southd_lab::samples("lab-dump") else { return };
    let (mut compared, mut differing) = (0, std::collections::BTreeSet::new());
    for file in read::list_files(&dump).unwrap() {
        let bytes = std::fs::read(&file).unwrap();
        let written = read::json(&bytes).unwrap_or_default();
        let written = written.get("value").unwrap_or(&written);
        let written = written.as_array().cloned().unwrap_or_else(|| vec![written.clone()]);
        for (document, written) in read::bytes(&bytes, None).into_documents().unwrap().iter().zip(written) {
            for (path, value) in scalars(&shown(document), String::new()) {
                let Some(before) = written.pointer(&path).filter(|_| !path.ends_with("resourceRef")) else {
                    continue;
                };
                differing.extend((*before != value).then(|| format!("{before} {value}")));
                compared += 1;
            }
        }
    }
    assert_eq!(Vec::from_iter(differing), [""; 0]);
    assert!(compared > 300, "{compared}");
}

#[test]
fn a_list_of_null_is_still_taken_after_it_was_stored() {
    let balancer =
        json!({"resourceRef": "/loadBalancers/a", "properties": {"frontendIPConfigurations": [null]}});
    assert!(stored(&balancer).edited(|_| ()).into_result().is_ok());
}
