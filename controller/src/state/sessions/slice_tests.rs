//! Tests of what each kind of node is sent, and that following changes gives the same as a fresh snapshot.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::read;

use super::*;

fn link(kind: &str, number: Option<u8>) -> Value {
    number.map(|number| json!({"resourceRef": format!("/{kind}/{number}")})).into()
}

fn network(number: u8, acl: Option<u8>) -> Value {
    json!({"resourceRef": format!("/virtualNetworks/{number}"), "properties": {
        "logicalNetwork": link("logicalNetworks", Some(0)),
        "addressSpace": {"addressPrefixes": ["10.0.0.0/8"]},
        "subnets": [{"resourceId": "s", "properties": {
            "addressPrefix": "10.0.0.0/24", "accessControlList": link("accessControlLists", acl)}}]}})
}

fn nic(number: u8, network: u8, server: Option<u8>, acl: Option<u8>) -> Value {
    json!({"resourceRef": format!("/networkInterfaces/{number}"), "properties": {
        "server": link("servers", server),
        "ipConfigurations": [{"resourceId": "ip", "properties": {
            "subnet": {"resourceRef": format!("/virtualNetworks/{network}/subnets/s")},
            "accessControlList": link("accessControlLists", acl)}}]}})
}

/// A NIC in a pool of the load balancer with that number. For 3 it has a public address instead.
fn backend(mut nic: Value, balancer: u8) -> Value {
    let ip = &mut nic["properties"]["ipConfigurations"][0]["properties"];
    match balancer {
        3 => ip["publicIPAddress"] = link("publicIPAddresses", Some(3)),
        _ => {
            ip["loadBalancerBackendAddressPools"] =
                json!({"resourceRef": format!("/loadBalancers/{balancer}/backendAddressPools/p")})
        }
    }
    nic
}

/// With a VIP in a network, or else a public one, and with a NAT rule that names a NIC.
fn balancer(number: u8, network: Option<u8>, nic: Option<u8>) -> Value {
    let name = format!("/loadBalancers/{number}");
    let frontend = match network {
        Some(network) => json!({"subnet": {"resourceRef": format!("/virtualNetworks/{network}/subnets/s")}}),
        None => json!({"publicIPAddress": link("publicIPAddresses", Some(number))}),
    };
    json!({"resourceRef": name, "properties": {
        "frontendIPConfigurations": {"resourceId": "f", "properties": frontend},
        "backendAddressPools": {"resourceId": "p"},
        "inboundNatRules": {"resourceId": "r", "properties": {
            "protocol": "All",
            "frontendIPConfigurations": {"resourceRef": format!("{name}/frontendIPConfigurations/f")},
            "backendIPConfiguration": nic.map(|nic| json!({"resourceRef": format!("/networkInterfaces/{nic}/ipConfigurations/ip")}))}}}})
}

/// A network with a peering, and with a route table and a mirror on its subnet.
fn joined(number: u8, peer: Option<u8>, both: Option<u8>) -> Value {
    let mut network = network(number, None);
    let peering = |peer| json!({"resourceId": "p", "properties": {"remoteVirtualNetwork": link("virtualNetworks", Some(peer))}});
    network["properties"]["virtualNetworkPeerings"] = peer.map(peering).into();
    let subnet = &mut network["properties"]["subnets"][0]["properties"];
    (subnet["routeTable"], subnet["serviceInsertion"]) =
        (link("routeTables", both), link("serviceInsertions", both));
    network
}

fn mirror(number: u8, collector: u8) -> Value {
    let element = json!({"resourceId": "e", "properties": {"networkInterface": link("networkInterfaces", Some(collector))}});
    json!({"resourceRef": format!("/serviceInsertions/{number}"), "properties": {"priority": number, "serviceInsertionElements": element}})
}

/// The virtual gateway of the network with that number.
fn tenant(number: u8, gateway: Option<u8>) -> Value {
    json!({"resourceRef": format!("/virtualGateways/{number}"), "properties": {
        "gatewayPools": link("gatewayPools", Some(0)),
        "gatewaySubnets": {"resourceRef": format!("/virtualNetworks/{number}/subnets/s")},
        "networkConnections": gateway.map(|gateway| json!({"resourceId": "c", "properties": {
            "connectionType": "GRE", "destinationIPAddress": format!("198.51.100.1{number}"),
            "gateway": link("gateways", Some(gateway))}}))}})
}

fn gateways() -> impl Iterator<Item = Value> {
    let pool = json!({"resourceRef": "/gatewayPools/0", "properties": {"publicIPAddresses": link("publicIPAddresses", Some(4))}});
    let gateway = |number| json!({"resourceRef": format!("/gateways/{number}"), "properties": {"pool": link("gatewayPools", Some(0))}});
    (0..3).map(gateway).chain([pool, public_ip(4)])
}

fn public_ip(number: u8) -> Value {
    json!({"resourceRef": format!("/publicIPAddresses/{number}"), "properties": {"ipAddress": format!("203.0.113.1{number}")}})
}

fn listed(node: &str, validated: &ValidatedGoal) -> String {
    Slice::new(&node.parse().unwrap(), validated.goal(), 1)
        .references()
        .map(ResourceRef::path)
        .collect::<Vec<_>>()
        .join(" ")
}

fn amend(validated: &mut ValidatedGoal, resources: impl IntoIterator<Item = Value>) -> Vec<Changed> {
    validated.amend(resources.into_iter().map(|value| read::named(value, None).unwrap()).collect(), &[])
}

fn base() -> ValidatedGoal {
    let mut validated = ValidatedGoal::default();
    let three = |n| [link("servers", Some(n)), link("accessControlLists", Some(n)), network(n, None)];
    amend(
        &mut validated,
        (0..3).flat_map(three).chain([link("logicalNetworks", Some(0)), link("credentials", Some(0))]),
    );
    validated
}

#[test]
fn a_host_gets_its_networks_and_nothing_of_other_tenants() {
    let mut validated = base();
    amend(
        &mut validated,
        [nic(0, 0, Some(0), Some(0)), nic(1, 0, Some(1), Some(1)), nic(2, 1, Some(2), Some(2))],
    );
    assert_eq!(
        listed("/servers/0", &validated),
        "/logicalNetworks/0 /servers/0 /servers/1 /accessControlLists/0 /virtualNetworks/0 \
         /networkInterfaces/0 /networkInterfaces/1"
    );
}

#[test]
fn a_mux_gets_only_the_way_to_the_back_ends_of_outside_vips() {
    let mut validated = base();
    let nics = [
        backend(nic(0, 0, Some(0), Some(0)), 0),
        nic(1, 0, Some(1), None),
        backend(nic(2, 1, Some(2), None), 1),
    ];
    amend(
        &mut validated,
        nics.into_iter().chain([
            public_ip(0),
            public_ip(3),
            balancer(0, None, None),
            balancer(1, Some(1), None),
        ]),
    );
    assert_eq!(
        listed("/loadBalancerMuxes/0", &validated),
        "/logicalNetworks/0 /servers/0 /virtualNetworks/0 /networkInterfaces/0 /loadBalancers/0 /publicIPAddresses/0"
    );
    assert!(
        listed("/servers/0", &validated)
            .ends_with("/networkInterfaces/1 /loadBalancers/0 /publicIPAddresses/0")
    );
    assert!(!listed("/servers/1", &validated).contains("/loadBalancers"));
}

#[test]
fn only_its_own_gateway_gets_a_tenants_secrets() {
    let mut validated = base();
    amend(
        &mut validated,
        gateways().chain([tenant(0, Some(0)), tenant(1, Some(1)), nic(0, 0, Some(0), None)]),
    );
    let tenant = validated.goal().document(&"/virtualGateways/0".parse().unwrap()).unwrap();
    for (node, is_withheld) in [("/gateways/0", false), ("/servers/0", true)] {
        let listed = listed(node, &validated);
        assert!(listed.contains("/virtualGateways/0") && listed.contains("/networkInterfaces/0"), "{listed}");
        assert!(!listed.contains("/virtualGateways/1") && !listed.contains("/virtualNetworks/1"), "{listed}");
        assert_eq!(
            Slice::new(&node.parse().unwrap(), validated.goal(), 1).withholds_secrets_of(tenant),
            is_withheld
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 288, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn deltas_add_up_to_a_fresh_snapshot(
        node in prop::sample::select(&["/servers/0", "/loadBalancerMuxes/0", "/gateways/0"][..]),
        steps in prop::collection::vec((0..20u8, 0..5u8, 0..3u8, prop::option::of(0..3u8), prop::option::of(0..3u8)), 1..50)
    ) {
        let (mut validated, node) = (base(), node.parse().unwrap());
        amend(&mut validated, (0..4).map(public_ip).chain((0..3).map(|number| link("routeTables", Some(number)))));
        amend(&mut validated, gateways());
        let mut slice = Slice::new(&node, validated.goal(), 0);
        let mut subscribers = Subscribers::default();
        subscribers.add(&slice);
        let contents = |slice: &Slice, goal: &Goal| -> BTreeMap<_, _> {
            slice.references().map(|found| (found.clone(), goal.document(found).unwrap().json.text())).collect()
        };
        let mut received = contents(&slice, validated.goal());
        for (action, number, in_network, server, acl) in steps {
            let changed = match action {
                0 => validated.amend(Vec::new(), &[format!("/networkInterfaces/{number}").parse().unwrap()]),
                1 => amend(&mut validated, [network(in_network, acl)]),
                2..=4 => amend(&mut validated, [backend(nic(number, in_network, server, None), acl.unwrap_or(3))]),
                5 | 6 => amend(&mut validated, [balancer(in_network, server, acl)]),
                7 => validated.amend(Vec::new(), &[format!("/loadBalancers/{in_network}").parse().unwrap()]),
                8..=10 => amend(&mut validated, [joined(in_network, server, acl)]),
                11 | 12 => amend(&mut validated, [mirror(in_network, number)]),
                13..=15 => amend(&mut validated, [tenant(in_network, server)]),
                16 => validated.amend(Vec::new(), &[format!("/virtualGateways/{in_network}").parse().unwrap()]),
                _ => amend(&mut validated, [nic(number, in_network, server, acl)]),
            };
            let delta = Delta::of(validated.goal(), &changed);
            let is_visited = subscribers.of(&delta).contains(&node);
            let touched = is_visited.then(|| slice.update(validated.goal(), &delta, 1, &mut subscribers));
            for reference in touched.into_iter().flatten() {
                match slice.since(&reference).and(validated.goal().document(&reference)) {
                    Some(document) => received.insert(reference, document.json.text()),
                    None => received.remove(&reference),
                };
            }
            prop_assert_eq!(&received, &contents(&Slice::new(&node, validated.goal(), 0), validated.goal()));
        }
    }
}
