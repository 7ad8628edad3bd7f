//! Measures the BGP speaker beside BIRD. Their peer is a script, which takes less time than either.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use southd_lab::{
    BgpRouter, Daemon, GatewayLab, Host, Lab, MUX_ASN, Namespace, Neighbor, ROUTER_ASN, SITE_ASN, Source,
    TENANT_ASN, TIMEOUT, enter, eventually,
};

use crate::report::{self, race, watch};
use crate::scale::{address, with_vips};

const VIPS: usize = 10_000;
const ROUTES: usize = 100_000;
const ROUNDS: usize = 5;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const HEADER: usize = 19;

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &((HEADER + body.len()) as u16).to_be_bytes(), &[kind], body].concat()
}

/// A session that lacks only the script's first keep-alive.
struct Session(BufReader<TcpStream>);

impl Session {
    fn try_open(from: &Namespace, to: &str, asn: u32) -> io::Result<Self> {
        let stream = from.enter(|| TcpStream::connect((to, 179)))?;
        stream.set_nodelay(true).and(stream.set_read_timeout(Some(TIMEOUT)))?;
        let mut session = Self(BufReader::with_capacity(1 << 16, stream));
        // A hold time of 90 s, an identifier, and the capabilities of IPv4 unicast and of four-byte ASNs.
        let rest = [0, 90, 198, 18, 255, 1, 14, 2, 12, 1, 4, 0, 1, 0, 1, 65, 4];
        session.send(&message(
            OPEN,
            &[&[4][..], &(asn as u16).to_be_bytes(), &rest, &asn.to_be_bytes()].concat(),
        ))?;
        while session.receive()?.0 != KEEPALIVE {}
        Ok(session)
    }

    fn open(from: &Namespace, to: &str, asn: u32) -> Self {
        let mut session = None;
        eventually("a session opens", || {
            session = Self::try_open(from, to, asn).ok();
            session.is_some()
        });
        session.expect("a session")
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    fn receive(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let mut header = [0; HEADER];
        self.0.read_exact(&mut header)?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - HEADER];
        self.0.read_exact(&mut body).map(|()| (header[18], body))
    }

    /// Sends the keep-alive, these updates, and the end of them.
    fn establish(&mut self, updates: &[u8]) {
        self.send(&[&message(KEEPALIVE, &[]), updates, &message(UPDATE, &[0; 4])].concat())
            .expect("a session");
    }

    /// Sends keep-alives during `work`. BIRD 2.0 can sleep for three seconds with updates still to send, unless it is woken.
    fn prodding<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let (mut stream, is_over) = (self.0.get_ref().try_clone().expect("a socket"), AtomicBool::new(false));
        let started = Instant::now();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Relaxed)
                    && started.elapsed() < TIMEOUT
                    && stream.write_all(&message(KEEPALIVE, &[])).is_ok()
                {
                    std::thread::sleep(Duration::from_micros(200));
                }
            });
            let result = work(self);
            is_over.store(true, Relaxed);
            result
        })
    }

    fn cease(mut self) {
        self.send(&message(NOTIFICATION, &[6, 2])).expect("a session");
    }
}

/// From the session's start until the speaker at 192.0.2.21 has announced every VIP.
fn announce(router: &Namespace) -> Duration {
    let mut session = Session::open(router, "192.0.2.21", ROUTER_ASN);
    let (started, mut announced) = (Instant::now(), 0);
    session.establish(&[]);
    let time = session.prodding(|session| {
        while announced < VIPS {
            if let (UPDATE, body) = session.receive().expect("an update") {
                assert_eq!(body[..2], [0, 0], "a route was withdrawn");
                // Each is a length and four bytes, and they follow the attributes.
                announced += (body.len() - 4 - usize::from(u16::from_be_bytes([body[2], body[3]]))) / 5;
            }
        }
        started.elapsed()
    });
    assert_eq!(announced, VIPS);
    session.cease();
    time
}

/// The IPv4 routes of a network namespace.
fn routes(namespace: &Path) -> usize {
    let text = enter(namespace, || std::fs::read_to_string("/proc/thread-self/net/fib_triestat"))
        .expect("the tables");
    text.lines().find_map(|line| line.trim().strip_prefix("Prefixes:")?.trim().parse().ok()).expect("a count")
}

/// From the session's start until the speaker at 172.16.1.1 has put every route into its namespace.
fn learn(site: &Namespace, namespace: &Path) -> Duration {
    // The origin, the path and the next hop.
    let attributes =
        [&[0x40, 1, 1, 0, 0x40, 2, 6, 2, 1][..], &SITE_ASN.to_be_bytes(), &[0x40, 3, 4, 172, 16, 1, 2]]
            .concat();
    let prefixes: Vec<_> = (0..ROUTES as u32)
        .map(|number| number.to_be_bytes())
        .map(|[_, a, b, c]| [24, 20 + a, b, c])
        .collect();
    let update = |some: &[[u8; 4]]| {
        message(UPDATE, &[&[0, 0, 0, attributes.len() as u8], &attributes[..], some.as_flattened()].concat())
    };
    let updates: Vec<_> = prefixes.chunks(1000).flat_map(update).collect();

    let (mut session, before) = (Session::open(site, "172.16.1.1", SITE_ASN), routes(namespace));
    let (started, pause) = (Instant::now(), Duration::from_millis(1));
    session.establish(&updates);
    watch("the routes are in the kernel", pause, || routes(namespace) == before + ROUTES);
    let time = started.elapsed();
    session.cease();
    watch("the routes have gone", 100 * pause, || routes(namespace) == before);
    time
}

/// BIRD at `own`, and its peer's namespace.
fn bird(own: &str, asn: u32, peer: &str, peer_asn: u32) -> (BgpRouter, [Namespace; 2]) {
    let lab = Lab::new();
    let ends = ["bird", "peer"].map(|name| lab.namespace(name));
    ends[0].wire("eth0", &ends[1], "eth0");
    for (end, address) in ends.iter().zip([own, peer]) {
        end.add_addresses("eth0", &[format!("{address}/24")]);
    }
    let neighbor = Neighbor { passive: true, graceful_restart: false, ..Neighbor::new(peer, peer_asn) };
    (BgpRouter::start(Daemon::Bird, &ends[0], asn, &[neighbor]), ends)
}

fn announcing() {
    let lab = Lab::new();
    let (router, mux) = (lab.router("router", &["192.0.2.1/24"]), Host::mux(&lab, "m1", "m1"));
    mux.plug_for_xdp(&router, &["192.0.2.21/24"]);
    mux.follow_files(&lab.write("goal.json", with_vips(VIPS).to_json()));
    watch("the MUX has its goal", Duration::from_secs(1), || mux.status().says("m1", &["native mode"]));

    let (bird, [_, peer]) = bird("192.0.2.21", MUX_ASN, "192.0.2.1", ROUTER_ASN);
    let vips: Vec<_> = (0..VIPS).map(|number| address(0xc612_0000, number) + "/32").collect();
    bird.originate(&Vec::from_iter(vips.iter().map(String::as_str)));
    race(&format!("announcing {VIPS} VIPs, ms"), ROUNDS, || announce(&router), || announce(&peer));
}

fn learning() {
    let mut frontier = GatewayLab::new(&GatewayLab::goal(), Source::Files);
    let site = frontier.router.add_branch("site");
    site.configure_l3_peer("lan", 1, &[]);
    frontier.write(|goal| {
        goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]).tenant_router("red", &["172.16.1.2"]);
        goal.set(
            "/virtualGateways/red",
            "bgpRouters/0/properties/bgpPeers/0/properties/maxAllowedPrefix",
            ROUTES,
        )
    });
    Session::open(&site, "172.16.1.1", SITE_ASN).cease();
    let tenants = frontier.gateway("g1").directory("run").join("netns");
    let tenant = tenants.read_dir().expect("the tenants").flatten().next().expect("a tenant").path();

    let (_bird, [own, peer]) = bird("172.16.1.1", TENANT_ASN, "172.16.1.2", SITE_ASN);
    race(
        &format!("learning {ROUTES} routes, ms"),
        ROUNDS,
        || learn(&site, &tenant),
        || learn(&peer, Path::new(&own.file())),
    );
}

pub fn run() {
    println!("Medians of {ROUNDS} rounds. The ratio says how many times faster southd is.\n");
    report::heading("BIRD");
    announcing();
    learning();
}
