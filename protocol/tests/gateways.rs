//! Tests the reading, validation and placement of gateways and virtual gateways.

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::{GatewayLab, Goal};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::resources::VirtualGateway;
use southd_protocol::resources::connection::Carrier;
use southd_protocol::{ResourceRef, read};

const POOL: &str = "/gatewayPools/pool";

fn name(path: &str) -> ResourceRef {
    path.parse().unwrap()
}

/// Loads a goal, and returns it with the text of all its errors.
fn load(goal: &Goal) -> (ValidatedGoal, String) {
    let mut validated = ValidatedGoal::default();
    validated.replace(goal.0.values().map(|value| read::named(value.clone(), None).unwrap()).collect());
    let refused = validated.refused().flat_map(|(_, problems)| problems.iter().cloned());
    let dangling = validated.goal().documents().flat_map(|document| validated.goal().dangling(document));
    let errors = refused.chain(dangling).map(|problem| problem.to_string()).collect();
    (validated, errors)
}

fn tunnel(kind: &str, site: u8) -> Value {
    json!({"connectionType": kind, "destinationIPAddress": format!("198.51.100.{site}"), "ipSecConfiguration": {"sharedSecret": "s"}})
}

fn two_tenants(kind: &str) -> Goal {
    let mut goal = GatewayLab::goal();
    goal.gateway("g2", 32).gateway("g3", 33);
    for (tenant, site) in [("red", 1), ("blue", 2)] {
        goal.tenant(tenant, &[2]).connect(tenant, "a", &[], tunnel(kind, site));
        goal.set_connection(tenant, "a", "outboundKiloBitsPerSecond", 600);
    }
    goal
}

fn places(validated: &ValidatedGoal) -> Vec<(String, Vec<String>)> {
    let place = |(_, it): (_, &VirtualGateway)| {
        (
            it.gateway().map(ResourceRef::path).unwrap_or_default(),
            it.sources().map(|it| it.to_string()).collect(),
        )
    };
    validated.goal().all().map(place).collect()
}

#[test]
fn gre_tunnels_get_addresses_of_their_own_and_ipsec_tunnels_stay_with_the_one_that_they_share() {
    let full = |kind| places(&load(two_tenants(kind).set(POOL, "gatewayCapacityKiloBitsPerSecond", 1000)).0);
    let gre = full("GRE");
    assert!(
        gre[0].0 != gre[1].0 && gre[0].1 != gre[1].1 && gre.iter().all(|(_, sources)| sources.len() == 1),
        "{gre:?}"
    );
    assert_eq!(
        full("IPSec"),
        [("/gateways/g1".into(), vec!["203.0.113.1".into()]), (String::new(), Vec::new())]
    );

    let (validated, errors) = load(&two_tenants("IPSec"));
    assert!(errors.is_empty() && places(&validated)[0] == places(&validated)[1], "{errors}");
    let (g2, g3) = (name("/gateways/g2"), name("/gateways/g3"));
    let moves = validated.goal().plan_failover(&name("/gateways/g1"), &[&g2, &g3]);
    assert!(moves.len() == 2 && moves[0].1 == moves[1].1, "{moves:?}");

    let (validated, _) = load(two_tenants("IPSec").set(POOL, "ipConfiguration", Value::Null).set_connection(
        "red",
        "a",
        "sourceIPAddress",
        "192.0.2.32",
    ));
    assert_eq!(places(&validated)[1].0, "/gateways/g2");
    for (_, tenant) in validated.goal().all::<VirtualGateway>() {
        assert!(validated.goal().plan_failover(tenant.gateway().unwrap(), &[&g3]).is_empty());
    }
}

#[test]
fn each_mistake_is_named() {
    type Edit = fn(&mut Goal) -> &mut Goal;
    let mistakes: [(Edit, &str); 13] = [
        (|goal| goal.l3("red", "b", (7, 1), &[]).l3("blue", "b", (7, 2), &[]), "is on VLAN 7"),
        (|goal| goal.l3("red", "b", (0, 1), &[]).l3("blue", "b", (0, 1), &[]), "the same untagged link"),
        (
            |goal| goal.set_connection("red", "a", "destinationIPAddress", "203.0.113.70"),
            "is an address of /gatewayPools/pool",
        ),
        (
            |goal| {
                goal.set_connection("red", "a", "ipAddress", "203.0.113.70")
                    .balancer("web", &["203.0.113.70"])
            },
            "which a tunnel of /virtualGateways/red has",
        ),
        (|goal| goal.set_connection("red", "a", "sourceIPAddress", "192.0.2.77"), "is an address of neither"),
        (|goal| goal.set_connection("red", "a", "destinationIPAddress", "198.51.100.2"), "ResourceInUse"),
        (|goal| goal.set_connection("red", "a", "destinationIPAddress", "127.0.0.1"), "InvalidIPAddress"),
        (
            |goal| {
                goal.set_connection("red", "a", "ipSecConfiguration/mainMode/diffieHellmanGroup", "Group5")
            },
            "\"Group5\"",
        ),
        (
            |goal| goal.set_connection("red", "a", "connectionType", "L3"),
            "l3Configuration.vlanSubnet is missing",
        ),
        (
            |goal| {
                goal.set("/virtualGateways/blue", "gatewaySubnets/0", link("/virtualNetworks/red/subnets/0"))
            },
            "MultipleGatewaysUseSameVnet",
        ),
        (
            |goal| goal.set("/virtualGateways/red", "gatewayIPAddresses", json!(["10.1.1.4"])),
            "PrivateIPAddressInUse",
        ),
        (
            |goal| {
                goal.tenant_router("red", &["10.9.0.1"]).policy(
                    "red",
                    0,
                    "In",
                    json!([{"action": "Deny", "matchCriteria": {"property": "Colour"}}]),
                )
            },
            "\"Colour\"",
        ),
        (
            |goal| goal.set_subnets("red", &[0], "encryptionEnabled", json!(true)),
            "encryptionCredential is missing",
        ),
    ];
    for (edit, words) in mistakes {
        let (_, errors) = load(edit(&mut two_tenants("IPSec")));
        assert!(errors.contains(words), "{words}: {errors}");
    }
}

#[test]
fn modes_become_proposals_and_weak_parts_are_found() {
    let quick = |cipher, hash, group| json!({"cipherTransformationConstant": cipher, "authenticationTransformationConstant": hash, "perfectForwardSecrecy": group});
    for (mode, proposal, weak) in [
        (json!({"saLifeTimeSeconds": 60}), "", ""),
        (quick("GCMAES256", "GCMAES256", "PFSMM"), "aes256gcm16-ecp384", ""),
        (quick("CBCDES3", "SHA196", "PFS2"), "3des-sha1-modp1024", "3des sha1 modp1024"),
        (quick("None", "GCMAES128", "None"), "aes128gmac", "aes128gmac"),
        (quick("AES128CBC", "None", "PFS2048"), "aes128-modp2048", "no authentication of data"),
    ] {
        let modes = json!({"mainMode": {"diffieHellmanGroup": "ECP384"}, "quickMode": mode});
        let (validated, errors) =
            load(two_tenants("IPSec").set_connection("red", "a", "ipSecConfiguration", modes));
        let red = validated.goal().get::<VirtualGateway>(&name("/virtualGateways/red")).expect(&errors);
        let Carrier::Ipsec(_, ipsec) = &red.connections[0].carrier else { panic!("{red:?}") };
        assert_eq!(ipsec.main.algorithms, ["aes256", "sha256", "ecp384"]);
        assert_eq!(
            (ipsec.quick.algorithms.join("-"), ipsec.weak().join(" ")),
            (proposal.into(), weak.into())
        );
    }
}

#[test]
fn gateway_subnets_that_are_all_null_are_named_as_the_fault() {
    for subnets in [json!([null]), json!([{"resourceRef": null}])] {
        let (_, errors) = load(two_tenants("GRE").set("/virtualGateways/red", "gatewaySubnets", subnets));
        assert!(errors.contains("gatewaySubnets") && errors.contains("names no subnet"), "{errors}");
    }
}
