//! Tests with mutated messages. A release build aborts on a panic, so any panic would let a peer stop the
//! daemon.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use southd_lab::fuzz::{self, Rng, mutate};

use super::bfd;
use super::messages::*;
use super::script::{Script, usual_open};
use crate::{BfdState, State};

/// Mutates a sample. The header is usually left valid, or few mutants would get past it.
fn mutant(samples: &[Vec<u8>], random: &mut Rng) -> Vec<u8> {
    let mut sample = random.choice(samples).unwrap().clone();
    if random.u8(..20) == 0 {
        mutate(&mut sample, random);
        return sample;
    }
    let mut body = sample.split_off(19);
    mutate(&mut body, random);
    message(sample[18], &body)
}

#[test]
fn mutated_opens_cause_no_panic() {
    let samples =
        [usual_open(), open(65000, 0, 9, &[&[IPV4, &[2, 0], &[73, 3, 1, b'r', 0], &restart(0, 0)].concat()])];
    let (mut random, mut outcomes) = (fuzz::random(), BTreeSet::new());
    for _ in 0..fuzz::rounds(20_000) {
        let mut script = Script::new(|_, _| {});
        script.connect();
        script.receive(&[mutant(&samples, &mut random), keepalive()].concat());
        outcomes.insert(script.notification());
    }
    assert!(outcomes.contains(&None) && outcomes.len() >= 10, "{outcomes:?}");
}

#[test]
fn mutated_messages_in_a_session_cause_no_panic() {
    let samples = samples();
    let (mut random, mut resets, mut learned) = (fuzz::random(), 0, 0);
    for _ in 0..fuzz::rounds(15_000) {
        let (asn, is_wide) = (random.u16(65000..=65001), random.bool());
        let capabilities = [IPV4, IPV6, &wide(asn.into())];
        let script = Script::new(|_, config| config.asn = asn.into());
        let mut script = script.opened(&open(asn, 30, 1, &capabilities[..2 + usize::from(is_wide)]));
        while script.summary().state == State::Established {
            script.receive(&mutant(&samples, &mut random));
            learned += script.routes().len();
        }
        assert!(!script.error().is_empty() && !script.error().contains(char::is_control));
        resets += usize::from(script.notification().is_some());
    }
    assert!(resets > 1000 && learned > 1000, "{resets} resets and {learned} routes");
}

#[test]
fn mutated_bfd_packets_cause_no_panic() {
    let (mut random, mut now, mut ups) = (fuzz::random(), Instant::now(), 0);
    let (mut session, own) = bfd::up(now);
    let samples = [bfd::DOWN, bfd::INIT, bfd::UP | bfd::POLL, bfd::UP | bfd::FINAL]
        .map(|flags| bfd::packet(flags, &own));
    for _ in 0..fuzz::rounds(200_000) {
        let mut packet = random.choice(&samples).unwrap().clone();
        mutate(&mut packet, &mut random);
        session.receive(&packet, now);
        now += Duration::from_millis(random.u64(..300));
        session.expire(now);
        assert!(std::iter::from_fn(|| session.transmit(now)).take(3).count() < 3);
        assert!(session.deadline().is_some_and(|deadline| deadline > now));
        ups += usize::from(session.state() == BfdState::Up);
    }
    assert!((1000..fuzz::rounds(199_000)).contains(&ups), "up after {ups} packets");
}
