//! The bodies and seeds of the fuzz targets `bgp` and `bfd`. A body returns whether its input got past the
//! parser.

use std::time::{Duration, Instant};

use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::wire::deserializer::BgpParsingContext;
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFromWithOneInput;

use super::messages::*;
use super::script::{Script, usual_open};
use crate::bfd::{Packet, Session};
use crate::error::Error;
use crate::{BfdConfig, BfdState, Change, Criterion, PeerConfig, Policy, Rule, State};

/// The bits of a BGP input's first byte, which configure the peer.
const INTERNAL: u8 = 1;
const LOW_LIMIT: u8 = 2;
const ANNOUNCE_ONLY: u8 = 4;
const IMPORT_POLICY: u8 = 8;

/// The kinds of step in a BGP input. Any other value is a message type, and gets a valid header.
const RAW_BYTES: u8 = 0;
const WAIT: u8 = 6;
const CONNECTION_LOST: u8 = 7;
const PEER_CONNECTS: u8 = 8;

/// Splits an input into steps, each a kind, a length and that many bytes.
fn steps(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let &[kind, high, low] = input.split_off(..3)?.first_chunk()?;
        let length = usize::from(u16::from_be_bytes([high, low])).min(input.len());
        Some((kind, input.split_off(..length)?))
    })
}

fn step(kind: u8, bytes: &[u8]) -> Vec<u8> {
    [&[kind][..], &(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn script(flags: u8) -> Script {
    Script::new(|own, config| {
        own.announce = ["203.0.113.1/32", "2001:db8:f::1/128"].iter().flat_map(|it| it.parse()).collect();
        if flags & INTERNAL != 0 {
            config.asn = own.asn;
        }
        if flags & LOW_LIMIT != 0 {
            config.max_prefixes = 4;
        }
        if flags & ANNOUNCE_ONLY != 0 {
            config.max_prefixes = PeerConfig::ANNOUNCE_ONLY;
        }
        if flags & IMPORT_POLICY != 0 {
            let changes = vec![Change::Prepend(vec![7]), Change::AddCommunities(vec![9])];
            let refusal =
                Rule { accepts: Some(false), criteria: vec![Criterion::Asns(8..=9)], changes: vec![] };
            config.import = Policy(vec![refusal, Rule { changes, ..Rule::default() }]);
        }
    })
}

/// Acts as the peer of the state machine, following the input's steps.
pub fn bgp(input: &[u8]) -> bool {
    let Some((flags, input)) = input.split_first() else { return false };
    let (mut script, mut was_established) = (script(*flags), false);
    for (kind, bytes) in steps(input) {
        if script.summary().state == State::Connect {
            script.connect();
        }
        match kind {
            RAW_BYTES => script.receive(bytes),
            WAIT => script.wait(bytes.first().copied().unwrap_or(1).into()),
            CONNECTION_LOST => script.fail(Error::Closed),
            PEER_CONNECTS => drop(script.accept()),
            _ => script.receive(&message(kind, bytes)),
        }
        for sent in script.sent() {
            // The size of the ASNs in an UPDATE depends on the peer's OPEN.
            let is_read = [true, false].into_iter().any(|is_wide| {
                let mut context = BgpParsingContext::default();
                context.set_asn4(is_wide);
                BgpMessage::parse(&mut SliceReader::new(&sent), &mut context).is_ok()
            });
            assert!(is_read && sent.len() <= 4096, "it sent the malformed {sent:x?}");
        }
        assert!(!script.error().contains(char::is_control), "{:?}", script.error());
        was_established |= script.summary().state == State::Established;
    }
    let routes = script.routes();
    for route in &routes {
        assert_eq!(route.prefix, route.prefix.trunc());
        assert!(!route.as_path.iter().any(|asn| [0, script.own.asn].contains(asn)), "{route:?}");
        assert!(route.next_hop.is_some_and(|hop| hop.is_ipv4() == route.prefix.addr().is_ipv4()));
        assert!(route.is_stale || script.summary().state == State::Established, "{route:?}");
    }
    let most = match script.config.max_prefixes {
        PeerConfig::ANNOUNCE_ONLY => 2 * PeerConfig::SAMPLE,
        limit => limit as usize,
    };
    assert!(routes.iter().filter(|route| !route.is_stale).count() <= most);
    was_established
}

pub fn bgp_seeds() -> Vec<Vec<u8>> {
    let receive = |message: &[u8]| step(message[18], &message[19..]);
    let narrow = open(65000, 0, 9, &[&[IPV4, &[2, 0], &[73, 3, 1, b'r', 0], &restart(0, 0)].concat()]);
    let internal = open(65001, 30, 1, &[IPV4, IPV6, &wide(65001)]);
    let mut seeds = Vec::new();
    for (flags, open) in [(IMPORT_POLICY, usual_open()), (LOW_LIMIT, narrow), (INTERNAL, internal)] {
        let opening = [receive(&open), receive(&keepalive())].concat();
        for sample in samples().iter().map(|sample| receive(sample)) {
            let restart = [step(CONNECTION_LOST, &[]), step(PEER_CONNECTS, &[]), opening.clone()].concat();
            seeds.push([&[flags][..], &opening, &sample].concat());
            seeds.push([&[flags][..], &opening, &sample, &restart, &step(WAIT, &[40])].concat());
        }
    }
    seeds.push([vec![ANNOUNCE_ONLY], step(RAW_BYTES, &[usual_open(), keepalive()].concat())].concat());
    seeds
}

const BFD: BfdConfig = BfdConfig { interval: Duration::from_millis(100), multiplier: 3 };

/// Feeds each step to a session as a packet. The step's kind is the delay before it, in tens of milliseconds.
pub fn bfd(input: &[u8]) -> bool {
    let (mut now, mut was_up) = (Instant::now(), false);
    let mut session = Session::new(BFD, 1, now);
    for (pause, bytes) in steps(input) {
        now += Duration::from_millis(10) * pause.into();
        let before = session.state();
        let failure = session.expire(now);
        assert_eq!(failure.is_some(), before == BfdState::Up && session.state() != BfdState::Up);

        let before = session.state();
        let failure = session.receive(bytes, now);
        assert!(failure.is_none() || (before, session.state()) == (BfdState::Up, BfdState::Down));
        match Packet::read(bytes) {
            Some(packet) => assert_eq!(Packet::read(&packet.encode()), Some(packet)),
            None => assert_eq!(session.state(), before, "a packet that is discarded changed the state"),
        }

        let sent = Vec::from_iter(std::iter::from_fn(|| session.transmit(now)).take(3));
        assert!(sent.len() < 3 && sent.iter().all(|packet| Packet::read(packet).is_some()), "{sent:x?}");
        assert!(session.deadline().is_some_and(|deadline| deadline > now), "the engine would spin or stop");
        was_up |= session.state() == BfdState::Up;
    }
    was_up
}

/// The packets that a second session sends to the first, from their start until it is shut down.
pub fn bfd_seeds() -> Vec<Vec<u8>> {
    let (now, mut seed) = (Instant::now(), Vec::new());
    let [mut own, mut peer] = [1, 2].map(|seed| Session::new(BFD, seed, now));
    while let Some(packet) = peer.transmit(now) {
        seed.extend(step(1, &packet));
        own.receive(&packet, now);
        while let Some(answer) = own.transmit(now) {
            peer.receive(&answer, now);
        }
    }
    vec![seed.clone(), [seed, step(1, &peer.shut_down())].concat()]
}
