//! Tests of BFD, against packets that are written out here and against a second session.

use std::time::{Duration, Instant};

use crate::BfdConfig;
use crate::BfdState::{Down, Init, Up};
use crate::bfd::{Failure, Session};

pub const CONFIG: BfdConfig = BfdConfig { interval: Duration::from_millis(100), multiplier: 3 };
const ADMIN_DOWN: u8 = 0x00;
pub const DOWN: u8 = 0x40;
pub const INIT: u8 = 0x80;
pub const UP: u8 = 0xc0;
pub const POLL: u8 = 0x20;
pub const FINAL: u8 = 0x10;
const INDEPENDENT: u8 = 0x08;
const DEMAND: u8 = 0x02;

/// A packet from discriminator 9, with a TX interval of 200 ms, an RX interval of 50 ms and a multiplier of
/// 5.
pub fn packet(flags: u8, receiver: &[u8]) -> Vec<u8> {
    [
        &[0x20, flags, 5, 24, 0, 0, 0, 9],
        receiver,
        &200_000u32.to_be_bytes(),
        &50_000u32.to_be_bytes(),
        &[0; 4],
    ]
    .concat()
}

/// A session that is up and has no packet due, and its discriminator.
pub fn up(now: Instant) -> (Session, Vec<u8>) {
    let mut session = Session::new(CONFIG, 1, now);
    let own = session.transmit(now).unwrap()[4..8].to_vec();
    session.receive(&packet(INIT, &own), now);
    session.transmit(now).unwrap();
    session.receive(&packet(UP | FINAL, &own), now);
    assert_eq!((session.state(), session.transmit(now)), (Up, None));
    (session, own)
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[test]
fn a_session_is_slow_until_it_is_up_and_then_polls_for_its_own_rate() {
    let now = Instant::now();
    let mut session = Session::new(CONFIG, 1, now);
    let first = session.transmit(now).unwrap();
    let own = &first[4..8];
    let words = |words: [u32; 4]| words.map(u32::to_be_bytes).concat();
    assert_eq!(first, [&[0x20, DOWN, 3, 24], own, &words([0, 1_000_000, 100_000, 0])].concat());
    assert!(session.deadline().unwrap() >= now + millis(750));
    session.receive(&packet(DOWN, &[0; 4]), now);
    assert_eq!((session.state(), session.transmit(now).unwrap()[1]), (Init, INIT));
    session.receive(&packet(UP | POLL, own), now);
    assert_eq!(session.transmit(now).unwrap()[1], UP | FINAL);
    let poll = [&[0x20, UP | POLL, 3, 24], own, &words([9, 100_000, 100_000, 0])].concat();
    assert_eq!(session.transmit(now), Some(poll));
    session.receive(&packet(UP | FINAL, own), now);
    let next = session.deadline().unwrap();
    assert!((millis(75)..=millis(100)).contains(&(next - now)));
    assert_eq!(session.transmit(next).unwrap()[1], UP);
}

#[test]
fn silence_is_a_failure_after_the_peers_multiplier_times_the_slower_rate() {
    let now = Instant::now();
    let (mut session, _) = up(now);
    assert_eq!(session.expire(now + millis(999)), None);
    assert_eq!(session.expire(now + millis(1000)), Some(Failure { is_independent: false }));
    let news = session.transmit(now + millis(1000)).unwrap();
    assert_eq!((&news[..2], &news[8..12]), (&[0x21, DOWN][..], &[0; 4][..]));
}

#[test]
fn a_peer_that_is_turned_off_has_not_failed() {
    let now = Instant::now();
    for (flags, failure) in [(ADMIN_DOWN, None), (DOWN | INDEPENDENT, Some(Failure { is_independent: true }))]
    {
        let (mut session, own) = up(now);
        assert_eq!((session.receive(&packet(flags, &own), now), session.state()), (failure, Down));
        assert_eq!(session.expire(now + millis(60_000)), None);
    }
    assert_eq!(up(now).0.shut_down()[..2], [0x27, ADMIN_DOWN]);
}

#[test]
fn an_unsound_packet_is_ignored() {
    let now = Instant::now();
    let (mut session, own) = up(now);
    let down = packet(DOWN, &own);
    for (at, byte) in
        [(0, 0x40), (1, DOWN | 4), (1, DOWN | 1), (2, 0), (3, 23), (3, 25), (7, 0), (8, !own[0])]
    {
        let mut bytes = down.clone();
        bytes[at] = byte;
        assert_eq!((session.receive(&bytes, now), session.state()), (None, Up), "byte {at}");
    }
    assert_eq!(session.receive(&down[..23], now), None);
    assert!(session.receive(&down, now).is_some());
    session.receive(&packet(INIT, &[0; 4]), now);
    assert_eq!(session.state(), Down);
}

#[test]
fn a_peer_that_wants_no_packets_gets_only_answers() {
    let now = Instant::now();
    let (mut session, own) = up(now);
    session.receive(&packet(UP | DEMAND | POLL, &own), now);
    assert_eq!(session.transmit(now).unwrap()[1], UP | FINAL);
    assert_eq!(session.transmit(now + millis(900)), None);
}

#[test]
fn two_sessions_stay_up_while_their_intervals_change() {
    let mut now = Instant::now();
    let mut sessions = [1, 2].map(|seed| Session::new(CONFIG, seed, now));
    for (side, interval) in [(0, 100), (0, 2000), (1, 10), (0, 10), (1, 500), (1, 20)] {
        sessions[side].configure(BfdConfig { interval: millis(interval), multiplier: 1 });
        let (end, mut packets) = (now + millis(10_000), 0);
        while now < end {
            for from in [0, 1, 0, 1] {
                assert_eq!(sessions[from].expire(now), None);
                while let Some(packet) = sessions[from].transmit(now) {
                    assert_eq!(sessions[1 - from].receive(&packet, now), None);
                    packets += 1;
                }
            }
            now = sessions.iter().filter_map(Session::deadline).min().unwrap();
        }
        assert_eq!(sessions.each_ref().map(Session::state), [Up; 2]);
        assert!(interval != 20 || (1000..1400).contains(&packets), "{packets} packets");
    }
}
