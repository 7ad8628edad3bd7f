//! Tests of how a peer's UPDATEs are handled, valid or not, and of best-path selection.

use std::sync::Arc;

use super::messages::*;
use super::script::{OWN_ID, Script};
use crate::rib::Snapshot;
use crate::{Desired, State};

const PREFIX: &str = "10.1.0.0/16";

fn internal() -> Script {
    Script::new(|_, config| config.asn = 65001).opened(&open(65001, 30, 1, &[IPV4, IPV6, &wide(65001)]))
}

/// Whether a route is still there after it is announced again with `attributes`, which the session must survive.
fn survives(mut script: Script, attributes: &[&[u8]]) -> (bool, String) {
    script.receive(&announce(&[PREFIX, "10.2.0.0/16"]));
    script.receive(&update(&[], attributes, &[PREFIX]));
    assert_eq!(script.summary().state, State::Established, "{attributes:?}: {}", script.error());
    assert_eq!(script.prefixes().last().unwrap(), "10.2.0.0/16");
    (script.summary().received == 2, script.error())
}

#[test]
fn routes_of_both_families_are_learned_and_withdrawn() {
    let mut script = Script::established();
    let (med, community) = (attribute(0x80, 4, &[0, 0, 0, 7]), attribute(0xc0, 8, &[0, 1, 0, 2]));
    let attributes =
        [&reach(&["2001:db8::/32"]), ORIGIN, &as_path(&[65000, 70000]), NEXT_HOP, &med, &community];
    script.receive(&update(&[], &attributes, &["10.1.255.0/17", "224.1.0.0/16"]));
    assert_eq!(script.prefixes(), ["10.1.128.0/17", "2001:db8::/32"]);
    for (route, hop) in script.routes().into_iter().zip(["10.0.0.1", "fd00::1"]) {
        assert_eq!((route.next_hop, route.as_path), (hop.parse().ok(), vec![65000, 70000]));
        assert_eq!((route.med, route.communities), (Some(7), vec![0x1_0002]));
    }
    script.receive(&update(&["10.1.128.0/17"], &[&unreach(&["2001:db8::/32"])], &[]));
    assert_eq!(script.summary().received, 0);
}

#[test]
fn a_route_that_has_been_through_us_is_dropped() {
    let (path, originator) = (as_path(&[65000]), attribute(0x80, 9, &OWN_ID.to_be_bytes()));
    let dropped = (false, String::new());
    assert_eq!(survives(Script::established(), &[ORIGIN, &as_path(&[65000, 65001, 7]), NEXT_HOP]), dropped);
    assert_eq!(survives(Script::established(), &[ORIGIN, &path, &[0x40, 3, 4, 10, 0, 0, 2]]), dropped);
    assert_eq!(survives(internal(), &[ORIGIN, &path, NEXT_HOP, &originator]), dropped);
}

#[test]
fn a_two_byte_peers_path_is_completed_from_as4_path() {
    let narrow = attribute(0x40, 2, &[2, 2, 0xfd, 0xe8, 0x5b, 0xa0]);
    let as4_path = attribute(0xc0, 17, &[2, 1, 0, 1, 0x11, 0x70]);
    let aggregators = [attribute(0xc0, 7, &[0, 9, 1, 1, 1, 1]), attribute(0xc0, 18, &[1; 8])].concat();
    for (extra, expected) in [
        (as4_path.clone(), 70000),
        ([as4_path, aggregators].concat(), 23456),
        (attribute(0xc0, 17, &[2, 3, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3]), 23456),
        (attribute(0xc0, 17, &[2, 9]), 23456),
    ] {
        let mut script = Script::new(|_, _| {}).opened(&open(65000, 30, 1, &[]));
        script.receive(&update(&[], &[ORIGIN, &narrow, NEXT_HOP, &extra], &[PREFIX]));
        assert_eq!(script.routes()[0].as_path, [65000, expected]);
    }
}

#[test]
fn a_bad_or_missing_attribute_withdraws_only_its_own_routes() {
    let path = &as_path(&[65000])[..];
    let cases: [(&[&[u8]], &str); 17] = [
        (&[path, NEXT_HOP], "no ORIGIN"),
        (&[ORIGIN, NEXT_HOP], "no AS_PATH"),
        (&[ORIGIN, path], "no NEXT_HOP"),
        (&[&[0x40, 1, 1, 3], path, NEXT_HOP], "ORIGIN"),
        (&[&[0xc0, 1, 1, 0], path, NEXT_HOP], "ORIGIN"),
        (&[ORIGIN, &[0x40, 2, 2, 2, 0], NEXT_HOP], "AS_PATH"),
        (&[ORIGIN, &as_path(&[65000, 0]), NEXT_HOP], "AS_PATH"),
        (&[ORIGIN, path, &[0x40, 3, 3, 10, 0, 0]], "NEXT_HOP"),
        (&[ORIGIN, path, &[0x40, 3, 4, 0, 0, 0, 0]], "unusable next hop"),
        (&[ORIGIN, path, NEXT_HOP, &[0x80, 4, 1, 0]], "MULTI_EXIT_DISC"),
        (&[ORIGIN, path, NEXT_HOP, &[0x40, 5, 1, 0]], "LOCAL_PREF"),
        (&[ORIGIN, path, NEXT_HOP, &[0xc0, 8, 0]], "COMMUNITIES"),
        (&[ORIGIN, path, NEXT_HOP, &[0x80, 9, 1, 0]], "ORIGINATOR_ID"),
        (&[ORIGIN, path, NEXT_HOP, &[0x80, 10, 1, 0]], "CLUSTER_LIST"),
        (&[ORIGIN, path, NEXT_HOP, &[0xc0, 16, 4, 0, 0, 0, 0]], "EXTENDED_COMMUNITIES"),
        (&[ORIGIN, path, NEXT_HOP, &[0xc0, 99, 9, 0]], "overruns"),
        (&[ORIGIN, path, NEXT_HOP, &[0xc0]], "overruns"),
    ];
    for (attributes, cause) in cases {
        let (is_there, error) = survives(internal(), attributes);
        assert!(!is_there && error.contains(cause), "{cause}: {error}");
    }
    let mut script = Script::established();
    script.receive(&announce(&["2001:db8::/32"]));
    script.receive(&update(&[], &[&[0x40, 1, 0], path, &reach(&["2001:db8::/32"])], &[]));
    assert_eq!((script.summary().state, script.summary().received), (State::Established, 0));
}

#[test]
fn an_attribute_that_does_not_matter_is_discarded() {
    let extras: [&[u8]; 8] = [
        &[0x40, 1, 1, 9],
        &[0x40, 5, 1, 0],
        &[0x40, 6, 1, 0],
        &[0xc0, 7, 1, 0],
        &[0x80, 9, 1, 0],
        &[0xc0, 99, 1, 0],
        &[0xa0, 4, 4, 0, 0, 0, 1],
        &[0x80, 14, 4, 0, 25, 70, 9],
    ];
    for extra in extras {
        let outcome = survives(Script::established(), &[ORIGIN, &as_path(&[65000]), NEXT_HOP, extra]);
        assert_eq!(outcome, (true, String::new()), "{extra:?}");
    }
}

#[test]
fn an_update_whose_prefixes_cannot_be_known_ends_the_session() {
    let reach = reach(&["2001:db8::/32"]);
    let short_hop = attribute(0x80, 14, &[&[0, 2, 1, 15][..], &NEXT_HOP6, &[0]].concat());
    for (bytes, subcode) in [
        (message(2, &[0, 9, 0, 0]), 1),
        (message(2, &[0, 0, 0, 9]), 1),
        (update(&[], &[&reach, &reach], &[]), 1),
        (update(&[], &[&reach[..9]], &[PREFIX]), 1),
        (update(&[], &[&[0x40, 1, 200], &reach], &[]), 1),
        (update(&[], &[&[0x40, 99, 0]], &[PREFIX]), 2),
        (update(&[], &[&short_hop], &[]), 9),
        (update(&[], &[&[0x80, 15, 4, 0, 2, 1, 64]], &[]), 9),
        (message(2, &[0, 0, 0, 0, 33, 10, 0, 0, 0]), 10),
        (message(2, &[0, 2, 24, 10, 0, 0]), 10),
    ] {
        let mut script = Script::established();
        script.receive(&bytes);
        assert_eq!(script.notification(), Some((3, subcode)), "{bytes:?}");
    }
}

#[test]
fn each_step_of_the_decision_outweighs_the_later_ones() {
    let word = |flags, code, value: u32| attribute(flags, code, &value.to_be_bytes());
    let (short, long, none) = (&as_path(&[7])[..], &as_path(&[7, 8])[..], &[][..]);
    let with_set = attribute(0x40, 2, &[1, 3, 0, 0, 0, 7, 0, 0, 0, 8, 0, 0, 0, 9]);
    let (incomplete, med, clusters) = (&[0x40, 1, 1, 2][..], word(0x80, 4, 5), word(0x80, 10, 1));
    type Offer<'a> = (u16, u32, [&'a [u8]; 3]);
    let cases: [(&str, Offer, Offer); 9] = [
        (
            "preference",
            (65001, 2, [ORIGIN, long, &word(0x40, 5, 101)]),
            (65000, 1, [ORIGIN, short, &word(0x40, 5, 200)]),
        ),
        ("length", (65000, 2, [incomplete, short, none]), (65000, 1, [ORIGIN, long, none])),
        ("a set is one hop", (65000, 2, [ORIGIN, &with_set, none]), (65000, 1, [ORIGIN, long, none])),
        ("origin", (65000, 2, [ORIGIN, short, &med]), (65000, 1, [incomplete, short, none])),
        ("MED", (65001, 2, [ORIGIN, short, none]), (65000, 1, [ORIGIN, short, &med])),
        ("external", (65000, 2, [ORIGIN, short, &med]), (65001, 1, [ORIGIN, &as_path(&[8]), none])),
        ("router ID", (65000, 1, [ORIGIN, short, none]), (65000, 2, [ORIGIN, short, none])),
        (
            "originator",
            (65001, 2, [ORIGIN, short, &clusters]),
            (65001, 1, [ORIGIN, short, &word(0x80, 9, 3)]),
        ),
        ("clusters", (65001, 1, [ORIGIN, short, none]), (65001, 1, [ORIGIN, short, &clusters])),
    ];
    for (step, winner, loser) in cases {
        let learned = [(9, winner), (1, loser)].map(|(host, (asn, router_id, attributes))| {
            let script =
                Script::new(|_, config| (config.address, config.asn) = ([10, 0, 0, host].into(), asn.into()));
            let mut script = script.opened(&open(asn, 30, router_id, &[&wide(asn.into())]));
            script.receive(&update(&[], &[&attributes.concat(), NEXT_HOP], &[PREFIX]));
            script.peer.learned()
        });
        let mut snapshot = Snapshot { own: Arc::default(), learned: learned.into() };
        let outcome = |snapshot: &Snapshot| {
            snapshot.routes().iter().map(|it| (it.peer, it.is_best)).collect::<Vec<_>>()
        };
        let (winner, loser) = (Some([10, 0, 0, 9].into()), Some([10, 0, 0, 1].into()));
        assert_eq!(outcome(&snapshot), [(winner, true), (loser, false)], "{step}");
        snapshot.own =
            Arc::new(Desired { announce: [PREFIX.parse().unwrap()].into(), ..Desired::default() }.into());
        assert_eq!(outcome(&snapshot), [(None, true), (loser, false), (winner, false)]);
    }
}

#[test]
fn a_peer_whose_routes_are_not_used_has_no_limit_and_only_a_sample_is_kept() {
    let announce_many = |script: &mut Script, blocks: std::ops::Range<u8>| {
        for block in blocks {
            let prefixes = Vec::from_iter((0..250).map(|it| format!("10.{block}.{it}.0/24")));
            script.receive(&announce(&Vec::from_iter(prefixes.iter().map(String::as_str))));
        }
    };
    let set_limit = |script: &mut Script, limit| script.change(|_, config| config.max_prefixes = limit);
    let seen = |script: &Script| (script.summary().state == State::Established, script.summary().received);
    let mut script = Script::established();
    announce_many(&mut script, 0..1);
    assert_eq!(seen(&script), (true, 250));
    set_limit(&mut script, crate::PeerConfig::ANNOUNCE_ONLY);
    assert_eq!(seen(&script), (true, 100));
    announce_many(&mut script, 1..80);
    script.receive(&announce(&["2001:db8::/32"]));
    assert_eq!((seen(&script), script.summary().statistics.ipv4.learned), ((true, 101), 20_000));

    // A limit counts all of the peer's routes, so the peer must send them again.
    set_limit(&mut script, 50_000);
    assert_eq!((seen(&script), script.closed.len()), ((false, 0), 1));
}
