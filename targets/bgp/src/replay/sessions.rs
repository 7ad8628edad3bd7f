//! Tests of opening, keeping and ending sessions.

use std::time::Duration;

use super::messages::*;
use super::script::{OWN_ID, Script, usual_open};
use crate::error::Error;
use crate::fsm::Event;
use crate::{BfdConfig, Desired, PeerConfig, State};

type Change = fn(&mut Desired, &mut PeerConfig);

#[test]
fn a_session_opens_from_bytes_that_come_one_at_a_time() {
    let mut script = Script::new(|own, _| own.asn = 4_200_000_000);
    let mut states = vec![script.summary().state];
    script.connect();
    let capabilities =
        [IPV4, IPV6, &[2, 0], &wide(4_200_000_000), &[64, 10, 0, 120, 0, 1, 1, 0, 0, 2, 1, 0]].concat();
    assert_eq!(script.sent(), [open(23456, 90, OWN_ID, &[&capabilities])]);
    for byte in [usual_open(), keepalive()].concat() {
        script.receive(&[byte]);
        states.push(script.summary().state);
    }
    states.dedup();
    assert_eq!(states, [State::Connect, State::OpenSent, State::OpenConfirm, State::Established]);
    let ends_of_rib = [update(&[], &[], &[]), update(&[], &[&[0x90, 15, 0, 3, 0, 2, 1]], &[])];
    assert_eq!(script.sent(), [&[keepalive()][..], &ends_of_rib].concat());
}

#[test]
fn a_bad_opening_gets_the_notification_that_names_its_fault() {
    let edited = |at: usize, byte| {
        let mut open = usual_open();
        open[at] = byte;
        open
    };
    for (bytes, expected) in [
        (edited(3, 0), (1, 1)),
        (edited(16, 0x20), (1, 2)),
        (message(4, &[0]), (1, 2)),
        (message(9, &[]), (1, 3)),
        (edited(28, 200), (2, 0)),
        (edited(19, 3), (2, 1)),
        (open(65009, 30, 1, &[]), (2, 2)),
        (open(65000, 30, 1, &[&wide(70000)]), (2, 2)),
        (open(65000, 30, 0, &[]), (2, 3)),
        (edited(29, 1), (2, 4)),
        (open(65000, 2, 1, &[]), (2, 6)),
        (open(65000, 30, 1, &[&[1, 4, 0, 25, 0, 70]]), (2, 7)),
        (keepalive(), (5, 1)),
        ([usual_open(), announce(&["10.1.0.0/16"])].concat(), (5, 2)),
        ([usual_open(), keepalive(), usual_open()].concat(), (5, 3)),
    ] {
        let mut script = Script::new(|_, _| {});
        script.connect();
        script.receive(&bytes);
        assert_eq!((script.notification(), script.summary().state), (Some(expected), State::Active));
    }
}

#[test]
fn unknown_capabilities_and_the_long_form_of_parameters_are_accepted() {
    let odd = [&[8, 4, 0, 1, 4, 2][..], &[1, 4, 0x77, 0x77, 0, 1], &[200, 1, 0], IPV6].concat();
    let summary = Script::new(|_, _| {}).opened(&open(65000, 30, 0xe000_0001, &[&odd])).summary();
    assert_eq!((summary.ipv4, summary.ipv6, summary.graceful_restart), (false, true, false));
    let long = message(1, &[&[4, 0xfd, 0xe8, 0, 30, 0, 0, 0, 1, 255, 255, 0, 9, 2, 0, 6], IPV6].concat());
    assert!(Script::new(|_, _| {}).opened(&long).summary().ipv6);
    let summary = Script::new(|_, _| {}).opened(&open(65000, 30, 1, &[])).summary();
    assert_eq!((summary.ipv4, summary.ipv6), (true, false));
}

#[test]
fn the_shorter_hold_time_paces_keepalives_and_ends_a_silent_session() {
    let mut script = Script::established();
    script.sent();
    script.wait(29);
    assert_eq!(script.sent(), [keepalive(), keepalive()]);
    script.receive(&announce(&["10.1.0.0/16"]));
    script.wait(29);
    assert_eq!(script.summary().state, State::Established);
    script.wait(1);
    assert_eq!((script.notification(), script.summary().received), (Some((4, 0)), 0));
    assert!(script.error().contains("hold time of 30 s"));
}

#[test]
fn a_hold_time_of_zero_needs_no_keepalives() {
    let mut script = Script::new(|_, config| config.hold_time = Duration::ZERO).opened(&usual_open());
    script.sent();
    script.wait(100_000);
    assert_eq!((script.sent().len(), script.summary().state), (0, State::Established));
}

#[test]
fn dialling_backs_off_from_a_fifth_of_a_second_to_four() {
    let mut script = Script::new(|_, _| {});
    for _ in 0..40 {
        script.fail(Error::Refused);
        script.wait_for_dial();
    }
    let pauses: Vec<_> = script.dials.windows(2).map(|pair| (pair[1] - pair[0]).as_millis()).collect();
    assert!((150..=200).contains(&pauses[0]), "{pauses:?}");
    assert!(pauses[5..].iter().all(|pause| (3000..=4000).contains(pause)), "{pauses:?}");
}

#[test]
fn a_dial_or_a_handshake_that_hangs_is_given_up() {
    let mut script = Script::new(|_, _| {});
    script.wait_for_dial();
    assert!(script.error().contains("password"));
    let link = script.connect();
    script.wait_for_dial();
    assert!(script.closed.contains(&link) && script.error().contains("did not finish"));
}

#[test]
fn a_passive_speaker_waits_and_accepts_only_on_its_own_address() {
    let mut script = Script::new(|_, config| {
        (config.passive, config.local_address) = (true, Some(super::script::LOCAL));
    });
    script.wait(1000);
    assert_eq!((script.dials.len(), script.summary().state), (0, State::Active));
    assert_eq!(script.peer.accept([10, 0, 0, 3].into(), script.now), None);
    script.accept().unwrap();
    script.receive(&[usual_open(), keepalive()].concat());
    assert_eq!(script.summary().state, State::Established);
}

#[test]
fn a_collision_keeps_the_connection_that_the_greater_speaker_dialled() {
    for (router_id, keeps_dialled) in [(OWN_ID - 1, true), (OWN_ID, true), (OWN_ID + 1, false)] {
        for dialled_opens_first in [true, false] {
            let mut script = Script::new(|_, _| {});
            let (dialled, accepted) = (script.connect(), script.accept().unwrap());
            for link in if dialled_opens_first { [dialled, accepted] } else { [accepted, dialled] } {
                script.event(link, Event::Received(&open(65000, 30, router_id, &[])));
            }
            let (kept, lost) = if keeps_dialled { (dialled, accepted) } else { (accepted, dialled) };
            script.link = lost;
            assert_eq!((script.notification(), script.error().as_str()), (Some((6, 7)), ""));
            script.event(kept, Event::Received(&keepalive()));
            assert_eq!((script.summary().state, script.closed), (State::Established, vec![lost]));
        }
    }
}

#[test]
fn a_second_connection_does_not_disturb_a_session() {
    assert_eq!(Script::new(|_, _| {}).opened(&open(65000, 30, 1, &[])).accept(), None);
    let mut script = Script::established();
    let second = script.accept().unwrap();
    script.receive(b"GET / HTTP/1.1\r\nHost: mux\r\n\r\n");
    assert_eq!((script.summary().state, script.error().as_str()), (State::Established, ""));
    assert_eq!(script.closed, [second]);
}

#[test]
fn a_telling_error_outlasts_bare_failures_until_a_session_opens() {
    let mut script = Script::new(|_, _| {});
    script.connect();
    script.receive(&open(65009, 30, 1, &[]));
    for sequel in [Error::Closed, Error::Refused, Error::NoAnswer] {
        script.wait_for_dial();
        script.fail(sequel);
        assert_eq!(script.error(), "the peer is in AS 65009, and is configured here as AS 65000");
    }
    script.wait_for_dial();
    assert_eq!(script.opened(&usual_open()).summary().last_error, None);
}

#[test]
fn a_shutdown_communication_is_escaped() {
    let mut script = Script::established();
    script.receive(&message(3, b"\x06\x02\x0aback\n\x1b[2J\xff"));
    let expected =
        "the peer sent a notification: administrative shutdown (6/2): \"back\\n\\u{1b}[2J\u{fffd}\"";
    assert_eq!((script.error().as_str(), script.notification()), (expected, None));
}

#[test]
fn only_a_change_of_the_sessions_own_parameters_resets_it() {
    let changes: [(Change, bool); 13] = [
        (|own, _| own.announce = ["192.0.2.1/32".parse().unwrap()].into(), false),
        (|own, _| own.next_hops.clear(), false),
        (|own, _| own.forwarding_preserved = true, false),
        (|_, config| config.passive = true, false),
        (|_, config| config.max_prefixes = 5, false),
        (|_, config| config.bfd = Some(BfdConfig { interval: Duration::from_secs(1), multiplier: 3 }), false),
        (|own, _| own.asn += 1, true),
        (|own, _| own.router_id += 1, true),
        (|_, config| config.asn += 1, true),
        (|_, config| config.password = Some("sesame".to_owned().into()), true),
        (|_, config| config.local_address = Some([10, 0, 0, 3].into()), true),
        (|_, config| config.hold_time *= 2, true),
        (|_, config| config.restart_time *= 2, true),
    ];
    for (number, (change, resets)) in changes.into_iter().enumerate() {
        let mut script = Script::established();
        script.change(change);
        assert_eq!(script.notification(), resets.then_some((6, 6)), "change {number}");
    }
}

#[test]
fn a_peer_that_cannot_work_is_idle_and_its_password_stays_secret() {
    let mut script = Script::new(|_, config| config.password = Some("sesame".repeat(14).into()));
    assert_eq!((script.summary().state, script.accept(), script.dials.len()), (State::Idle, None, 0));
    assert_eq!(script.error(), "the password must have 1 to 80 bytes");
    assert!(!format!("{:?}", script.config).contains("sesame"));
    script.change(|_, config| config.password = None);
    script.wait(1);
    assert_eq!((script.summary().state, script.error().as_str()), (State::Connect, ""));
}

#[test]
fn a_peer_over_its_prefix_limit_is_refused_for_a_while() {
    let mut script = Script::new(|_, config| config.max_prefixes = 2).opened(&usual_open());
    script.receive(&announce(&["10.1.0.0/16", "10.2.0.0/16"]).repeat(2));
    assert_eq!(script.summary().received, 2);
    script.receive(&announce(&["2001:db8::/32"]));
    assert_eq!(script.sent().pop(), Some(message(3, &[6, 1, 0, 1, 1, 0, 0, 0, 2])));
    script.wait(29);
    assert_eq!((script.summary().state, script.summary().received, script.accept()), (State::Idle, 0, None));
    script.wait(1);
    assert_eq!(script.summary().state, State::Connect);
    assert!(script.error().contains("more than 2 prefixes"));
}
