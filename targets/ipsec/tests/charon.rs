//! Tests against real charon daemons. They need root, and a tunnel comes up only on a kernel with ESP.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::signal::Signal;
use southd_ipsec::{Auth, Charon, Desired, Reason, Selector, State, Tunnel, remove_all};
use southd_lab::{Lab, Namespace, NumberedDatagrams, POLL_TIMEOUT, Strongswan, eventually};
use tokio::runtime::Handle;

/// A pre-shared key that looks like hexadecimal. swanctl would decode it, so the site's configuration has it
/// encoded.
const KEY: &str = "0x5e5a";
const KEY_IN_HEX: &str = "0x307835653561";

/// Two charons: ours at 10.0.0.2, and the remote site's at 10.0.0.1.
struct Pair {
    near: Namespace,
    far: Namespace,
    ours: Strongswan,
    site: Strongswan,
    runtime: Handle,
}

fn site_configuration(ike: &str, child: &str) -> String {
    format!(
        "connections {{
            site {{
                remote_addrs = 10.0.0.2
                if_id_in = 1
                if_id_out = 1
                {ike}
                local {{
                    auth = psk
                }}
                remote {{
                    auth = psk
                }}
                children {{
                    site {{
                        local_ts = 192.168.1.0/24
                        remote_ts = 192.168.2.0/24
                        {child}
                    }}
                }}
            }}
        }}
        secrets {{
            ike {{
                secret = {KEY_IN_HEX}
            }}
        }}\n"
    )
}

fn tunnel(remote: &str, key: &str) -> Tunnel {
    Tunnel::new("10.0.0.2".parse().unwrap(), remote.parse().unwrap(), 1, Auth::Key(key.to_owned().into()))
}

fn good() -> Tunnel {
    tunnel("10.0.0.1", KEY)
}

fn only(tunnel: Tunnel) -> Desired {
    Desired { tunnels: [("a \"user's\" name".into(), tunnel)].into() }
}

fn state(charon: &Charon) -> Option<State> {
    charon.summary().tunnels.pop_first().map(|(_, state)| state)
}

#[track_caller]
fn goes_down(charon: &Charon, reason: Reason) {
    eventually(&format!("it is down with {reason:?}"), || state(charon) == Some(State::Down(reason.clone())));
}

#[track_caller]
fn comes_up(charon: &Charon) -> SystemTime {
    let mut found = None;
    eventually("it is up", || {
        found = if let Some(State::Up { since }) = state(charon) { Some(since) } else { None };
        found.is_some()
    });
    found.unwrap()
}

/// Creates an xfrm interface with the address `own`, and a route to `other` through it.
fn interface(namespace: &Namespace, own: &str, other: &str) {
    namespace.ip("link add inside type xfrm dev lo if_id 1");
    // With a link-local address it would send router solicitations, and those would open an idle tunnel.
    namespace.ip("link set inside addrgenmode none");
    namespace.ip("link set inside up");
    namespace.ip(&format!("address add {own} peer {other} dev inside"));
}

impl Pair {
    fn new(our_settings: &str) -> Self {
        Self::with(|near| Strongswan::with_settings(near, our_settings))
    }

    fn with(start_ours: impl FnOnce(&Namespace) -> Strongswan + Send) -> Self {
        let lab = Lab::new();
        let (far, near) = (lab.router("far", &["10.0.0.1/24"]), lab.namespace("near"));
        near.plug("uplink", &far, &["10.0.0.2/24"]);
        let (ours, site) = std::thread::scope(|scope| {
            let ours = scope.spawn(|| start_ours(&near));
            let site = Strongswan::new(&far);
            site.load(&site_configuration("", ""));
            (ours.join().unwrap(), site)
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let handle = runtime.handle().clone();
        std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
        Self { near, far, ours, site, runtime: handle }
    }

    fn with_interfaces(our_settings: &str) -> Self {
        let pair = Self::new(our_settings);
        interface(&pair.near, "192.168.2.1", "192.168.1.1");
        interface(&pair.far, "192.168.1.1", "192.168.2.1");
        pair
    }

    fn drive_at(&self, socket: &Path, desired: Desired) -> Charon {
        let _inside = self.runtime.enter();
        let charon = Charon::start_remembering(socket.into(), self.near.lab.path("keys"));
        charon.apply(desired);
        charon
    }

    fn drive(&self, desired: Desired) -> Charon {
        self.drive_at(&self.ours.socket(), desired)
    }

    fn holds(&self, what: &str) -> String {
        self.ours.swanctl(&format!("--list-{what}")).stdout()
    }

    fn authentications(&self) -> usize {
        self.site.log().matches("authentication of '10.0.0.2' with pre-shared key successful").count()
    }
}

#[test]
fn each_disagreement_with_the_site_has_its_reason() {
    let pair = Pair::new("");
    let charon = pair.drive(only(tunnel("10.0.0.1", "not the site's key")));
    goes_down(&charon, Reason::WrongKey);

    charon.apply(only(Tunnel { ike: vec!["3des", "md5", "modp768"], ..good() }));
    assert_ne!(state(&charon), Some(State::Down(Reason::WrongKey)), "that was about other settings");
    goes_down(&charon, Reason::NoProposal);

    charon.apply(only(Tunnel { esp: vec!["null", "md5"], ..good() }));
    goes_down(&charon, Reason::NoEspProposal);

    let addresses = "172.16.0.3".parse().unwrap()..="172.16.0.9".parse().unwrap();
    let remote_selectors = vec![Selector { addresses, protocol: 6, ports: 8000..=8080 }];
    charon.apply(only(Tunnel { remote_selectors, ..good() }));
    goes_down(&charon, Reason::Selectors);
    let held = pair.holds("conns");
    assert!(held.contains("172.16.0.3..172.16.0.9[tcp/8000-8080]"), "{held}");
    assert_eq!(held.matches("IKEv2").count(), 1, "{held}");

    charon.apply(only(Tunnel { ike: vec!["rot13"], ..good() }));
    eventually("charon refuses it", || matches!(state(&charon), Some(State::Down(Reason::Refused(_)))));
    charon.apply(only(Tunnel { auth: Auth::Certificate([0xab; 20]), ..good() }));
    goes_down(&charon, Reason::NoCertificate("AB".repeat(20)));

    let said = pair.ours.log() + &format!("{:?}", good());
    assert!(["user's", "site's key", KEY].iter().all(|private| !said.contains(private)), "{said}");
}

#[test]
fn an_algorithm_that_charon_lacks_is_named() {
    let pair = Pair::new("load = random nonce aes sha1 sha2 hmac gmp kdf kernel-netlink socket-default vici");
    let charon = pair.drive(only(Tunnel { ike: vec!["3des", "sha256", "modp2048"], ..good() }));
    goes_down(&charon, Reason::Lacks("3des".into()));
    charon.apply(only(Tunnel { esp: vec!["aes128gcm16", "ecp384"], ..good() }));
    goes_down(&charon, Reason::Lacks("ecp384".into()));
    charon.apply(only(Tunnel {
        ike: vec!["aes256", "sha256", "modp2048"],
        esp: vec!["aes128gcm16"],
        ..good()
    }));
    eventually("the site accepts it", || pair.authentications() > 0);
}

#[test]
fn every_algorithm_of_the_specification_is_found_in_a_stock_charon() {
    let pair = Pair::new("");
    let ike = "des 3des aes128 aes192 aes256 md5 sha1 sha256 sha384 modp768 modp1024 modp2048s256 modp2048 ecp256 ecp384";
    let charon = pair.drive(only(Tunnel { ike: ike.split(' ').collect(), ..tunnel("10.0.0.1", "wrong") }));
    goes_down(&charon, Reason::WrongKey);
}

#[test]
fn strongswan_6_is_driven_as_5_9_is() {
    let pair = Pair::with(Strongswan::of_debian_13);
    assert!(pair.ours.log().contains("strongSwan 6."));
    let charon = pair.drive(only(tunnel("10.0.0.1", "wrong")));
    goes_down(&charon, Reason::WrongKey);
    charon.apply(only(Tunnel {
        ike: vec!["aes256", "sha256", "ecp384"],
        esp: vec!["null", "md5"],
        ..good()
    }));
    goes_down(&charon, Reason::NoEspProposal);
}

#[test]
#[ignore = "it needs ESP; `make test-guest` runs it"]
fn strongswan_6_carries_packets_on_debians_kernel() {
    let pair = Pair::with(Strongswan::of_debian_13);
    interface(&pair.near, "192.168.2.1", "192.168.1.1");
    interface(&pair.far, "192.168.1.1", "192.168.2.1");
    let charon = pair.drive(only(good()));
    comes_up(&charon);
    assert!(pair.near.reaches("192.168.1.1"));
}

#[test]
fn a_hundred_silent_peers_do_not_delay_another() {
    let pair = Pair::new("");
    pair.near.ip("route add 10.9.0.0/24 via 10.0.0.1");
    pair.far.ip("route add blackhole 10.9.0.0/24");
    let silent =
        |host: u32| Tunnel { interface_id: 100 + host, ..tunnel(&format!("10.9.0.{host}"), "other") };
    let mut tunnels: std::collections::BTreeMap<_, _> =
        (1..=100).map(|it| (it.to_string(), silent(it))).collect();
    tunnels.insert("last".into(), good());
    let charon = pair.drive(Desired { tunnels });
    eventually("the site accepts it", || pair.authentications() > 0);
    let count = || charon.summary().tunnels.values().filter(|it| **it == State::Down(Reason::Silent)).count();
    eventually("the others are silent", || count() == 100);
}

#[test]
fn a_newcomer_with_another_key_for_the_same_peer_is_refused() {
    let pair = Pair::new("");
    let mut desired = Desired { tunnels: [("old".into(), good())].into() };
    let charon = pair.drive(desired.clone());
    eventually("the site accepts it", || pair.authentications() > 0);
    let newcomer =
        Tunnel { local: "10.0.0.3".parse().unwrap(), interface_id: 2, ..tunnel("10.0.0.1", "other") };
    desired.tunnels.insert("new".into(), newcomer);
    charon.apply(desired);
    goes_down(&charon, Reason::Conflict("old".into()));
}

#[test]
fn a_changed_key_is_proved_even_if_it_changed_during_a_restart() {
    let pair = Pair::new("");
    let charon = pair.drive(only(good()));
    eventually("the site accepts it", || pair.authentications() > 0);
    charon.apply(only(tunnel("10.0.0.1", "wrong")));
    goes_down(&charon, Reason::WrongKey);
    charon.apply(only(good()));
    eventually("the site accepts it again", || pair.holds("sas").contains("ESTABLISHED"));
    drop(charon);
    goes_down(&pair.drive(only(tunnel("10.0.0.1", "wrong"))), Reason::WrongKey);
}

#[test]
fn what_charon_loses_is_loaded_again_and_others_connections_are_left_alone() {
    let pair = Pair::new("");
    pair.ours.stop(Signal::SIGTERM);
    pair.runtime.block_on(remove_all(&pair.ours.socket())).unwrap();
    let charon = pair.drive(only(good()));
    let names_the_socket = || {
        matches!(state(&charon), Some(State::Down(reason @ Reason::NoDaemon(_)))
            if reason.to_string().contains(pair.ours.socket().to_str().unwrap()))
    };
    for _ in 0..2 {
        eventually("it misses charon", names_the_socket);
        let before = pair.authentications();
        pair.ours.start();
        eventually("the site accepts it", || pair.authentications() > before);
        pair.ours.stop(Signal::SIGKILL);
    }
    pair.ours.start();
    eventually("it is loaded", || pair.holds("conns").contains("southd-"));

    pair.far.add_addresses("rack", &["10.0.0.7/24"]);
    pair.ours.load(&site_configuration("remote_addrs = 10.0.0.7", ""));
    pair.ours.swanctl("--initiate --ike site").stdout();
    eventually("what swanctl unloaded is back", || pair.holds("conns").contains("southd-"));
    let is_swept = || ["conns", "sas", "pols"].iter().all(|what| !pair.holds(what).contains("southd-"));

    drop(charon);
    assert!(!is_swept());
    let charon = pair.drive(Desired::default());
    eventually("it has swept", is_swept);
    charon.apply(only(good()));
    eventually("it has an SA", || pair.holds("sas").contains("southd-"));
    drop(charon);
    pair.runtime.block_on(remove_all(&pair.ours.socket())).unwrap();
    assert!(is_swept());
    assert!(pair.holds("conns").contains("site: ") && pair.holds("sas").contains("site: #"));
}

#[test]
fn a_peer_that_stops_answering_is_given_up() {
    let pair = Pair::new("retransmit_timeout = 0.5\nretransmit_base = 1\nretransmit_tries = 1000");
    let charon = pair.drive(only(good()));
    eventually("it is established", || pair.holds("sas").contains("ESTABLISHED"));
    pair.site.stop(Signal::SIGKILL);
    goes_down(&charon, Reason::Silent);
    eventually("its SA is gone", || !pair.holds("sas").contains("ESTABLISHED"));
}

#[test]
#[ignore = "needs ESP and xfrm interfaces"]
fn a_tunnel_survives_rekeys_and_restarts_idles_and_fails_over_on_debians_kernel() {
    let pair = Pair::with_interfaces("");
    let limited = Tunnel { child_bytes: Some(80_000), ..good() };
    let charon = pair.drive(only(limited.clone()));
    let since = comes_up(&charon);
    pair.far.serve(7);
    let numbered = NumberedDatagrams::start(&pair.near, "192.168.1.1:7");
    // This prefix matches our traffic selectors, but not the site's.
    pair.near.ip("route add 172.16.0.0/16 dev inside");
    pair.near.udp("172.16.0.1:7").send(b"stray").unwrap();
    eventually("the bytes cause a rekey", || pair.site.log().contains("outbound CHILD_SA"));
    pair.site.swanctl("--rekey --ike site").stdout();
    eventually("the IKE SA is rekeyed", || pair.ours.log().contains("rekeyed between"));
    assert_eq!(state(&charon), Some(State::Up { since }));
    drop(charon);
    let charon = pair.drive(only(limited));
    comes_up(&charon);
    let (sent, lost) = numbered.finish();
    assert!(sent > 100 && lost == 0, "{lost} of {sent} were lost");
    assert_eq!(pair.authentications(), 1);
    assert_eq!(pair.site.log().matches("> CHILD_SA site{").count(), 1, "a second child was made");

    charon.apply(only(Tunnel { idle_seconds: Some(2), ..good() }));
    goes_down(&charon, Reason::Idle);
    std::thread::sleep(POLL_TIMEOUT);
    assert_eq!(state(&charon), Some(State::Down(Reason::Idle)));
    eventually("traffic opens it", || pair.near.udp_echo("192.168.1.1:7", 8, POLL_TIMEOUT).is_ok());

    charon.apply(only(good()));
    comes_up(&charon);
    drop(charon);
    let spare = pair.near.lab.namespace("spare");
    let spares = Strongswan::new(&spare);
    interface(&spare, "192.168.2.1", "192.168.1.1");
    pair.near.ip("link delete uplink");
    spare.plug("uplink", &pair.far, &["10.0.0.2/24"]);
    let began = Instant::now();
    let charon = pair.drive_at(&spares.socket(), only(good()));
    comes_up(&charon);
    assert!(began.elapsed() < Duration::from_secs(10), "{:?}", began.elapsed());
    assert!(spare.reaches("192.168.1.1"));
    assert_eq!(pair.site.swanctl("--list-sas").stdout().matches("ESTABLISHED").count(), 1);
}
