//! Tests of a virtual gateway's BGP router, with BIRD at the remote sites.

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

use super::*;

/// A branch whose BIRD announces `SITE_PREFIXES`.
pub fn speaking_branch(lab: &HostLab, name: &str, number: u8) -> (Namespace, BgpRouter) {
    let branch = branch(lab, name, number, &[]);
    let bird = BgpRouter::start(
        Daemon::Bird,
        &branch,
        SITE_ASN,
        &[Neighbor::new(&format!("172.16.{number}.1"), TENANT_ASN)],
    );
    bird.originate(&SITE_PREFIXES);
    (branch, bird)
}

/// An entry whose criteria and actions are words such as `MatchPrefix 10.0.0.0/8`.
fn entry(action: &str, criteria: &[&str], actions: &[&str]) -> Value {
    let tagged = |all: &[&str]| -> Value {
        let one = |words: &&str| json!({"property": words.split(' ').next(), "value": words.split(' ').skip(1).collect::<Value>()});
        all.iter().map(one).collect()
    };
    json!({"action": action, "matchCriteria": tagged(criteria), "setActions": tagged(actions)})
}

#[test]
fn a_sites_route_reaches_only_its_tenants_hosts_stays_through_restarts_and_goes_when_withdrawn() {
    let mut lab = GatewayLab::new(&GatewayLab::goal(), Source::Controller);
    let (north, bird) = speaking_branch(&lab, "north", 1);
    lab.change(|goal| {
        goal.tenant("blue", &[2, 3]).l3("blue", "a", (0, 2), &[]);
        goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]).tenant_router("red", &["172.16.1.2"])
    });
    await_answer_from(lab.vm("red"), &BRANCH, "north");
    await_no_route(lab.vm("blue"), BRANCH[0]);
    assert!(north.reaches(VM[0]) && bird.next_hops("fd00:1::/64") == ["fd16:1::1"]);
    // Putting it again loses none.
    lab.change(|goal| goal.set_connection("red", "a", "inboundKiloBitsPerSecond", 1_000_000));
    let (g1, h1, red) = (lab.gateway("g1"), lab.host("h1"), lab.vm("red"));
    assert!(
        g1.has_route("red", "10.9.0.0/24 BGP 172.16.1.2 a 172.16.1.2")
            && h1.has_route("red", "fd09::/64 BGP")
    );
    assert!(
        ![g1, &lab.router].iter().any(|it: &&Namespace| it.ip("route show table all").contains("10.9.0"))
    );
    eventually("the peer's statistics are shown", || {
        let peer = &lab.virtual_gateway("red")["bgpRouters"][0]["properties"]["bgpPeers"][0]["properties"];
        let counts = [
            "/openMessageStats/sentCount",
            "/updateMessageStats/receivedCount",
            "/ipv4Route/updateSentCount",
            "/ipv6Route/updateReceivedCount",
        ];
        peer["connectionState"] == "Connected"
            && counts.iter().all(|path| peer["statistics"].pointer(path).and_then(Value::as_u64) > Some(0))
    });

    north.serve(7);
    let numbered = NumberedDatagrams::start(red, "172.16.1.2:7");
    let stream = red.connect("10.9.0.1:7");
    bird.signal(Signal::SIGSTOP);
    g1.stop(Signal::SIGKILL);
    g1.start();
    g1.settle();
    assert!(stream.echoes(1 << 16) && h1.has_route("red", "10.9.0.0/24 BGP"));
    bird.signal(Signal::SIGCONT);
    eventually("the session is back", || g1.has_route("red", "10.9.0.0/24 BGP 172.16.1.2"));
    assert!(matches!(numbered.finish(), (1.., 0)));

    // The second lies in the network, and a site must not draw its traffic.
    bird.originate(&["fd09::/64", "10.1.1.0/25", "10.8.0.0/16"]);
    await_no_route(red, BRANCH[0]);
    eventually("the new route is there", || h1.has_route("red", "10.8.0.0/16 BGP"));
    assert!(!h1.has_route("red", "10.1.1.0/25") && !g1.has_route("red", "10.1.1.0/25"));
    await_answer_from(red, &BRANCH[1..], "north");
    bird.stop(Signal::SIGTERM);
    await_no_route(red, BRANCH[1]);
    lab.says("/virtualGateways/red", &["Warning", "no BGP session with 172.16.1.2"]);

    bird.start_again();
    eventually("the site has the network's route", || north.paths_to("10.1.1.0/24") == 1);
    assert_eq!(lab.controller().delete("/virtualGateways/red").0, 200);
    eventually("the site has lost it", || north.paths_to("10.1.1.0/24") == 0);
    await_no_route(red, "172.16.1.2");
}

#[test]
fn of_too_many_routes_the_gateway_holds_all_and_hosts_get_the_widest() {
    let mut lab = GatewayLab::new(&GatewayLab::goal(), Source::Controller);
    let (_north, bird) = speaking_branch(&lab, "north", 1);
    let many = (0..10_000).map(|number| format!("10.8.{}.{}/32", number / 250, number % 250));
    let all: Vec<_> = many.chain(["10.9.0.0/24".into()]).collect();
    bird.originate(&Vec::from_iter(all.iter().map(String::as_str)));
    lab.change(|goal| {
        goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]).tenant_router("red", &["172.16.1.2"]);
        goal.set(
            "/virtualGateways/red",
            "bgpRouters/0/properties/bgpPeers/0/properties/maxAllowedPrefix",
            20_000,
        )
    });
    lab.says("/virtualGateways/red", &["Warning", "of its 10001 learned routes", "the 10000 widest"]);
    await_answer_from(lab.vm("red"), &BRANCH[..1], "north");
    let (g1, h1, last) = (lab.gateway("g1"), lab.host("h1"), "10.8.39.249/32 BGP");
    assert!(g1.has_route("red", last) && !h1.has_route("red", last));
}

#[test]
fn policy_maps_filter_and_change_routes_both_ways() {
    let mut lab = GatewayLab::new(&GatewayLab::goal(), Source::Controller);
    let [(_, north), (_, south)] =
        [("north", 1), ("south", 2)].map(|(name, number)| speaking_branch(&lab, name, number));
    lab.change(|goal| {
        goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]).l3("red", "b", (0, 2), &[]);
        goal.tenant_router("red", &["172.16.1.2", "172.16.2.2"])
    });
    eventually("both sites have the network's route", || {
        [&north, &south].iter().all(|bird| !bird.next_hops("10.1.1.0/24").is_empty())
    });
    let asns = format!("AsnRange {SITE_ASN} {}", SITE_ASN + 1);
    for (entries, winner) in [
        (json!([entry("ModifyAttribute", &["MatchPrefix 10.9.0.0/16"], &["Local-Pref 200"])]), "south"),
        (json!([entry("ModifyAttribute", &["NextHop 172.16.2.2"], &["As-Path 64600 64600"])]), "north"),
        (json!([entry("ModifyAttribute", &[&asns], &["Local-Pref 1", "Weight 9"])]), "south"),
        (json!([entry("ModifyAttribute", &[], &["MED 50"])]), "north"),
        (
            json!([
                entry("ModifyAttribute", &[], &["Add-Community 1:2"]),
                entry("Allow", &["Community 1:2"], &["Weight 9"])
            ]),
            "south",
        ),
        (json!([entry("Allow", &[], &["Weight 9", "Next-Hop 172.16.1.2"])]), "north"),
    ] {
        lab.change(|goal| goal.policy("red", 1, "In", entries));
        await_answer_from(lab.vm("red"), &BRANCH[..1], winner);
    }
    let deny = json!([entry("Deny", &["IgnorePrefix fd09::/32"], &[])]);
    lab.change(|goal| goal.policy("red", 0, "In", deny.clone()).policy("red", 1, "In", deny));
    await_no_route(lab.vm("red"), BRANCH[0]);
    assert!(lab.vm("red").reaches(BRANCH[1]));

    let out = json!([
        entry("Deny", &["MatchPrefix 10.1.9.0/24"], &[]),
        entry(
            "ModifyAttribute",
            &[],
            &["Add-Community 1:1 1:2 1:3", "Remove-Community 1:2", "MED 77", "As-Path 64512"]
        ),
        entry("ModifyAttribute", &["MatchPrefix fd00::/16"], &["Remove-All-Community", "Clear-MED"]),
    ]);
    lab.change(|goal| goal.policy("red", 0, "Out", out));
    eventually("the site sees the changes", || {
        let (ipv4, ipv6) = (north.attributes("10.1.1.0/24"), north.attributes("fd00:1::/64"));
        ["community: (1,1) (1,3)", "med: 77", "as_path: 64512 64512"].iter().all(|words| ipv4.contains(words))
            && ipv6.contains("64512 64512")
            && !ipv6.contains("community")
            && !ipv6.contains("med")
            && north.next_hops("10.1.9.0/24").is_empty()
    });
    assert!(!south.next_hops("10.1.9.0/24").is_empty() && south.next_hops("10.9.0.0/24").is_empty());
    assert_eq!([north.establishments("172.16.1.1"), south.establishments("172.16.2.1")], [1, 1]);
}

#[test]
fn a_peer_beyond_the_link_speaks_with_the_routers_own_address_and_with_files_hosts_hear_nothing() {
    let mut lab = GatewayLab::new(&GatewayLab::goal(), Source::Files);
    let north = branch(&lab, "north", 1, &["172.16.5.1/32"]);
    north.add_addresses("lan", &["172.16.5.2/24"]);
    let bird = BgpRouter::start(Daemon::Bird, &north, SITE_ASN, &[Neighbor::new("172.16.5.1", TENANT_ASN)]);
    bird.originate(&SITE_PREFIXES[..1]);
    lab.change(|goal| {
        goal.tenant("red", &[2])
            .l3("red", "a", (0, 1), &["172.16.5.2/32"])
            .tenant_router("red", &["172.16.5.2"]);
        goal.set("/virtualGateways/red", "bgpRouters/0/properties/routerIP", ["172.16.5.1"])
    });
    let g1 = lab.gateway("g1");
    let learned = json!({
        "prefix": "10.9.0.0/24", "origin": "BGP", "from": "172.16.5.2", "connection": "a", "nextHop": "172.16.1.2", "metric": 0, "isActive": true,
    });
    eventually("the route leads by the static route's next hop", || {
        let all: Value =
            serde_json::from_str(&Outcome::of(g1.southd("routes").arg("--json")).stdout()).unwrap();
        all[0]["routes"].as_array().unwrap().contains(&learned)
            && bird.next_hops("10.1.1.0/24") == ["172.16.5.1"]
    });
    assert!(g1.status().says("/virtualGateways/red", &["Warning", "hosts hear nothing"]));
    await_no_route(lab.vm("red"), BRANCH[0]);
    let underlay = Outcome::of(&mut g1.southd("bgp")).stdout();
    assert!(underlay.contains("Established") && !underlay.contains("10.9.0"), "{underlay}");
}
