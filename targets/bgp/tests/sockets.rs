//! Tests of the speaker with real sockets and real routers. They need root.

use std::io::Read;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::signal::Signal;
use southd_bgp::{BfdConfig, BfdState, Desired, PeerConfig, PeerSummary, Speaker, State};
use southd_lab::{BgpRouter, Daemon, Lab, Namespace, Neighbor, TIMEOUT, eventually};

const VIP: &str = "192.0.2.1/32";
const BFD: BfdConfig = BfdConfig { interval: Duration::from_millis(100), multiplier: 50 };
const FAMILIES: [[&str; 2]; 2] = [["10.0.0.1", "10.0.0.2"], ["fd00::1", "fd00::2"]];

/// Two linked namespaces. The far one has the addresses that end in 1, and the near one those that end in 2.
fn link() -> (Namespace, Namespace) {
    let lab = Lab::new();
    let (far, near) = (lab.router("far", &["10.0.0.1/24", "fd00::1/64"]), lab.namespace("near"));
    near.plug("uplink", &far, &["10.0.0.2/24", "fd00::2/64"]);
    (far, near)
}

fn desired(asn: u32, peer: PeerConfig) -> Desired {
    Desired {
        asn,
        router_id: asn,
        peers: vec![peer],
        announce: [VIP.parse().unwrap()].into(),
        ..Desired::default()
    }
}

fn config(address: &str, asn: u32) -> PeerConfig {
    PeerConfig::new(address.parse().unwrap(), asn)
}

fn speaker(namespace: &Namespace, asn: u32, peer: PeerConfig) -> Speaker {
    let speaker = namespace.enter(Speaker::start).unwrap();
    speaker.apply(desired(asn, peer));
    eventually("it has taken the peer", || !speaker.summary().peers.is_empty());
    speaker
}

fn peer(speaker: &Speaker) -> PeerSummary {
    speaker.summary().peers.remove(0)
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(TIMEOUT, future).await }).unwrap()
}

#[test]
fn a_session_needs_the_same_password_on_both_sides() {
    std::thread::scope(|scope| {
        for [far_address, near_address] in FAMILIES {
            scope.spawn(move || {
                let (far, near) = link();
                let password = Some("sesame".to_owned().into());
                let guarded =
                    PeerConfig { password: password.clone(), passive: true, ..config(near_address, 2) };
                let _listener = speaker(&far, 1, guarded);
                let mut dialler = speaker(&near, 2, config(far_address, 1));
                eventually("it gives up", || {
                    peer(&dialler).last_error.is_some_and(|it| it.contains("password"))
                });
                dialler.apply(desired(2, PeerConfig { password, ..config(far_address, 1) }));
                while peer(&dialler).state != State::Established {
                    block_on(dialler.changed());
                }
                assert_eq!(peer(&dialler).last_error, None);
            });
        }
    });
}

#[test]
fn taken_ports_are_reported_and_bound_later_while_dialling_works() {
    let (far, near) = link();
    let taken =
        near.enter(|| (TcpListener::bind("0.0.0.0:179").unwrap(), UdpSocket::bind("0.0.0.0:3784").unwrap()));
    let _far = speaker(&far, 1, PeerConfig { bfd: Some(BFD), passive: true, ..config("10.0.0.2", 2) });
    let near = speaker(&near, 2, PeerConfig { bfd: Some(BFD), ..config("10.0.0.1", 1) });
    eventually("it is established", || peer(&near).state == State::Established);
    let (problems, since) = (near.summary().problems, peer(&near).since);
    assert!(problems[0].contains("0.0.0.0:179") && problems[1].contains("0.0.0.0:3784"), "{problems:?}");
    drop(taken);
    eventually("BFD is up", || near.summary().problems.is_empty() && peer(&near).bfd == Some(BfdState::Up));
    assert_eq!(peer(&near).since, since);
}

#[test]
fn only_a_configured_peer_is_greeted_and_only_on_the_configured_address() {
    let (far, near) = link();
    near.add_addresses("uplink", &["10.0.0.4/24"]);
    let local_address = "10.0.0.2".parse().ok();
    let _speaker = speaker(&near, 2, PeerConfig { local_address, passive: true, ..config("10.0.0.1", 1) });
    let greeting = |from: &Namespace, to| {
        let mut stream = from.enter(|| TcpStream::connect((to, 179))).ok()?;
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Some(stream.read(&mut [0; 16]).unwrap())
    };
    assert_eq!(greeting(&far, "10.0.0.2"), Some(16));
    assert_eq!(greeting(&far, "10.0.0.4"), None);
    assert_eq!(greeting(&near, "10.0.0.2"), Some(0));
}

#[test]
fn bfd_ignores_a_packet_that_has_crossed_a_router() {
    for [far_address, near_address] in FAMILIES {
        let (far, near) = link();
        let speaker = speaker(&near, 2, PeerConfig { bfd: Some(BFD), ..config(far_address, 1) });
        let socket = far.enter(|| UdpSocket::bind((far_address, 49152))).unwrap();
        let replies = far.enter(|| UdpSocket::bind((far_address, 3784))).unwrap();
        replies.set_read_timeout(Some(TIMEOUT)).unwrap();
        let receive = || {
            let mut packet = [0; 24];
            southd_lab::receive(&replies, &mut packet).unwrap();
            packet
        };
        let (down, up, poll, last) = (0x40, 0xc0, 0x20, 0x10);
        let send = |ttl, flags: u32, discriminator| {
            let options = socket2::SockRef::from(&socket);
            if far_address.contains(':') {
                options.set_unicast_hops_v6(ttl)
            } else {
                options.set_ttl_v4(ttl)
            }
            .unwrap();
            let packet = [0x2000_ff18 | flags << 16, 9, discriminator, 1_000_000, 1_000_000, 0]
                .map(u32::to_be_bytes)
                .concat();
            socket.send_to(&packet, (near_address, 3784)).unwrap();
        };
        let discriminator = u32::from_be_bytes(receive()[4..8].try_into().unwrap());
        send(254, down, 0);
        // The answer to a poll shows that the first packet has been read. Had it counted, the session would be up now.
        send(255, up | poll, discriminator);
        let answer =
            std::iter::repeat_with(|| u32::from(receive()[1])).take(100).find(|flags| flags & last != 0);
        assert_eq!(answer, Some(down | last));
        assert_eq!(peer(&speaker).bfd, Some(BfdState::Down));
        send(255, down, 0);
        eventually("the packet counts", || peer(&speaker).bfd == Some(BfdState::Init));
    }
}

#[test]
fn a_speaker_that_is_dropped_leaves_its_routes_at_a_peer_with_bfd() {
    let (far, near) = link();
    let far = speaker(&far, 1, PeerConfig { bfd: Some(BFD), ..config("10.0.0.2", 2) });
    let near = speaker(&near, 2, PeerConfig { bfd: Some(BFD), ..config("10.0.0.1", 1) });
    eventually("all is up", || peer(&far).bfd == Some(BfdState::Up) && peer(&far).received == 1);
    drop(near);
    eventually("all is down", || {
        peer(&far).bfd == Some(BfdState::Down) && peer(&far).state != State::Established
    });
    assert!(block_on(far.routes())[1].is_stale);
}

#[test]
fn a_removed_peer_drops_our_routes_even_if_it_takes_the_end_of_bfd_for_a_restart() {
    let (far, near) = link();
    let neighbor = Neighbor { bfd: true, bfd_is_graceful: true, ..Neighbor::new("10.0.0.2", 2) };
    let router = BgpRouter::start(Daemon::Bird, &far, 1, &[neighbor]);
    let speaker = speaker(&near, 2, PeerConfig { bfd: Some(BFD), ..config("10.0.0.1", 1) });
    eventually("all is up", || router.is_bfd_up("10.0.0.2") && router.next_hops(VIP) == ["10.0.0.2"]);
    speaker.apply(Desired::default());
    eventually("the route is gone", || router.next_hops(VIP).is_empty());
}

#[test]
fn each_routers_routes_are_learned_and_kept_through_its_restart() {
    for daemon in [Daemon::Bird, Daemon::Frr, Daemon::GoBgp] {
        let (far, near) = link();
        let router =
            BgpRouter::start(daemon, &far, 1, &[Neighbor { passive: true, ..Neighbor::new("10.0.0.2", 2) }]);
        router.originate(&["172.16.0.0/16", "2001:db8::/32"]);
        let speaker = speaker(&near, 2, config("10.0.0.1", 1));
        let has_both = |is_stale| {
            let routes = block_on(speaker.routes()).into_iter().filter(|route| route.is_stale == is_stale);
            routes.filter_map(|route| Some(route.next_hop?.to_string())).eq(["10.0.0.1", "fd00::1"])
        };
        eventually("they are learned", || has_both(false));
        router.stop(Signal::SIGKILL);
        eventually("they are stale", || has_both(true));
        router.start_again();
        eventually("they are fresh", || has_both(false) && router.establishments("10.0.0.2") == 2);
    }
}
