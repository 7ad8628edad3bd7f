//! Tests that the REST API answers bodies that nobody would write on purpose.

use std::collections::BTreeSet;
use std::fs;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

use super::{ApiLab, everything, with};

on_both_stores!(a_tag_with_the_json_parsers_reserved_key_stays_text);

fn a_tag_with_the_json_parsers_reserved_key_stays_text(ApiLab { lab, controllers, api, .. }: &ApiLab) {
    const ACL: &str = "/networking/v1/accessControlLists/odd";
    const TAG: &str = r#""$serde_json::private::RawValue":"text""#;
    let (first, last, answer) = (&controllers[0], controllers.last().unwrap(), lab.path("answer.json"));
    // The lab's own parser gives that key a meaning, so the answer is read as text.
    let call = |controller: &Controller, path: &str, arguments: &[&str]| {
        let arguments = [arguments, &["--output", answer.to_str().unwrap()]].concat();
        (controller.curl("operator", path, &arguments).0, fs::read_to_string(&answer).unwrap().contains(TAG))
    };
    let acl = format!(
        r#"{{"resourceRef":"/accessControlLists/odd","tags":{{"owner":"db",{TAG}}},"properties":{{}}}}"#
    );
    for controller in [first, last] {
        let put = ["-X", "PUT", "-H", "x-ms-client-request-id: 1", "--data-binary", &acl];
        assert_eq!(call(controller, ACL, &put), (201, true));
    }
    let patch = with(json!({"inboundDefaultAction": "Deny"})).to_string();
    assert_eq!(call(last, ACL, &["-X", "PATCH", "--data-binary", &patch]), (200, true));
    api.put("/networkControllerBackup/a", &with(json!({"backupPath": "a"}))).expect(201);
    api.delete(ACL).expect(200);
    api.put("/networkControllerRestore/a", &with(json!({"restorePath": "a"}))).expect(201);
    last.stop(Signal::SIGKILL);
    last.start(&[]);
    assert_eq!(call(last, ACL, &[]), (200, true));
}

on_both_stores!(an_unknown_property_is_named_in_a_warning_header);

fn an_unknown_property_is_named_in_a_warning_header(ApiLab { api, .. }: &ApiLab) {
    let warning = |properties| {
        let answer = api.put("/accessControlLists/web", &with(properties));
        assert!(answer.status < 300, "{}", answer.body);
        answer.headers.get("warning").cloned()
    };
    let slip = warning(json!({"inboundDefaultActoin": "Deny"})).unwrap();
    assert!(slip.starts_with("299 - \"") && slip.contains("inboundDefaultActoin"), "{slip}");
    let odd = warning(json!({"a\"\r\nSet-Cookie: é": 1})).unwrap();
    assert!(odd.contains("Set-Cookie: ?") && odd.ends_with('"'), "{odd}");
    assert_eq!(warning(json!({"inboundDefaultAction": "Deny"})), None);

    let server = json!({"resourceRef": "/servers/a", "properties": {"conections": []}});
    let slip = api.send("POST", "/southd/v2/apply?dryRun=true", &[], &server).headers["warning"].clone();
    assert!(slip.contains("/servers/a") && slip.contains("conections"), "{slip}");
}

/// The JSON pointer of each object and array in `value`, but for those in a later item of an array.
fn containers(pointer: &str, value: &Value, found: &mut Vec<String>) {
    match value {
        Value::Array(items) => {
            items.iter().take(1).for_each(|item| containers(&format!("{pointer}/0"), item, found))
        }
        Value::Object(members) => {
            members.iter().for_each(|(key, it)| containers(&format!("{pointer}/{key}"), it, found))
        }
        _ => return,
    }
    found.push(pointer.into());
}

#[test]
fn text_in_the_place_of_any_object_or_list_is_taken_or_refused() {
    let api_lab @ ApiLab { api, controllers, .. } = &ApiLab::new(false);
    api_lab.fill();
    // What it tells of its uplink is written into each version of its server.
    let mut host = controllers[0].fake_agent("/servers/h1", "/servers/h1");
    host.say(&json!({"type": "facts", "addresses": ["192.0.2.11/24"]})).unwrap();
    let (mut statuses, mut kinds) = (BTreeSet::new(), BTreeSet::new());
    let goal = everything().0;
    let is_rich = |reference: &str| reference.ends_with("/web") || reference.ends_with("/vips");
    for (reference, resource) in
        goal.iter().filter(|(it, _)| kinds.insert(it.split('/').nth(1)) || is_rich(it))
    {
        let mut pointers = Vec::new();
        containers("/properties", &resource["properties"], &mut pointers);
        for pointer in pointers {
            let mut odd = resource.clone();
            *odd.pointer_mut(&pointer).unwrap() = json!("text");
            let answer = api.try_send("PUT", reference, &[], &odd.to_string());
            statuses.insert(answer.unwrap_or_else(|error| panic!("{reference} {pointer}: {error}")).status);
        }
        api.put(reference, resource).expect(200);
    }
    assert_eq!(Vec::from_iter(statuses), [200, 400]);
}
