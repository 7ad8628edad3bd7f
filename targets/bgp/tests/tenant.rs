//! Tests of the speaker as a tenant's router uses it, over real sockets. They need root.

use std::time::Duration;

use southd_bgp::{Change, Criterion, Desired, PeerConfig, Policy, Rule, Speaker, State};
use southd_lab::{BgpRouter, Daemon, Lab, Namespace, Neighbor, eventually};

const OWN: [&str; 3] = ["10.1.0.0/16", "10.2.0.0/16", "fd01::/48"];

fn desired(asn: u32, peer: PeerConfig) -> Desired {
    let announce = OWN.iter().map(|prefix| prefix.parse().unwrap()).collect();
    let resolvable = Some(vec!["10.0.0.0/16".parse().unwrap(), "fd00::/64".parse().unwrap()]);
    Desired { asn, router_id: asn, peers: vec![peer], announce, resolvable, ..Desired::default() }
}

fn start(namespace: &Namespace, desired: &Desired) -> Speaker {
    let speaker = namespace.enter(Speaker::start).unwrap();
    speaker.apply(desired.clone());
    speaker
}

fn best(speaker: &Speaker) -> Vec<String> {
    speaker.summary().best.iter().map(|route| route.prefix.to_string()).collect()
}

/// Whether the summary has changed since the last call.
fn has_woken(speaker: &mut Speaker) -> bool {
    let mut context = std::task::Context::from_waker(std::task::Waker::noop());
    std::pin::pin!(speaker.changed()).poll(&mut context).is_ready()
}

fn refusing(prefix: &str, changes: Vec<Change>) -> Policy {
    let criteria = vec![Criterion::Within(vec![prefix.parse().unwrap()])];
    Policy(vec![
        Rule { accepts: Some(false), criteria, ..Rule::default() },
        Rule { changes, ..Rule::default() },
    ])
}

#[test]
fn policies_filter_and_change_routes_to_and_from_bird_in_one_session() {
    let lab = Lab::new();
    let (far, near) = (lab.router("far", &["10.0.0.1/24", "fd00::1/64"]), lab.namespace("near"));
    near.plug("uplink", &far, &["10.0.0.2/24", "fd00::2/64"]);
    let bird = BgpRouter::start(
        Daemon::Bird,
        &far,
        1,
        &[Neighbor { passive: true, ..Neighbor::new("10.0.0.2", 2) }],
    );
    bird.originate(&["172.16.0.0/16", "172.17.1.0/24", "2001:db8::/32"]);
    let outbound = vec![
        // Too many ASNs for one segment, or for a one-byte attribute length.
        Change::Prepend(vec![70_000; 300]),
        Change::Prepend(vec![7]),
        Change::AddCommunities((0x1_0001..0x1_0081).collect()),
        Change::NextHop("10.0.0.9".parse().unwrap()),
    ];
    let peer = PeerConfig {
        import: refusing("172.17.0.0/16", vec![Change::Weight(5)]),
        export: refusing(OWN[1], outbound),
        other_next_hop: "fd00::2".parse().ok(),
        ..PeerConfig::new([10, 0, 0, 1].into(), 1)
    };
    let mut wanted = Desired { med: Some(30), ..desired(2, peer) };
    let speaker = start(&near, &wanted);
    eventually("it is warm", || speaker.summary().is_warm);
    assert_eq!(best(&speaker), ["172.16.0.0/16", "2001:db8::/32"]);
    assert_eq!(speaker.summary().best[0].weight, 5);
    eventually("BIRD has ours", || OWN.map(|it| bird.next_hops(it).concat()) == ["10.0.0.9", "", "fd00::2"]);
    for shown in [OWN[0], OWN[2]].map(|prefix| bird.attributes(prefix)) {
        let parts = ["as_path: 2 7 70000 70000", "med: 30", "(1,1) (1,2)", "(1,128)"];
        assert!(parts.iter().all(|part| shown.contains(part)), "{shown}");
    }

    wanted.peers[0].import = Policy::default();
    wanted.peers[0].export = refusing(OWN[2], Vec::new());
    speaker.apply(wanted.clone());
    eventually("BIRD follows", || OWN.map(|it| bird.next_hops(it).concat()) == ["10.0.0.2", "10.0.0.2", ""]);
    eventually("the refused route is back", || best(&speaker).len() == 3);

    wanted.peers[0].export = refusing(OWN[2], vec![Change::Prepend(vec![7; 1024])]);
    speaker.apply(wanted.clone());
    eventually("what cannot fit is withdrawn and named", || {
        bird.next_hops(OWN[0]).is_empty() && speaker.summary().problems.concat().contains(OWN[0])
    });

    bird.originate(&["172.17.1.0/24", "2001:db8::/32"]);
    eventually("a withdrawn route goes", || best(&speaker) == ["172.17.1.0/24", "2001:db8::/32"]);
    speaker.apply(Desired { resolvable: Some(vec!["fd00::/64".parse().unwrap()]), ..wanted.clone() });
    eventually("an unresolvable route goes", || best(&speaker) == ["2001:db8::/32"]);
    speaker.apply(Desired { resolvable: None, ..wanted });
    eventually("none is chosen", || best(&speaker).is_empty());
    assert_eq!(bird.establishments("10.0.0.2"), 1);
}

#[test]
fn a_distant_peer_is_reached_once_there_is_an_address_and_a_route() {
    let lab = Lab::new();
    let middle = lab.router("middle", &["10.0.1.1/24", "10.0.2.1/24"]);
    let (far, near) = (lab.namespace("far"), lab.namespace("near"));
    far.plug("uplink", &middle, &["10.0.1.2/24"]);
    far.route_by(&["10.0.1.1"]);
    let hold_time = Duration::from_secs(9);
    let passive = PeerConfig { passive: true, hold_time, ..PeerConfig::new([10, 0, 2, 2].into(), 2) };
    let _far = start(&far, &desired(1, passive));
    let peer =
        PeerConfig { local_address: "10.0.2.2".parse().ok(), ..PeerConfig::new([10, 0, 1, 2].into(), 1) };
    let mut speaker = start(&near, &desired(2, peer.clone()));
    assert!(!speaker.summary().is_warm);

    let peer_of = |speaker: &Speaker| speaker.summary().peers.pop();
    eventually("it misses its address", || {
        peer_of(&speaker).and_then(|it| it.last_error).is_some_and(|it| it.contains("has that address"))
    });
    near.plug("uplink", &middle, &[]);
    near.add_addresses("uplink", &["10.0.2.2/24"]);
    eventually("it listens", || speaker.summary().problems.is_empty());
    assert_ne!(peer_of(&speaker).unwrap().state, State::Established);
    near.route_by(&["10.0.2.1"]);
    eventually("it is warm", || speaker.summary().is_warm);
    assert_eq!(best(&speaker), OWN[..2]);
    assert!(has_woken(&mut speaker));

    let keep_alives = |speaker: &Speaker| peer_of(speaker).unwrap().statistics.keep_alive.received;
    let before = keep_alives(&speaker);
    eventually("a keep-alive is counted", || keep_alives(&speaker) > before);
    assert!(!has_woken(&mut speaker));

    speaker.apply(Desired { peers: Vec::new(), ..desired(2, peer) });
    eventually("the peer's routes go with it", || best(&speaker).is_empty() && speaker.summary().is_warm);
}
