//! Tests of PUT, GET, list and DELETE for each type of resource, and of what a GET adds.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

use super::{ApiLab, everything, with};

on_both_stores!(
    each_type_is_put_read_listed_and_deleted,
    each_child_is_read_listed_deleted_and_put,
    a_dump_is_made_one_put_at_a_time_and_comes_back,
    a_get_shows_who_uses_a_resource_and_how_full_a_pool_is,
    lists_come_whole_or_in_pages,
    concurrent_writers_never_get_the_same_value,
);

/// Each type after those that it names.
const TYPES: [&str; 21] = [
    "virtualNetworkManager",
    "virtualSwitchManager",
    "auditingSettings",
    "iDnsServer",
    "credentials",
    "macPools",
    "logicalNetworks",
    "loadBalancerManager",
    "publicIPAddresses",
    "servers",
    "virtualServers",
    "accessControlLists",
    "routeTables",
    "virtualNetworks",
    "loadBalancers",
    "networkInterfaces",
    "serviceInsertions",
    "loadBalancerMuxes",
    "gatewayPools",
    "gateways",
    "virtualGateways",
];

fn of_type<'a>(goal: &'a Goal, kind: &str) -> impl Iterator<Item = (&'a String, &'a Value)> {
    let prefix = format!("/{kind}/").to_lowercase();
    goal.0.iter().filter(move |(reference, _)| reference.to_lowercase().starts_with(&prefix))
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Notes each value of `written` that `shown` lacks. References match in any letter case, and lists in any order.
fn missing(path: &str, written: &Value, shown: &Value, found: &mut BTreeSet<String>) {
    match written {
        Value::Null => {}
        Value::Object(members) => {
            for (key, member) in members {
                let mut others = shown.as_object().into_iter().flatten();
                let other = others.find(|(other, _)| other.eq_ignore_ascii_case(key));
                missing(key, member, other.map_or(&Value::Null, |(_, other)| other), found);
            }
        }
        Value::Array(list) => {
            for item in list {
                let gaps = items(shown).chain([&Value::Null]).map(|other| {
                    let mut gaps = BTreeSet::new();
                    missing(path, item, other, &mut gaps);
                    gaps
                });
                found.extend(gaps.min_by_key(BTreeSet::len).unwrap());
            }
        }
        Value::String(text) if path == "resourceRef" => {
            let is_same =
                shown.as_str().is_some_and(|it| it.to_lowercase().starts_with(&text.to_lowercase()));
            found.extend((!is_same).then(|| text.clone()));
        }
        // A number or a boolean is shown with the schema's type, whichever it was written with.
        _ if [(written, shown), (shown, written)].iter().any(|(text, other)| {
            text.as_str().is_some_and(|it| it.eq_ignore_ascii_case(&other.to_string()))
        }) => {}
        _ => found.extend((written != shown).then(|| format!("{path} {written}"))),
    }
}

fn each_type_is_put_read_listed_and_deleted(ApiLab { api, other, .. }: &ApiLab) {
    let mut goal = everything();
    // A mirror's collector is in the network that names the mirror, which takes two steps.
    goal.set_subnets("red", &[1], "serviceInsertion", Value::Null);
    for kind in TYPES {
        assert!(of_type(&goal, kind).count() > 0, "{kind}");
        for (reference, resource) in of_type(&goal, kind) {
            let created = api.put(reference, resource).expect(201);
            let shown = other.get(&format!("/NETWORKING/V4{}/", reference.to_uppercase()));
            assert_eq!(shown.headers["etag"], shown.body["etag"]);
            assert_eq!(shown.headers["content-type"], "application/json");
            assert_eq!(
                [&shown.body["etag"], &shown.body["instanceId"]],
                [&created["etag"], &created["instanceId"]]
            );
            assert_eq!(shown.body["properties"]["provisioningState"], "Succeeded");
            let mut gaps = BTreeSet::new();
            missing("", resource, &shown.body, &mut gaps);
            assert_eq!(
                Vec::from_iter(gaps),
                Vec::from_iter((kind == "credentials").then_some("value \"hunter2\""))
            );
        }
        let list = other.get(&format!("/networking/v2/{kind}")).expect(200);
        let listed = if list["value"].is_null() { vec![&list] } else { items(&list["value"]).collect() };
        let listed = listed.iter().map(|it| it["resourceRef"].as_str().unwrap());
        assert!(listed.eq(of_type(&goal, kind).map(|(reference, _)| reference)), "{list}");
    }
    for reference in goal.0.keys() {
        let shown = api.get(reference).expect(200);
        assert_eq!(other.put(reference, &shown).expect(200)["etag"], shown["etag"], "{reference} changed");
    }
    for (reference, _) in TYPES.iter().rev().flat_map(|kind| of_type(&goal, kind)) {
        assert_eq!(
            [api.delete(reference).code(), other.delete(reference).code()],
            ["200", "204"],
            "{reference}"
        );
        let has_defaults = reference.starts_with("/virtual") && reference.ends_with("Manager/configuration");
        assert_eq!(other.get(reference).code(), if has_defaults { "200" } else { "404 NotFound" });
    }
    assert_eq!(api.get("/southd/v1/status").body["resources"], json!([]));
}

/// The children at any depth, each before its parent.
fn children(resource: &Value) -> Vec<&Value> {
    let lists = resource["properties"].as_object().into_iter().flatten().flat_map(|(_, list)| items(list));
    lists.filter(|it| it["etag"].is_string()).flat_map(|it| [children(it), vec![it]].concat()).collect()
}

fn each_child_is_read_listed_deleted_and_put(api_lab @ ApiLab { api, other, .. }: &ApiLab) {
    api_lab.fill();
    let mut remade = BTreeSet::new();
    for top in everything().0.keys().map(|reference| api.get(reference).expect(200)) {
        for inside in children(&top) {
            let reference = inside["resourceRef"].as_str().unwrap();
            let (list, _) = reference.rsplit_once('/').unwrap();
            let shown = other.get(&reference.to_uppercase()).expect(200);
            assert_eq!(
                [&shown["resourceRef"], &shown["instanceId"]],
                [&inside["resourceRef"], &inside["instanceId"]]
            );
            assert!(items(&other.get(list).expect(200)["value"]).any(|it| it["resourceRef"] == reference));
            let mapping =
                other.get(&format!("/internalResourceInstances/{}", shown["instanceId"].as_str().unwrap()));
            assert_eq!(mapping.expect(200)["properties"]["resourceReference"], reference);
            assert_eq!(api.put(reference, &shown).expect(200)["etag"], shown["etag"], "{reference} changed");
            // Those in use, and the last of a list that needs one, are refused.
            if api.delete(reference).status == 200 {
                assert_eq!([other.get(reference).status, other.delete(reference).status], [404, 204]);
                assert_eq!(api.put(reference, &shown).expect(201)["instanceId"], shown["instanceId"]);
                remade.insert(list.split('/').skip(1).step_by(2).collect::<Vec<_>>().join("/"));
            }
        }
    }
    let expected = "accessControlLists/aclRules loadBalancers/backendAddressPools loadBalancers/frontendIPConfigurations \
        loadBalancers/inboundNatRules loadBalancers/loadBalancingRules loadBalancers/outboundNatRules loadBalancers/probes \
        logicalNetworks/subnets logicalNetworks/subnets/ipPools logicalNetworks/subnets/routes \
        networkInterfaces/ipConfigurations routeTables/routes servers/networkInterfaces serviceInsertions/rules \
        serviceInsertions/serviceInsertionRules virtualGateways/bgpRouters virtualGateways/bgpRouters/bgpPeers \
        virtualGateways/networkConnections virtualGateways/policyMaps virtualNetworks/subnets \
        virtualNetworks/virtualNetworkPeerings";
    assert_eq!(Vec::from_iter(remade).join(" "), expected);
    assert_eq!(
        api.put("/accessControlLists/absent/aclRules/a", &with(json!({}))).code(),
        "412 PreconditionFailed"
    );
    assert_eq!(api.get("/accessControlLists/absent/aclRules").code(), "404 NotFound");
    assert!(api.get("/accessControlLists/web/rules").body.to_string().contains("aclRules"));
}

/// What a controller reports, or allocates anew.
fn strip_reports(value: &mut Value) {
    let reports = [
        "availableCapacity",
        "configurationState",
        "connectionErrorReason",
        "connectionState",
        "connectionUpTime",
        "counters",
        "etag",
        "healthState",
        "provisioningState",
        "runningState",
        "state",
        "statistics",
        "usage",
    ];
    value
        .as_object_mut()
        .into_iter()
        .for_each(|members| members.retain(|key, _| !reports.contains(&key.as_str())));
    match value {
        Value::Object(members) => members.values_mut().for_each(strip_reports),
        Value::Array(items) => items.iter_mut().for_each(strip_reports),
        _ => {}
    }
}

fn a_dump_is_made_one_put_at_a_time_and_comes_back(ApiLab { api, other, .. }: &ApiLab) {
    let Some(dump) = samples("lab-dump") else { return };
    let mut goal = Goal::default();
    for path in std::fs::read_dir(dump).unwrap().map(|entry| entry.unwrap().path()) {
        let bytes = std::fs::read(path).unwrap();
        let Some(units) = bytes.strip_prefix(b"\xff\xfe") else { continue };
        let units: Vec<_> = units.as_chunks().0.iter().map(|unit| u16::from_le_bytes(*unit)).collect();
        let json: Value = serde_json::from_str(&String::from_utf16(&units).unwrap()).unwrap_or_default();
        let named = items(&json)
            .chain([&json])
            .filter_map(|it| Some((it["resourceRef"].as_str()?.into(), it.clone())));
        goal.0.extend(named);
    }
    assert_eq!(goal.0.len(), 36);
    for (reference, resource) in TYPES.iter().flat_map(|kind| of_type(&goal, kind)) {
        api.put(reference, resource).expect(201);
    }
    // The dump's back references are compared too.
    let gaps = goal.0.iter_mut().filter_map(|(reference, written)| {
        let mut gaps = BTreeSet::new();
        strip_reports(written);
        missing("", written, &other.get(reference).expect(200), &mut gaps);
        gaps.remove("instanceId \"00000000-0000-0000-0000-000000000000\"");
        (!gaps.is_empty()).then_some((reference, gaps))
    });
    let gaps = BTreeMap::from_iter(gaps);
    assert_eq!(json!(gaps), json!({"/credentials/NCHostUser": ["value \"removed_for_security_reasons\""]}));
}

fn a_get_shows_who_uses_a_resource_and_how_full_a_pool_is(api_lab @ ApiLab { api, other, .. }: &ApiLab) {
    api_lab.fill();
    let shown = |reference: &str| other.get(reference).expect(200)["properties"].take();
    let web1 = ["/networkInterfaces/web1/ipConfigurations/0", "/networkInterfaces/web1/ipConfigurations/1"];
    for (reference, property, users) in [
        ("/accessControlLists/web", "ipConfigurations", &web1[..]),
        ("/accessControlLists/web", "subnets", &[]),
        ("/routeTables/red-0", "subnets", &["/virtualNetworks/red/subnets/0"]),
        ("/serviceInsertions/tap", "subnets", &["/virtualNetworks/red/subnets/1"]),
        (
            "/networkInterfaces/app",
            "serviceInsertionElements",
            &["/serviceInsertions/tap/serviceInsertionElements/collector"],
        ),
        ("/servers/h2", "virtualNetworkInterfaces", &["/networkInterfaces/web2", "/networkInterfaces/web3"]),
        (
            "/loadBalancers/web/probes/alive",
            "loadBalancingRules",
            &["/loadBalancers/web/loadBalancingRules/80"],
        ),
        (
            "/logicalNetworks/blue-a/subnets/0",
            "networkConnections",
            &["/virtualGateways/blue/networkConnections/a"],
        ),
        (
            "/virtualGateways/blue/policyMaps/In",
            "bgpPeersWithPolicyMapIn",
            &["/virtualGateways/blue/bgpRouters/router/bgpPeers/0"],
        ),
        ("/virtualGateways/blue/policyMaps/In", "bgpPeersWithPolicyMapOut", &[]),
    ] {
        assert_eq!(
            shown(reference)[property],
            Value::from_iter(users.iter().map(|it| link(it))),
            "{reference}"
        );
    }
    assert_eq!(shown("/virtualServers/m1")["loadBalancerMuxes"], link("/loadBalancerMuxes/m1"));

    let pool = "/logicalNetworks/vips/subnets/public/ipPools/used";
    let taken = || shown(pool)["usage"]["numberofIPAddressesAllocated"].take();
    assert_eq!(taken(), 2);
    api.put("/publicIPAddresses/new", &with(json!({}))).expect(201);
    api.put("/networkInterfaces/new", &with(json!({}))).expect(201);
    assert_eq!(taken(), 3);
    assert_eq!(shown("/logicalNetworks/vips/subnets/public")["usage"]["numberOfIPAddresses"], 30);
    assert_eq!(
        shown("/macPools/macs")["usage"],
        json!({"numberOfMacAddresses": 256, "numberofMacAddressesAllocated": 1})
    );

    let statistics = shown("/monitoring/NetworkControllerStatistics/");
    let usage = items(&statistics["usageStatistics"])
        .map(|it| json!([it["inUseResourceCount"], it["totalResourceCount"]]));
    assert_eq!(Value::from_iter(usage), json!([[3, 20], [4, 10], [1, 256]]));
    let muxes = &statistics["healthStatistics"][2];
    assert_eq!(
        [&muxes["totalResourceCount"], &muxes["warningResourceCount"], &muxes["healthyResourceCount"]],
        [2, 2, 0]
    );
    assert_eq!(shown("/networking/discovery")["supportedRestVersions"], json!(["V1", "V2", "V3", "V4"]));
    api.delete("/publicIPAddresses/new").expect(200);
    assert_eq!(taken(), 2);
}

fn lists_come_whole_or_in_pages(ApiLab { api, .. }: &ApiLab) {
    let mut goal = Goal::default();
    let names: Vec<_> = (0..600).map(|number| format!("a &+%{number:03}")).collect();
    names.iter().for_each(|name| _ = goal.acl(name, "Deny", &[""; 0]));
    let rules: Vec<_> =
        (100..105).map(|number| format!("{number} {number} Inbound Allow TCP * * 80")).collect();
    api.apply(goal.acl("z", "Deny", &rules)).expect(200);
    let follow = |first: &str, between: &dyn Fn()| {
        let (mut link, mut pages) = (first.to_owned(), Vec::new());
        while !link.is_empty() {
            let page = api.get(&link).expect(200);
            pages.push(Vec::from_iter(
                items(&page["value"]).map(|it| it["resourceId"].as_str().unwrap().to_owned()),
            ));
            link = page["nextLink"].as_str().unwrap().into();
            between();
        }
        pages
    };
    let all = [names, vec!["z".into()]].concat();
    assert_eq!(follow("/accessControlLists", &|| ()), std::slice::from_ref(&all));
    assert_eq!(follow("/internalResourceInstances?$top=600", &|| ()).concat().len(), 606);
    assert_eq!(
        follow("/accessControlLists/z/aclRules?%24TOP=3", &|| ()),
        [&["100", "101", "102"][..], &["103", "104"]]
    );
    let pages =
        follow("/accessControlLists/?$top=300", &|| drop(api.delete("/accessControlLists/a%20&+%25299")));
    assert_eq!(pages, all.chunks(300).collect::<Vec<_>>());
    assert_eq!(api.get("/servers?$top=0").code(), "400 InvalidParameterValue");
}

fn concurrent_writers_never_get_the_same_value(api_lab: &ApiLab) {
    let mut goal = everything();
    // Each pool has just as many left as are asked for.
    goal.network("small", 5030, &["10.9.0.0/28"]).set("/macPools/macs", "endMacAddress", "06-00-00-00-00-0C");
    goal.set(
        "/logicalNetworks/vips",
        "subnets/0/properties/ipPools/0/properties/endIpAddress",
        "203.0.113.15",
    );
    goal.network_manager(json!({"virtualSubnetIdRange": {"startId": 6000, "endId": 6012}}));
    api_lab.api.apply(&goal).expect(200);
    let ip = json!([{"resourceId": "0", "properties": {"subnet": link("/virtualNetworks/small/subnets/0")}}]);
    let mut network = goal.0["/virtualNetworks/twin"]["properties"].clone();
    network["subnets"][0]["properties"]["virtualSubnetId"].take();
    let write = |number: usize| {
        let api = api_lab.controllers[number % api_lab.controllers.len()].api();
        let put = |kind, properties| {
            api.put(&format!("/{kind}/n{number}"), &with(properties)).expect(201)["properties"].take()
        };
        let nic = put("networkInterfaces", json!({"ipConfigurations": ip}));
        [
            &nic["privateMacAddress"],
            &nic["ipConfigurations"][0]["properties"]["privateIPAddress"],
            &put("publicIPAddresses", json!({}))["ipAddress"],
            &put("virtualNetworks", network.clone())["subnets"][0]["properties"]["virtualSubnetId"],
        ]
        .map(|value| value.as_str().unwrap().to_owned())
    };
    let values: BTreeSet<_> = std::thread::scope(|scope| {
        let writers: Vec<_> = (0..13).map(|number| scope.spawn(move || write(number))).collect();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    assert_eq!(values.len(), 4 * 13);
    let one_more = with(json!({"privateMacAddress": "020000009999", "ipConfigurations": ip}));
    assert_eq!(api_lab.other.put("/networkInterfaces/late", &one_more).code(), "400 SubnetIsFull");
}
