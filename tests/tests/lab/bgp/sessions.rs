//! Tests of a MUX's BGP sessions with BIRD, FRR and GoBGP, and of what status says when one fails.

use std::fs;

use nix::sys::signal::Signal;

use super::*;

const PASSWORD: &str = "open-sesame-2385";

/// Routes go both ways in both families, and are withdrawn, all in one session.
fn exchanges_routes(mut lab: BgpLab, daemon: Daemon, asn: u32, neighbor: Neighbor) {
    let address = neighbor.address.to_string();
    let router = BgpRouter::start(daemon, &lab.router, asn, &[neighbor]);
    for (vip, hop) in VIPS.into_iter().zip(MUX) {
        eventually(&format!("{vip} arrives"), || router.next_hops(&prefix(vip)) == [hop]);
    }
    assert!(lab.mux.settle().state("m1").starts_with("Success"));
    router.originate(&["198.51.100.0/24", "2001:db8:c::/64"]);
    eventually("the MUX learns both routes", || lab.report()["peers"][0]["received"] == 2);
    lab.remove_balancer("web");
    eventually("the VIPs are withdrawn", || VIPS.iter().all(|vip| router.next_hops(&prefix(vip)).is_empty()));
    assert!(router.is_established(&address));
    assert_eq!(router.establishments(&address), 1);
}

#[test]
fn bird_peers_externally_with_dotted_asns_and_is_dialled() {
    let lab = BgpLab::with(MUX[0], json!("1.10"), json!({"peerASN": "2.20"}));
    exchanges_routes(lab, Daemon::Bird, 131_092, Neighbor { passive: true, ..Neighbor::new(MUX[0], 65_546) });
}

#[test]
fn bird_peers_internally_over_ipv6_and_dials() {
    let lab = BgpLab::with(MUX[1], json!(ROUTER_ASN), json!({"passive": true}));
    exchanges_routes(lab, Daemon::Bird, ROUTER_ASN, Neighbor::new(MUX[1], ROUTER_ASN));
}

#[test]
fn bird_peers_without_four_byte_asns() {
    exchanges_routes(
        BgpLab::new(json!({})),
        Daemon::Bird,
        ROUTER_ASN,
        Neighbor { two_byte_asns: true, ..neighbor() },
    );
}

#[test]
fn frr_peers_externally_over_ipv6_with_a_password_and_a_four_byte_asn() {
    let lab = BgpLab::with(MUX[1], json!(4_200_000_001u32), json!({"password": PASSWORD}));
    let neighbor =
        Neighbor { password: Some(PASSWORD.into()), passive: true, ..Neighbor::new(MUX[1], 4_200_000_001) };
    exchanges_routes(lab, Daemon::Frr, ROUTER_ASN, neighbor);
}

#[test]
fn frr_peers_internally_and_dials_with_a_password() {
    let lab = BgpLab::with(MUX[0], json!("0.65000"), json!({"passive": true, "password": PASSWORD}));
    let neighbor = Neighbor { password: Some(PASSWORD.into()), ..Neighbor::new(MUX[0], ROUTER_ASN) };
    exchanges_routes(lab, Daemon::Frr, ROUTER_ASN, neighbor);
}

#[test]
fn gobgp_peers_externally_with_a_password() {
    let neighbor = Neighbor { password: Some(PASSWORD.into()), ..neighbor() };
    exchanges_routes(BgpLab::new(json!({"password": PASSWORD})), Daemon::GoBgp, ROUTER_ASN, neighbor);
}

#[test]
fn gobgp_peers_internally_over_ipv6_with_a_four_byte_asn() {
    let asn = 4_200_000_000;
    let lab = BgpLab::with(MUX[1], json!(asn), json!({"peerASN": asn}));
    exchanges_routes(lab, Daemon::GoBgp, asn, Neighbor { passive: true, ..Neighbor::new(MUX[1], asn) });
}

#[test]
fn an_absent_router_is_a_failure_until_it_comes() {
    let lab = BgpLab::new(json!({}));
    lab.await_failure("check that BGP runs there");
    let bird = lab.bird(neighbor());
    lab.mux.settle();
    bird.stop(Signal::SIGTERM);
    lab.await_failure("notification");
}

#[test]
fn a_passive_mux_says_that_it_waits_to_be_dialled() {
    let mut lab = BgpLab::new(json!({"passive": true}));
    let _bird = lab.bird(Neighbor { passive: true, ..neighbor() });
    lab.await_failure("the session is passive");
    lab.set_peer(json!({"passive": false}));
    lab.await_paths(&VIPS, 1);
}

#[test]
fn a_wrong_asn_on_either_side_is_named() {
    let mut lab = BgpLab::new(json!({"peerASN": 64_999}));
    let _bird = lab.bird(Neighbor::new(MUX[0], 65_002));
    lab.await_failure("is in AS 65000, and is configured here as AS 64999");
    lab.set_peer(json!({"peerASN": ROUTER_ASN}));
    lab.await_failure("it expects another ASN of this machine");
    lab.write(|goal| {
        goal.properties("/loadBalancerMuxes/m1")["routerConfiguration"]["localASN"] = json!(65_002);
        goal
    });
    lab.await_paths(&VIPS, 1);
}

#[test]
fn a_wrong_password_is_a_failure_and_no_password_is_ever_shown() {
    let mut lab = BgpLab::new(json!({"password": format!("{PASSWORD}-wrong")}));
    let _bird = lab.bird(Neighbor { password: Some(PASSWORD.into()), ..neighbor() });
    let shown = |lab: &BgpLab| {
        let log = fs::read_to_string(lab.router.lab.path("m1.log")).unwrap();
        let outputs = ["status", "bgp"].map(|it| lab.southd(it, &[]) + &lab.southd(it, &["--json"]));
        log + &outputs.concat()
    };
    lab.await_failure("password");
    assert_eq!(lab.router.paths_to(VIPS[0]), 0);
    assert!(!shown(&lab).contains(PASSWORD));
    lab.set_peer(json!({"password": PASSWORD}));
    lab.await_paths(&VIPS, 1);
    lab.set_peer(json!({"password": PASSWORD.repeat(6)}));
    eventually("it is refused", || lab.mux.status().says("m1", &["Failure", "80 bytes"]));
    assert!(!shown(&lab).contains(PASSWORD));
}

#[test]
fn a_peer_that_announces_too_much_is_cut_off_until_the_limit_is_raised() {
    let mut lab = BgpLab::new(json!({"maxAllowedPrefix": 2}));
    let (bird, prefixes) =
        (lab.bird(neighbor()), ["198.51.100.0/25", "2001:db8:c::/64", "198.51.100.128/25"]);
    bird.originate(&prefixes[..2]);
    lab.await_paths(&VIPS, 1);
    eventually("two are taken", || lab.report()["peers"][0]["received"] == 2);
    bird.originate(&prefixes);
    lab.await_failure("more than 2 prefixes");
    lab.await_paths(&VIPS, 0);
    lab.set_peer(json!({"maxAllowedPrefix": 3}));
    lab.await_paths(&VIPS, 1);
    eventually("three are taken", || lab.report()["peers"][0]["received"] == 3);
}

#[test]
fn a_router_that_exports_20_000_routes_keeps_the_vips_and_the_mux_holds_only_a_sample() {
    let mut lab = BgpLab::new(json!({}));
    let bird = lab.bird(neighbor());
    let table = Vec::from_iter((0..20_000).map(|route| format!("10.{}.{}.0/24", route / 256, route % 256)));
    let mut table = Vec::from_iter(table.iter().map(String::as_str));
    lab.await_paths(&VIPS, 1);
    bird.originate(&table);
    let holds = |prefixes: &[&str]| {
        let routes = lab.report()["routes"].take();
        prefixes.iter().all(|prefix| routes.as_array().unwrap().iter().any(|it| it["prefix"] == *prefix))
    };
    eventually("the sample has the lowest prefixes", || holds(&table[..100]));
    // It is queued behind the others, and is the lowest of all, so it shows that they have been read.
    table.push("9.0.0.0/8");
    bird.originate(&table);
    eventually("the last route has arrived", || holds(&["9.0.0.0/8"]));

    assert_eq!(lab.report()["peers"][0]["received"], 100);
    assert_eq!((VIPS.map(|vip| lab.router.paths_to(vip)), bird.establishments(MUX[0])), ([1; 2], 1));
    assert!(lab.mux.settle().state("m1").starts_with("Success"));

    lab.set_peer(json!({"maxAllowedPrefix": 10_000}));
    lab.await_failure("more than 10000 prefixes");
}

#[test]
fn bfd_takes_out_a_mux_whose_link_goes_silent_long_before_the_hold_time() {
    let peer = json!({"enableBfd": true, "bfdIntervalInMilliseconds": 100, "bfdMultiplier": 15, "holdTimeInSeconds": 600});
    let lab = BgpLab::new(peer);
    let bird = lab.bird(Neighbor { bfd: true, hold_time: 600, ..neighbor() });
    lab.await_paths(&VIPS, 1);
    eventually("BFD is up", || bird.is_bfd_up(MUX[0]) && lab.report()["peers"][0]["bfd"] == "Up");
    // Both ends keep their carrier.
    lab.router.ip("link add spare up type veth peer name spare-end");
    lab.router.ip("link set spare-end master rack up");
    lab.router.ip(&format!("link set {} nomaster", lab.mux.router_port()));
    lab.await_paths(&VIPS, 0);
    lab.await_failure("BFD");
    lab.router.ip(&format!("link set {} master rack", lab.mux.router_port()));
    lab.await_paths(&VIPS, 1);
}
