//! Tests of the routes that are announced to a peer.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::messages::*;
use super::script::{LOCAL, Script, usual_open};
use crate::State;
use crate::fsm::Event;
use crate::wire::{Encoding, Update};

const OWN_HOP: &[u8] = &[0x40, 3, 4, 10, 0, 0, 2];
const VIP: &str = "192.0.2.1/32";

fn set(prefixes: &[&str]) -> BTreeSet<IpNet> {
    prefixes.iter().map(|prefix| prefix.parse().unwrap()).collect()
}

fn hosts(numbers: impl Iterator<Item = u32>) -> BTreeSet<IpNet> {
    let pair = |n: u32| {
        [IpAddr::V4(Ipv4Addr::from(0x6440_0000 + n)), Ipv6Addr::from(0xfd << 120 | u128::from(n)).into()]
    };
    numbers.flat_map(pair).map(IpNet::from).collect()
}

/// Applies UPDATEs as the peer would.
fn replay(table: &mut BTreeMap<IpNet, IpAddr>, messages: &[Vec<u8>]) {
    for message in messages {
        let update =
            Update::read(&message[19..], Encoding { has_wide_asns: true, is_internal: false }).unwrap();
        for prefix in &update.withdrawn {
            assert!(table.remove(prefix).is_some(), "{prefix} was never announced");
        }
        for (path, prefixes) in update.announced {
            table.extend(prefixes.into_iter().map(|prefix| (prefix, path.next_hop)));
        }
    }
}

#[test]
fn the_path_suits_the_kind_of_peer() {
    let through_as_trans =
        [&[0x40, 2, 4, 2, 1, 0x5b, 0xa0], OWN_HOP, &[0xc0, 17, 6, 2, 1, 0, 1, 0x11, 0x70]].concat();
    for (asn, open, attributes) in [
        (70000, usual_open(), [&as_path(&[70000]), OWN_HOP].concat()),
        (70000, open(65000, 30, 1, &[]), through_as_trans),
        (65001, open(65000, 30, 1, &[]), [&[0x40, 2, 4, 2, 1, 0xfd, 0xe9], OWN_HOP].concat()),
        (65000, usual_open(), [&as_path(&[]), OWN_HOP, &[0x40, 5, 4, 0, 0, 0, 100]].concat()),
    ] {
        let mut script = Script::new(|own, _| (own.asn, own.announce) = (asn, set(&[VIP]))).opened(&open);
        assert_eq!(script.sent()[..2], [update(&[], &[ORIGIN, &attributes], &[VIP]), update(&[], &[], &[])]);
    }
}

#[test]
fn only_the_difference_is_sent_and_never_a_learned_route() {
    let mut script = Script::new(|own, _| own.announce = set(&[VIP, "192.0.2.2/32"])).opened(&usual_open());
    script.sent();
    script.receive(&announce(&["10.1.0.0/16"]));
    script.change(|own, _| own.announce = set(&[VIP, "0.0.0.0/0"]));
    let added = update(&[], &[ORIGIN, &as_path(&[65001]), OWN_HOP], &["0.0.0.0/0"]);
    assert_eq!(script.sent(), [update(&["192.0.2.2/32"], &[], &[]), added]);
    script.change(|_, _| {});
    assert_eq!((script.sent().len(), script.summary().announced), (0, 2));
}

#[test]
fn a_refresh_repeats_one_family() {
    let mut script =
        Script::new(|own, _| own.announce = set(&[VIP, "2001:db8::1/128"])).opened(&usual_open());
    let first = script.sent().remove(0);
    script.receive(
        &[message(5, &[0, 25, 0, 70]), message(5, &[0, 2, 1, 1]), message(5, &[0, 1, 0, 1])].concat(),
    );
    assert_eq!(script.sent(), [first]);
}

#[test]
fn updates_are_full_and_within_the_limit() {
    let (mut script, mut table) = (Script::established(), BTreeMap::new());
    script.sent();
    for wanted in [hosts(0..5000), BTreeSet::new()] {
        script.change(|own, _| own.announce = wanted.clone());
        let messages = script.sent();
        assert!(messages.iter().all(|message| message.len() <= 4096));
        assert_eq!(
            messages.iter().filter(|message| message.len() <= 4096 - 17).count(),
            2,
            "each family's last"
        );
        replay(&mut table, &messages);
        assert!(table.keys().eq(&wanted));
    }
}

#[test]
fn a_slow_peer_is_sent_one_batch_at_a_time_and_ends_with_the_latest_table() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20 {
        let (mut script, mut table) = (Script::established(), BTreeMap::new());
        script.sent();
        script.is_reading = false;
        for _ in 0..4 {
            for _ in 0..3 {
                let start = random.u32(..1500);
                script.change(|own, _| {
                    own.announce = hosts(start..start + random.u32(..1500));
                    own.next_hops = (1..3).map(|last| [0xfd00, 0, 0, 0, 0, 0, 1, last].into()).collect();
                    own.next_hops.drain(..random.usize(..3));
                });
                script.receive(&message(5, &[0, 1, 0, 1]));
            }
            let batch = script.sent();
            assert!(batch.concat().len() <= 16384);
            replay(&mut table, &batch);
            script.peer.handle(script.link, Event::Drained, script.now);
        }
        script.is_reading = true;
        script.settle();
        replay(&mut table, &script.sent());
        let other = script.own.next_hops.first().copied();
        let hop = |prefix: &IpNet| Some((*prefix, if prefix.addr().is_ipv4() { LOCAL } else { other? }));
        assert!(table == script.own.announce.iter().filter_map(hop).collect());
        assert_eq!((script.summary().announced, script.summary().ipv6), (table.len(), other.is_some()));
    }
}

#[test]
fn a_peer_that_talks_and_never_reads_is_dropped() {
    let mut script = Script::established();
    script.sent();
    script.is_reading = false;
    for _ in 0..49 {
        assert_eq!(script.summary().state, State::Established);
        script.receive(&keepalive());
        script.wait(10);
    }
    assert_eq!(
        (script.sent(), script.error()),
        (vec![keepalive()], "the peer has stopped reading from its connection".into())
    );
}
