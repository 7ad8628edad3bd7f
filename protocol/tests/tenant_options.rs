//! Reading the options of tenants' NICs, subnets and routes: a bad value is refused with its property's name.

use serde_json::{Value, json};
use southd_lab::Goal;
use southd_lab::goal::link;
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::read;
use southd_protocol::resources::Nic;

const NIC: &str = "/networkInterfaces/web";
const NETWORK: &str = "/virtualNetworks/red";

fn goal() -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.network("red", 5000, &["10.1.1.0/24", "fd00:1::/64"]).nic("web", "h1", "red", &["10.1.1.4"]);
    goal.route("red", &[0], &["0.0.0.0/0 10.1.1.4"]).balancer("out", &["203.0.113.10"]).snat("out");
    goal
}

/// Sets one property, which `parent` leads to from the resource's own. Reading must fail with an error that names it.
#[track_caller]
fn assert_refused(resource: &str, parent: &str, name: &str, value: Value) {
    let mut document = goal().0.into_iter().find(|it| it.0.starts_with(resource)).unwrap().1;
    assert!(read::named(document.clone(), None).unwrap().into_result().is_ok());
    document["properties"].pointer_mut(parent).unwrap()[name] = value.clone();
    let Err(problems) = read::named(document.clone(), None).unwrap().into_result() else {
        panic!("{name} may be {value}")
    };
    assert!(problems.iter().any(|it| it.is_error() && it.property.contains(name)), "{value}: {problems:?}");
    // An earlier release stored these properties unread, and what it stored must still open.
    assert!(read::stored(document).unwrap().into_result().is_ok(), "{name}: {value}");
}

#[test]
fn bad_address_pairs_are_refused() {
    let pair = |number: usize| json!({"ipAddress": format!("10.1.1.{}", 100 + number)});
    for pairs in [
        json!([{"ipAddress": "10.1.1.300"}]),
        json!([{"macAddress": "00:00:5e:00:01:07"}]),
        json!([{"ipAddress": "10.1.1.100", "macAddress": "01:00:5e:00:01:07"}]),
        json!([{"ipAddress": "224.0.0.18"}]),
        json!("10.1.1.100"),
        (0..65).map(pair).collect(),
    ] {
        assert_refused(NIC, "", "allowedAddressPairs", pairs);
    }
}

#[test]
fn bad_dhcp_options_are_refused() {
    for options in [
        json!({"hostName": "web\n1"}),
        json!({"domainName": "a..b"}),
        json!({"ntpServers": vec!["10.1.1.9"; 9]}),
        json!({"relayServers": ["server"]}),
        json!({"routes": [{"destination": "10.0.0.0/33"}]}),
        json!({"bootFile": "x".repeat(128)}),
        json!({"bootFile": "a\0b"}),
        json!({"options": [{"code": 53, "value": "x"}]}),
        json!({"options": [{"code": 255, "value": "x"}]}),
        json!({"options": [{"code": 150, "value": "x".repeat(256)}]}),
        json!({"options": [{"code": 150, "value": "0g", "valueType": "Hex"}]}),
    ] {
        assert_refused(NIC, "", "dhcpOptions", options.clone());
        assert_refused(NETWORK, "/subnets/0/properties", "dhcpOptions", options);
    }
}

#[test]
fn bad_settings_of_subnets_routes_and_ports_are_refused() {
    let (v4, v6) = ("/subnets/0/properties", "/subnets/1/properties");
    for routers in [json!(["10.1.2.1"]), json!(["10.1.1.255"]), json!(["10.1.1.7", "10.1.1.8"])] {
        assert_refused(NETWORK, v4, "defaultGateways", routers);
    }
    assert_refused(NETWORK, v6, "ipv6AddressMode", json!("Random"));
    for hops in [json!(["next"]), (4..37).map(|last| json!(format!("10.1.1.{last}"))).collect()] {
        assert_refused("/routeTables", "/routes/0/properties", "nextHopIpAddresses", hops);
    }
    assert_refused("/loadBalancers", "/outboundNatRules/0/properties", "subnets", json!([link(NIC)]));

    let mut nic = goal().0[NIC].clone();
    nic["properties"]["portSettings"] = json!({"qosSettings": {"dscp": 64}});
    let problems = read::named(nic, None).unwrap().into_result().unwrap_err();
    assert!(problems.iter().any(|it| it.is_error() && it.property.ends_with("dscp")), "{problems:?}");
}

#[test]
fn the_allocator_passes_over_listed_addresses_and_a_moved_router() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.network("red", 5000, &["10.1.1.0/29"]).set_subnets(
        "red",
        &[0],
        "defaultGateways",
        json!(["10.1.1.6"]),
    );
    goal.nic("web", "h1", "red", &["10.1.1.1"]).allow_addresses("web", &["10.1.1.2", "10.1.1.4/31"]);
    goal.nic("new", "h1", "red", &["10.1.1.2"]);
    goal.properties("/networkInterfaces/new")["ipConfigurations"][0]["properties"]["privateIPAddress"] =
        Value::Null;
    let mut validated = ValidatedGoal::default();
    validated.update(read::bytes(goal.to_json().as_bytes(), None).entries);
    let addresses =
        validated.goal().all::<Nic>().map(|(_, nic)| nic.ip_configurations[0].address.unwrap().to_string());
    assert_eq!(Vec::from_iter(addresses), ["10.1.1.3", "10.1.1.1"]);
}
