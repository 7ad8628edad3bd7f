//! Tests that a goal means the same in each of the forms in which it may be written.

use serde_json::{Value, json};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::{Kind, channel, read, secrets};

const FABRIC: &str = include_str!("../../examples/fabric.json");
const DEMO: &str = include_str!("../../examples/demo.json");

/// Every typed value and problem of a goal, allocated ones too, whatever the case of its identifiers.
fn meaning(bytes: &[u8]) -> String {
    let reading = read::bytes(bytes, None);
    let mut validated = ValidatedGoal::default();
    validated.replace(reading.entries);
    let resources: Vec<_> =
        validated.goal().documents().map(|document| (&document.reference, &document.resource)).collect();
    format!("{resources:#?} {:#?} {:#?}", reading.problems, validated.problems()).to_lowercase()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// Applies `edit` to every value, children first.
fn rewritten(text: &str, edit: fn(&mut Value)) -> Vec<u8> {
    fn walk(value: &mut Value, edit: fn(&mut Value)) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| walk(item, edit)),
            Value::Object(members) => members.values_mut().for_each(|member| walk(member, edit)),
            _ => {}
        }
        edit(value);
    }
    let mut value = serde_json::from_str(text).unwrap();
    walk(&mut value, edit);
    value.to_string().into_bytes()
}

#[test]
fn ordinary_resavings_give_the_same_goal() {
    for text in [FABRIC, DEMO] {
        let (expected, marked) = (meaning(text.as_bytes()), format!("\u{feff}{text}"));
        assert!(expected.contains("5432") && !expected.contains("error"), "{expected}");
        let resavings = [
            ("UTF-8 with a mark", marked.clone().into_bytes()),
            ("UTF-16LE with a mark", utf16(&marked, u16::to_le_bytes)),
            ("UTF-16BE with a mark", utf16(&marked, u16::to_be_bytes)),
            ("UTF-16LE", utf16(text, u16::to_le_bytes)),
            ("UTF-16BE", utf16(text, u16::to_be_bytes)),
            ("CRLF", text.replace('\n', "\r\n").into_bytes()),
            ("CR", text.replace('\n', "\r").into_bytes()),
            ("lower case", text.to_lowercase().into_bytes()),
            ("upper case", text.to_uppercase().replace("TRUE", "true").into_bytes()),
            ("a list response", format!("\n{{\"Value\": {text}, \"nextLink\": \"\"}}").into_bytes()),
            (
                "dashed MACs",
                text.replace("\"02000000", "\"02-00-00-00-")
                    .replace("-010", "-01-0")
                    .replace("-020", "-02-0")
                    .into_bytes(),
            ),
            (
                "the examples' spellings",
                text.replace("\"Allow\"", "\"Permit\"")
                    .replace("Range\": \"*\"", "Range\": \"0-65535\"")
                    .into_bytes(),
            ),
            (
                "numbers and booleans as text",
                rewritten(text, |value| {
                    if value.is_number() || value.is_boolean() {
                        *value = value.to_string().into()
                    }
                }),
            ),
            (
                "reversed lists",
                rewritten(text, |value| {
                    if value[0]["resourceRef"].is_string() {
                        value.as_array_mut().unwrap().reverse()
                    }
                }),
            ),
            (
                "a list of one as its item",
                rewritten(text, |value| {
                    if value[1].is_null() && !value[0].is_null() {
                        *value = value[0].take()
                    }
                }),
            ),
            (
                "nulls",
                rewritten(text, |value| {
                    if value["addressPrefix"].is_string() {
                        value["routeTable"] = Value::Null
                    }
                }),
            ),
        ];
        for (name, bytes) in resavings {
            assert!(bytes != text.as_bytes() && meaning(&bytes) == expected, "{name}");
        }
    }
}

#[test]
fn empty_responses_hold_no_resource() {
    for text in ["", " \r\n", "\u{feff}", "[]", r#"{"nextLink": ""}"#, r#"{"value": [], "nextLink": ""}"#] {
        let reading = read::bytes(text.as_bytes(), None);
        assert!(reading.entries.is_empty() && reading.problems.is_empty(), "{text:?}");
    }
}

#[test]
fn unknown_properties_and_spellings_are_kept_and_old_reports_are_not() {
    let given = json!({"ResourceRef": "/SERVERS/Rack-1", "Extra": 1, "etag": "x",
        "Properties": {"Custom": {"A": [true]}, "configurationState": {"status": "Success"}}});
    let kept = read::named(given, None).unwrap().into_result().unwrap().to_value();
    let expected = json!({"resourceRef": "/servers/Rack-1", "resourceId": "Rack-1", "Extra": 1, "properties": {"Custom": {"A": [true]}}});
    assert_eq!(kept, expected);
}

#[test]
fn rules_outside_properties_are_an_error_and_not_an_open_acl() {
    for properties in [Value::Null, json!({})] {
        let acl = json!({"resourceRef": "/accessControlLists/a", "aclRules": [], "properties": properties});
        assert!(read::named(acl, None).unwrap().into_result().is_err());
    }
}

#[test]
fn no_value_in_any_place_makes_the_reader_panic() {
    fn places(value: &Value, path: String, all: &mut Vec<String>) {
        let members = value.as_object().into_iter().flatten().map(|(key, member)| (key.clone(), member));
        let items =
            value.as_array().into_iter().flatten().enumerate().map(|(index, item)| (index.to_string(), item));
        members.chain(items).for_each(|(step, inner)| places(inner, format!("{path}/{step}"), all));
        all.push(path);
    }
    let (goal, mut all, mut refused) = (serde_json::from_str::<Value>(DEMO).unwrap(), Vec::new(), 0);
    places(&goal, String::new(), &mut all);
    for place in &all {
        for odd in [json!(null), json!(-1e300), json!("é\n/"), json!([[], null]), json!({}), json!("::/0")] {
            let mut changed = goal.clone();
            *changed.pointer_mut(place).unwrap() = odd;
            refused += usize::from(meaning(changed.to_string().as_bytes()).contains("error("));
        }
    }
    assert!(refused > 4 * all.len());
}

#[test]
fn a_secret_is_hidden_and_survives_being_read_and_put_back() {
    let stored = json!({"properties": {"networkConnections": [{"resourceId": "a", "properties": {"SharedSecret": "s"}}]}});
    let mut shown = stored.clone();
    secrets::redact(Kind::VirtualGateways, &mut shown);
    assert_eq!(shown["properties"]["networkConnections"][0]["properties"], json!({}));
    secrets::carry_over(Kind::VirtualGateways, &stored, &mut shown);
    assert_eq!(shown, stored);
}

#[test]
fn the_published_schema_and_examples_are_those_of_the_messages() {
    let published: Value = serde_json::from_str(include_str!("../../docs/channel.schema.json")).unwrap();
    assert_eq!(published, channel::schema(), "run `make schema`");
    let page = include_str!("../../docs/reference/channel.md");
    let lines = |arrow| page.lines().filter_map(move |line| line.strip_prefix(arrow));
    assert!(lines("< ").count() > 4 && lines("> ").count() > 3);
    assert!(
        lines("< ")
            .all(|line| serde_json::from_str::<channel::Down>(line).unwrap() != channel::Down::Unknown)
    );
    assert!(
        lines("> ").all(|line| serde_json::from_str::<channel::Up>(line).unwrap() != channel::Up::Unknown)
    );
}

#[test]
fn an_acl_in_the_wrong_place_is_an_error_and_not_an_open_nic() {
    let nic = json!({"resourceRef": "/networkInterfaces/a", "properties": {"accessControlList": {"resourceRef": "/accessControlLists/a"}}});
    let problems = read::named(nic, None).unwrap().into_result().unwrap_err();
    assert!(problems[0].to_string().contains("put it in each of the ipConfigurations"));
}

#[test]
fn a_tag_is_text_whatever_its_key() {
    const KEY: &str = "$serde_json::private::RawValue";
    let (first, last) =
        (format!(r#""{KEY}": "text", "owner": "db""#), format!(r#""owner": "db", "{KEY}": "text""#));
    for tags in [first, last] {
        let text =
            format!(r#"{{"resourceRef": "/networkInterfaces/odd", "properties": {{}}, "tags": {{{tags}}}}}"#);
        let mut validated = ValidatedGoal::default();
        // The allocator gives it a MAC, and so reads its JSON again.
        validated.replace(read::bytes(text.as_bytes(), None).entries);
        let document = validated.goal().documents().next().unwrap();
        assert_eq!(document.to_value()["tags"], json!({KEY: "text", "owner": "db"}));

        for line in [channel::Down::put_line(document), channel::Down::redacted_put_line(document)] {
            assert_eq!(
                serde_json::from_str::<channel::Down>(&line).unwrap(),
                channel::Down::Put { resource: document.to_value() }
            );
            // An older release parses it so, and writes and parses it again.
            let older: Value = serde_json::from_str(&line).unwrap();
            assert_eq!(older.to_string().parse::<Value>().unwrap()["resource"]["tags"][KEY], "text");
        }
    }
}

#[test]
fn what_is_taken_at_the_limit_of_nesting_is_taken_again() {
    let mut taken = 0;
    for levels in 56..64 {
        let deep = format!("{}{}", "[".repeat(levels), "]".repeat(levels));
        let route = format!(
            r#"{{"resourceId": "a", "tags": {deep}, "properties": {{"addressPrefix": "::/0", "nextHopType": "None"}}}}"#
        );
        let text = format!(r#"{{"resourceRef": "/routeTables/a", "properties": {{"routes": {route}}}}}"#);
        for document in read::bytes(text.as_bytes(), None).into_documents().unwrap_or_default() {
            assert!(document.edited(|_| ()).into_result().is_ok(), "{levels}");
            taken += 1;
        }
    }
    assert_eq!(taken, 5);
}
