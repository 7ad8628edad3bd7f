//! Tests of graceful restart, as the restarting side and as the helper.

use std::time::Duration;

use super::messages::*;
use super::script::{Script, usual_open};
use crate::error::Error;
use crate::wire::Open;

const STALE: [&str; 3] = ["10.1.0.0/16 stale", "10.2.0.0/16 stale", "2001:db8::/32 stale"];

fn with_routes(mut script: Script) -> Script {
    script.receive(&[announce(&["10.1.0.0/16", "10.2.0.0/16"]), announce(&["2001:db8::/32"])].concat());
    assert_eq!(script.summary().received, 3);
    script
}

fn restarting() -> Script {
    let mut script = with_routes(Script::established());
    script.fail(Error::Closed);
    script.wait_for_dial();
    assert_eq!(script.prefixes(), STALE);
    script
}

#[test]
fn the_restart_bit_is_only_for_the_first_session_and_forwarding_goes_on_after_it() {
    for is_preserved in [true, false] {
        let mut script = Script::new(|own, _| own.forwarding_preserved = is_preserved);
        for (opens, expected) in
            [(false, [is_preserved; 2]), (true, [is_preserved; 2]), (true, [false, true])]
        {
            script.connect();
            let restart = Open::read(&script.sent()[0][19..]).unwrap().restart.unwrap();
            assert_eq!((restart.has_restarted, restart.forwarding.0), (expected[0], [Some(expected[1]); 2]));
            if opens {
                script.receive(&[usual_open(), keepalive()].concat());
            }
            script.fail(Error::Closed);
            script.wait_for_dial();
        }
    }
}

#[test]
fn each_familys_end_of_rib_removes_what_the_peer_did_not_announce_again() {
    let mut script = restarting().opened(&usual_open());
    script.receive(&announce(&["10.1.0.0/16"]));
    assert_eq!(script.prefixes(), ["10.1.0.0/16", STALE[1], STALE[2]]);
    script.receive(&update(&[], &[], &[]));
    assert_eq!(script.prefixes(), ["10.1.0.0/16", STALE[2]]);
    script.receive(&update(&[], &[&unreach(&[])], &[]));
    assert_eq!(script.prefixes(), ["10.1.0.0/16"]);
}

#[test]
fn stale_routes_go_when_the_peer_stays_away_or_never_ends_its_rib() {
    let never_ending = restarting().opened(&open(65000, 0, 1, &[IPV4, IPV6, &restart(0x80, 0x80)]));
    for (mut script, seconds) in [(restarting(), 60), (never_ending, 360)] {
        script.wait(seconds - 1);
        assert_eq!(script.prefixes(), STALE);
        script.wait(1);
        assert_eq!(script.summary().received, 0);
    }
}

#[test]
fn a_family_whose_forwarding_was_lost_is_dropped_when_the_peer_returns() {
    assert_eq!(
        restarting().opened(&open(65000, 30, 1, &[IPV4, IPV6, &restart(0, 0x80)])).prefixes(),
        [STALE[2]]
    );
    assert_eq!(restarting().opened(&open(65000, 30, 1, &[IPV4, IPV6])).summary().received, 0);
}

#[test]
fn a_route_does_not_outlive_two_restarts() {
    let mut script = restarting().opened(&usual_open());
    script.receive(&announce(&["10.1.0.0/16"]));
    script.fail(Error::Closed);
    assert_eq!(script.prefixes(), [STALE[0]]);
}

#[test]
fn a_new_session_replaces_one_whose_end_was_not_seen() {
    let mut script = with_routes(Script::established());
    let old = script.link;
    script.accept().unwrap();
    script.receive(&[usual_open(), keepalive()].concat());
    assert_eq!(script.prefixes(), STALE);
    script.link = old;
    assert_eq!((script.notification(), script.closed), (None, vec![old]));
}

#[test]
fn nothing_is_kept_after_a_notification_or_unless_both_sides_offer_it() {
    let mut script = with_routes(Script::established());
    script.receive(&message(3, &[6, 2]));
    assert_eq!(script.summary().received, 0);

    let unwilling = Script::new(|_, config| config.restart_time = Duration::ZERO).opened(&usual_open());
    let only_helps =
        Script::new(|_, _| {}).opened(&open(65000, 30, 1, &[IPV4, IPV6, &wide(65000), &[64, 2, 0, 60]]));
    for mut script in [unwilling, only_helps].map(with_routes) {
        script.fail(Error::Closed);
        assert_eq!(script.summary().received, 0);
    }
}

#[test]
fn bfd_ends_a_session_but_ends_a_restart_only_if_it_is_independent() {
    let mut script = with_routes(Script::established());
    script.peer.path_failed(false, script.now);
    script.settle();
    assert_eq!((script.notification(), script.summary().received), (Some((6, 10)), 0));

    let mut script = restarting();
    script.peer.path_failed(false, script.now);
    assert_eq!(script.prefixes(), STALE);
    script.peer.path_failed(true, script.now);
    assert_eq!(script.summary().received, 0);
}
