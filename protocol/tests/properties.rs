//! Checks `docs/reference/properties.md` against the reader, and the reader's errors for bad or unsupported properties.

use serde_json::{Value, json};
use southd_protocol::read::survey::{self, Effect};
use southd_protocol::{Kind, Severity, read};

#[test]
fn the_page_lists_what_the_reader_knows() {
    let (_, tables) =
        include_str!("../../docs/reference/properties.md").split_once("## By resource\n").unwrap();
    assert!(tables == survey::tables(), "run `make schema`");
}

/// Each path under `properties`, in lower case and without the wrappers of children.
fn paths(value: &Value, path: &str, found: &mut Vec<String>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| paths(item, path, found)),
        Value::Object(members) if members.contains_key("properties") => {
            paths(&members["properties"], path, found)
        }
        Value::Object(members) if !members.contains_key("resourceRef") => {
            for (key, member) in members {
                let path = format!("{path}.{}", key.to_lowercase());
                paths(member, &path, found);
                found.push(path[1..].into());
            }
        }
        _ => {}
    }
}

#[test]
fn it_has_every_property_of_a_real_controllers_dump() {
    let Some(dump) = southd_lab::samples("lab-dump") else { return };
    let mut unlisted = std::collections::BTreeSet::new();
    for document in read::paths(&[dump]).into_documents().unwrap() {
        let (kind, mut found) = (document.reference.kind, Vec::new());
        paths(&document.to_value(), "", &mut found);
        let listed = survey::properties(kind);
        // What is said of a property that is not enforced holds for its parts.
        let covers = |path: &str| {
            listed.iter().any(|(name, effect)| match path.strip_prefix(&name.to_lowercase()) {
                Some(rest) => rest.is_empty() || (rest.starts_with('.') && *effect != Effect::Enforced),
                None => false,
            })
        };
        unlisted.extend(
            found.into_iter().filter(|path| !covers(path)).map(|path| format!("{}: {path}", kind.name())),
        );
    }
    assert!(unlisted.is_empty(), "{unlisted:#?}");
}

fn problems(reference: &str, properties: Value) -> Vec<southd_protocol::Problem> {
    read::named(json!({"resourceRef": reference, "properties": properties}), None)
        .unwrap()
        .problems()
        .to_vec()
}

#[test]
fn no_unsupported_property_is_taken_in_silence() {
    let mut tried = 0;
    for kind in Kind::all() {
        for (path, _) in
            survey::properties(kind).into_iter().filter(|(_, effect)| *effect == Effect::Unsupported)
        {
            let (list, name) = path.rsplit_once('.').unwrap_or(("", &path));
            let value = if name.ends_with("Credential") {
                json!({"resourceRef": "/credentials/c"})
            } else {
                json!(true)
            };
            let in_child = |inner, list: &str| match list {
                "backendAddresses" => json!({list: inner}),
                _ => json!({list: {"resourceId": "a", "properties": inner}}),
            };
            let properties =
                list.rsplit('.').filter(|list| !list.is_empty()).fold(json!({name: value}), in_child);
            let said =
                problems(&format!("/{}/{}", kind.name(), kind.singleton_id().unwrap_or("a")), properties);
            let is_about_it =
                |it: &&southd_protocol::Problem| it.property.is_empty() || it.property.ends_with(name);
            assert!(
                said.iter().filter(is_about_it).any(|it| it.severity != Severity::Warning),
                "{path}: {said:?}"
            );
            tried += 1;
        }
    }
    assert!(tried > 1);
}

#[test]
fn each_mistake_has_the_specifications_code() {
    let child = |id: &str, properties: Value| json!({"resourceId": id, "properties": properties});
    let route =
        |kind, hop| json!({"addressPrefix": "10.0.0.0/8", "nextHopType": kind, "nextHopIpAddress": hop});
    let routes = |all: &[Value]| json!({"routes": (["a", "b"].iter().zip(all).map(|(id, it)| child(id, it.clone())).collect::<Value>())});
    let peering = |remote, uses, offers| json!({"remoteVirtualNetwork": {"resourceRef": format!("/virtualNetworks/{remote}")}, "useRemoteGateways": uses, "allowGatewayTransit": offers});
    let peerings = |one, other| json!({"virtualNetworkPeerings": [child("a", one), child("b", other)]});
    let provider = child("a", json!({"destination": "::/0", "nextHop": "10.9.0.1"}));
    let (table, network) = ("/routeTables/a", "/virtualNetworks/a");
    for (reference, properties, code) in [
        (table, routes(&[route("VirtualAppliance", "")]), "MissingNextHopIpAddress"),
        (table, routes(&[route("VirtualAppliance", "fd00::4")]), "InvalidNextHopIpAddress"),
        (table, routes(&[route("None", "10.0.0.4")]), "NextHopIpAddressNotAllowed"),
        (table, routes(&[route("None", ""), route("Internet", "")]), "RouteConflict"),
        (
            network,
            peerings(peering("a", false, false), peering("b", false, false)),
            "PeeringRemoteVnetIsSameAsParentVnet",
        ),
        (
            network,
            peerings(peering("b", false, false), peering("B", false, false)),
            "AnotherPeeringAlreadyReferencesRemoteVnet",
        ),
        (
            network,
            peerings(peering("b", true, false), peering("c", true, false)),
            "AnotherPeeringAlreadyUsesRemoteGateways",
        ),
        (
            network,
            peerings(peering("b", true, true), peering("c", false, false)),
            "UseRemoteAndAllowTransitCannotBeTrue",
        ),
        (
            network,
            json!({"unbilledAddressRanges": "10.0.0.0/8,10.0.0.9-10.0.0.1"}),
            "InvalidUnbilledAddressRange",
        ),
        (
            "/logicalNetworks/a",
            json!({"subnets": child("a", json!({"addressPrefix": "10.0.0.0/24", "routes": provider}))}),
            "InvalidNextHopIpAddress",
        ),
        ("/iDnsServer", json!({"zone": "a..b"}), "InvalidParameterValue"),
        ("/serviceInsertions/a", json!({"priority": 1}), "InvalidParameterValue"),
    ] {
        let said = problems(reference, properties);
        assert!(
            said.iter().any(|problem| problem.code().is_some_and(|found| found.to_string() == code)),
            "{code}: {said:?}"
        );
    }
}
