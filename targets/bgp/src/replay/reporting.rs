//! Tests of what is reported about a peer: route changes, convergence and statistics.

use std::time::{Duration, SystemTime};

use super::messages::*;
use super::script::{Script, usual_open};
use crate::error::Error;
use crate::{Messages, Prefixes, Statistics};

#[test]
fn only_what_touches_routes_is_news() {
    let mut script = Script::established();
    script.peer.take_news();
    for (bytes, is_news) in [
        (announce(&["10.1.0.0/16", "10.2.0.0/16"]), true),
        (keepalive(), false),
        (update(&[], &[], &[]), false),
        (update(&["10.3.0.0/16"], &[], &[]), false),
        (update(&["10.1.0.0/16"], &[], &[]), true),
    ] {
        script.receive(&bytes);
        assert_eq!(script.peer.take_news(), is_news, "{bytes:?}");
    }
    script.fail(Error::Closed);
    assert!(script.peer.take_news());
    script.wait(59);
    assert!(!script.peer.take_news());
    script.wait(1);
    assert!(script.peer.take_news());
}

#[test]
fn a_peer_with_graceful_restart_is_warm_after_each_familys_end_of_rib() {
    let only_ipv4 = open(65000, 30, 1, &[IPV4, &restart(0x80, 0x80)]);
    for (open, has_ipv6) in [(usual_open(), true), (only_ipv4, false)] {
        let mut script = Script::new(|_, _| {}).opened(&open);
        script.wait(20);
        assert!(!script.peer.is_warm());
        script.receive(&update(&[], &[], &[]));
        assert_eq!(script.peer.is_warm(), !has_ipv6);
        script.receive(&update(&[], &[&unreach(&[])], &[]));
        assert!(script.peer.is_warm());
        script.fail(Error::Closed);
        assert!(!script.peer.is_warm());
    }
}

#[test]
fn any_other_peer_is_warm_once_its_updates_have_paused() {
    let mut script = Script::new(|_, _| {}).opened(&open(65000, 30, 1, &[IPV4, &wide(65000)]));
    for bytes in [announce(&["10.1.0.0/16"]), announce(&["10.2.0.0/16"]), keepalive()] {
        script.wait(1);
        script.receive(&bytes);
        assert!(!script.peer.is_warm());
    }
    script.wait(1);
    script.receive(&announce(&["10.3.0.0/16"]));
    assert!(script.peer.is_warm());
}

#[test]
fn statistics_add_up_over_sessions() {
    let prefixes = ["192.0.2.1/32", "192.0.2.2/32", "2001:db8::/32"].map(|it| it.parse().unwrap());
    let mut script = Script::new(|own, _| own.announce = prefixes.into());
    let at = |seconds: u64| Some(SystemTime::UNIX_EPOCH + Duration::from_secs(1000 + seconds));
    script.peer.set_calendar(script.now, at(0).unwrap());
    let mut script = script.opened(&usual_open());
    script.wait(10);
    script.receive(&[announce(&["10.1.0.0/16"]), announce(&["fd01::/64", "fd02::/64"])].concat());
    script.receive(&[update(&["10.1.0.0/16"], &[], &[]), message(5, &[0, 1, 0, 1])].concat());
    script.change(|own, _| own.announce = prefixes[..2].iter().copied().collect());
    script.wait(1);
    script.receive(&message(3, &[6, 4]));
    script.wait(1);
    let mut script = script.opened(&usual_open());
    script.wait(1);
    script.receive(&message(9, &[]));

    let messages =
        |sent, last_sent, received, last_received| Messages { sent, received, last_sent, last_received };
    let expected = Statistics {
        established: at(12),
        closed: at(13),
        open: messages(2, at(12), 2, at(12)),
        update: messages(9, at(12), 3, at(10)),
        notification: messages(1, at(13), 1, at(11)),
        keep_alive: messages(3, at(12), 2, at(12)),
        route_refresh: messages(0, None, 1, at(10)),
        ipv4: Prefixes { announced: 6, learned: 1, withdrawals_sent: 0, withdrawals_received: 1 },
        ipv6: Prefixes { announced: 1, learned: 2, withdrawals_sent: 1, withdrawals_received: 0 },
    };
    assert_eq!(script.summary().statistics, expected);
}
