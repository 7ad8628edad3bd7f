//! Tests of peered virtual networks.

use serde_json::{Value, json};
use southd_lab::*;

use crate::routes::forwards;

const HUB: [&str; 2] = ["10.2.0.4", "fd00:b::4"];
const EAST: [&str; 2] = ["10.3.0.4", "fd00:c::4"];

/// The networks `west`, `hub` and `east`, each with one NIC of its name on a host of its own.
fn goal() -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"], &["192.0.2.13"]]);
    for (number, (name, letter)) in (1..).zip([("west", 'a'), ("hub", 'b'), ("east", 'c')]) {
        goal.network(
            name,
            5000 + 10 * number,
            &[&format!("10.{number}.0.0/24"), &format!("fd00:{letter}::/64")],
        );
        goal.nic(
            name,
            &format!("h{number}"),
            name,
            &[&format!("10.{number}.0.4"), &format!("fd00:{letter}::4")],
        );
    }
    goal
}

#[test]
fn a_peering_needs_both_sides_and_shows_its_state() {
    let mut goal = goal();
    goal.acl("inside", "Deny", &["in 100 Inbound Allow All VIRTUALNETWORK * *"]).attach_acl("hub", "inside");
    goal.internal_balancer("ilb", "hub", &["10.2.0.100"]).join("hub", "ilb").forward(
        "ilb",
        80,
        8080,
        json!({}),
    );
    let mut site = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    site.vm("hub").serve_whoami("hub", 8080);
    let shown = |site: &HostLab| -> Value {
        site.controller().get("/virtualNetworks/west")["properties"]["virtualNetworkPeerings"][0]["properties"].take()
    };
    let is_apart = |site: &HostLab| HUB.iter().all(|hub| site.vm("west").ping_error(hub).contains("From"));
    site.change(|goal| goal.peer_with("west", "hub", json!({})));
    assert!(shown(&site)["peeringState"] == "Initiated" && is_apart(&site));
    assert!(site.controller().status().says("/virtualNetworks/west", &["Warning", "Initiated"]));

    site.change(|goal| goal.peer_with("hub", "west", json!({})).peer_both("hub", "east"));
    assert_eq!(shown(&site)["peeringState"], "Connected");
    assert_eq!(shown(&site)["remoteAddressSpace"]["addressPrefixes"], json!(["10.2.0.0/24", "fd00:b::/64"]));
    for address in [at(HUB[0], 8080), at(HUB[1], 8080), at("10.2.0.100", 80)] {
        assert!(site.vm("west").whoami_tcp(&address).1.echoes(1 << 20), "{address}");
    }
    // It is not transitive, and a host learns nothing of its peer's peers.
    assert!(site.vm("east").reaches(HUB[0]) && site.vm("west").ping_error(EAST[0]).contains("Unreachable"));
    let saved = std::fs::read_to_string(site.host("h1").directory("state").join("goal.jsonl")).unwrap();
    assert!(!saved.contains("10.3.0") && !saved.contains("aclRules"));

    site.change(|goal| goal.peer_with("hub", "west", json!({"allowVirtualNetworkAccess": false})));
    assert!(shown(&site)["peeringState"] == "Connected" && is_apart(&site));
    site.change(|goal| goal.set("/virtualNetworks/hub", "virtualNetworkPeerings", json!([])));
    assert!(shown(&site)["peeringState"] == "Disconnected" && is_apart(&site));

    let mut overlapping = site.goal.clone();
    overlapping.network("twin", 7000, &["10.2.0.0/25"]).peer_with("twin", "hub", json!({}));
    let said = site.controller().apply(&site.lab.write("bad.json", overlapping.to_json())).refusal();
    assert!(said.contains("VnetAddressSpacesOverlap"), "{said}");
}

#[test]
fn spokes_meet_through_the_hubs_appliance_if_they_take_forwarded_traffic() {
    let mut goal = goal();
    goal.peer_both("west", "hub").peer_both("east", "hub");
    for spoke in ["west", "east"] {
        goal.route(spoke, &[0, 1], &["10.0.0.0/8 10.2.0.4", "fd00::/16 fd00:b::4"]);
    }
    let mut site = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    forwards(site.vm("hub"));
    site.vm("east").serve(80);
    EAST.iter()
        .for_each(|east| site.drops("hub", "DropNotFromPeerOut").connection(site.vm("west"), &at(east, 80)));
    let traced =
        Outcome::of(site.controller().command("trace").args(["--nic", "west", "--to", "10.2.0.4:81"]));
    crate::diagnosis::assert_tells(
        traced,
        3,
        &["/virtualNetworks/hub routes", "by a peering", "nothing listens"],
    );
    let open = || json!({"allowForwardedTraffic": true});
    site.change(|goal| goal.peer_with("west", "hub", open()).peer_with("east", "hub", open()));
    assert!(EAST.iter().all(|east| site.vm("west").connect(&at(east, 80)).echoes(1 << 20)));
}
