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
    let mut lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    lab.vm("hub").serve_whoami("hub", 8080);
    let shown = |lab: &HostLab| -> Value {
        lab.controller().get("/virtualNetworks/west")["properties"]["virtualNetworkPeerings"][0]["properties"]
            .take()
    };
    let is_apart = |lab: &HostLab| HUB.iter().all(|hub| lab.vm("west").ping_error(hub).contains("From"));
    lab.change(|goal| goal.peer_with("west", "hub", json!({})));
    assert!(shown(&lab)["peeringState"] == "Initiated" && is_apart(&lab));
    assert!(lab.controller().status().says("/virtualNetworks/west", &["Warning", "Initiated"]));

    lab.change(|goal| goal.peer_with("hub", "west", json!({})).peer_both("hub", "east"));
    assert_eq!(shown(&lab)["peeringState"], "Connected");
    assert_eq!(shown(&lab)["remoteAddressSpace"]["addressPrefixes"], json!(["10.2.0.0/24", "fd00:b::/64"]));
    for address in [at(HUB[0], 8080), at(HUB[1], 8080), at("10.2.0.100", 80)] {
        assert!(lab.vm("west").whoami_tcp(&address).1.echoes(1 << 20), "{address}");
    }
    // It is not transitive, and a host learns nothing of its peer's peers.
    assert!(lab.vm("east").reaches(HUB[0]) && lab.vm("west").ping_error(EAST[0]).contains("Unreachable"));
    let saved = std::fs::read_to_string(lab.host("h1").directory("state").join("goal.jsonl")).unwrap();
    assert!(!saved.contains("10.3.0") && !saved.contains("aclRules"));

    lab.change(|goal| goal.peer_with("hub", "west", json!({"allowVirtualNetworkAccess": false})));
    assert!(shown(&lab)["peeringState"] == "Connected" && is_apart(&lab));
    lab.change(|goal| goal.set("/virtualNetworks/hub", "virtualNetworkPeerings", json!([])));
    assert!(shown(&lab)["peeringState"] == "Disconnected" && is_apart(&lab));

    let mut overlapping = lab.goal.clone();
    overlapping.network("twin", 7000, &["10.2.0.0/25"]).peer_with("twin", "hub", json!({}));
    let said = lab.controller().apply(&lab.write_file("bad.json", overlapping.to_json())).refusal();
    assert!(said.contains("VnetAddressSpacesOverlap"), "{said}");
}

#[test]
fn spokes_meet_through_the_hubs_appliance_if_they_take_forwarded_traffic() {
    let mut goal = goal();
    goal.peer_both("west", "hub").peer_both("east", "hub");
    for spoke in ["west", "east"] {
        goal.route(spoke, &[0, 1], &["10.0.0.0/8 10.2.0.4", "fd00::/16 fd00:b::4"]);
    }
    let mut lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    forwards(lab.vm("hub"));
    lab.vm("east").serve(80);
    EAST.iter()
        .for_each(|east| lab.drops("hub", "DropNotFromPeerOut").connection(lab.vm("west"), &at(east, 80)));
    let traced =
        Outcome::of(lab.controller().command("trace").args(["--nic", "west", "--to", "10.2.0.4:81"]));
    crate::diagnosis::assert_tells(
        traced,
        3,
        &["/virtualNetworks/hub routes", "by a peering", "nothing listens"],
    );
    let open = || json!({"allowForwardedTraffic": true});
    lab.change(|goal| goal.peer_with("west", "hub", open()).peer_with("east", "hub", open()));
    assert!(EAST.iter().all(|east| lab.vm("west").connect(&at(east, 80)).echoes(1 << 20)));
}
