//! Stock BGP daemons as the lab's routers: BIRD, FRR and GoBGP, behind one interface.

mod bird;
mod frr;
mod gobgp;

use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use ipnet::IpNet;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{Namespace, Process, eventually};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Daemon {
    /// BIRD is the only one here that installs routes in the kernel, with ECMP, and the only one with BFD.
    Bird,
    Frr,
    GoBgp,
}

/// One BGP session of a router. It carries IPv4 and IPv6, and its peer must be on one of the router's links.
#[derive(Clone, Debug)]
pub struct Neighbor {
    pub address: IpAddr,
    pub asn: u32,
    pub password: Option<String>,
    pub passive: bool,
    /// The hold time, in seconds.
    pub hold_time: u16,
    pub graceful_restart: bool,
    /// Whether to run BFD. It sends every 100 ms and goes down after a second, which a busy machine does not reach by
    /// accident.
    pub bfd: bool,
    /// Whether to treat a loss of BFD as a graceful restart, and keep the routes. Otherwise BIRD 2.0 drops them even on
    /// AdminDown.
    pub bfd_is_graceful: bool,
    /// Whether to act as a router that knows only 2-byte ASNs. Only BIRD can, and only if `asn` fits in two bytes.
    pub two_byte_asns: bool,
}

impl Neighbor {
    pub fn new(address: &str, asn: u32) -> Self {
        Self {
            address: address.parse().expect("an address"),
            asn,
            password: None,
            passive: false,
            hold_time: 90,
            graceful_restart: true,
            bfd: false,
            bfd_is_graceful: false,
            two_byte_asns: false,
        }
    }
}

/// What every driver needs to know.
struct Setup {
    namespace: Namespace,
    /// The name of its directory in the lab, and of its log.
    name: String,
    asn: u32,
    router_id: Ipv4Addr,
    neighbors: Vec<Neighbor>,
}

/// How to run and query one kind of daemon.
trait Driver: Sync {
    /// Writes the configuration, and gives the command that runs in the foreground.
    fn prepare(&self, setup: &Setup, is_restart: bool) -> Command;
    fn is_ready(&self, setup: &Setup) -> bool;
    /// Changes the prefixes that the daemon originates.
    fn originate(&self, setup: &Setup, before: &[IpNet], after: &[IpNet]);
    fn is_established(&self, setup: &Setup, neighbor: IpAddr) -> bool;
    /// Whether a line of the log says that a session with `neighbor` came up.
    fn marks_establishment(&self, line: &str, neighbor: IpAddr) -> bool;
    fn next_hops(&self, setup: &Setup, prefix: IpNet) -> Vec<IpAddr>;
}

/// A running BGP daemon. It passes no learned route on, and a namespace can have only one.
pub struct BgpRouter {
    setup: Setup,
    driver: &'static dyn Driver,
    originated: Mutex<Vec<IpNet>>,
    process: Mutex<Option<Process>>,
}

impl BgpRouter {
    pub fn start(daemon: Daemon, namespace: &Namespace, asn: u32, neighbors: &[Neighbor]) -> Self {
        static STARTED: AtomicU32 = AtomicU32::new(1);
        let number = STARTED.fetch_add(1, Ordering::Relaxed);
        let needs_bird = neighbors.iter().any(|neighbor| neighbor.bfd || neighbor.two_byte_asns);
        assert!(daemon == Daemon::Bird || !needs_bird, "only BIRD is set up for BFD and for 2-byte ASNs");
        let setup = Setup {
            namespace: namespace.clone(),
            name: format!("{daemon:?}-{number}").to_lowercase(),
            asn,
            router_id: Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + number),
            neighbors: neighbors.to_vec(),
        };
        fs::create_dir(setup.path("")).expect("the router's directory");
        let driver: &dyn Driver = match daemon {
            Daemon::Bird => &bird::Bird,
            Daemon::Frr => &frr::Frr,
            Daemon::GoBgp => &gobgp::GoBgp,
        };
        let router = Self { setup, driver, originated: Mutex::default(), process: Mutex::default() };
        router.launch(false);
        router
    }

    fn launch(&self, is_restart: bool) {
        let Self { setup, driver, .. } = self;
        let process = setup.namespace.spawn(&mut driver.prepare(setup, is_restart), &setup.log());
        assert!(self.process.lock().expect("the router").replace(process).is_none(), "it is already running");
        eventually("the router answers", || driver.is_ready(setup));
        driver.originate(setup, &[], &self.originated.lock().expect("the prefixes"));
    }

    /// Stops the daemon. After SIGKILL its peers see a graceful restart begin, and after SIGTERM they get a
    /// notification.
    pub fn stop(&self, signal: Signal) {
        self.process.lock().expect("the router").take().expect("a running router").stop(signal);
    }

    /// Starts it again after `stop`, as a graceful restart. It originates its prefixes once it is up.
    pub fn start_again(&self) {
        self.launch(true);
    }

    /// Signals the daemon. SIGSTOP makes it fall silent until SIGCONT, and it answers no query meanwhile.
    pub fn signal(&self, signal: Signal) {
        self.process.lock().expect("the router").as_ref().expect("a running router").signal(signal);
    }

    /// Makes it announce these prefixes, and no others.
    pub fn originate(&self, prefixes: &[&str]) {
        let after: Vec<IpNet> = prefixes.iter().map(|prefix| prefix.parse().expect("a prefix")).collect();
        let mut originated = self.originated.lock().expect("the prefixes");
        self.driver.originate(&self.setup, &originated, &after);
        *originated = after;
    }

    pub fn is_established(&self, neighbor: &str) -> bool {
        self.driver.is_established(&self.setup, neighbor.parse().expect("an address"))
    }

    /// How often a session with `neighbor` has come up, over all of the router's runs.
    pub fn establishments(&self, neighbor: &str) -> usize {
        let neighbor = neighbor.parse().expect("an address");
        self.log().lines().filter(|line| self.driver.marks_establishment(line, neighbor)).count()
    }

    /// The sorted next hops of the routes that it has learned for exactly this prefix, stale ones too.
    pub fn next_hops(&self, prefix: &str) -> Vec<String> {
        let mut hops = self.driver.next_hops(&self.setup, prefix.parse().expect("a prefix"));
        hops.sort();
        hops.iter().map(ToString::to_string).collect()
    }

    /// Whether BFD with `neighbor` is up. Only BIRD can tell.
    pub fn is_bfd_up(&self, neighbor: &str) -> bool {
        bird::is_bfd_up(&self.setup, neighbor.parse().expect("an address"))
    }

    /// All that the router shows of its routes for exactly this prefix. Only BIRD can tell.
    pub fn attributes(&self, prefix: &str) -> String {
        bird::routes(&self.setup, prefix.parse().expect("a prefix"))
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.setup.namespace.lab.path(self.setup.log())).expect("the router's log")
    }
}

impl Setup {
    fn path(&self, file: &str) -> PathBuf {
        self.namespace.lab.path(&self.name).join(file)
    }

    fn log(&self) -> String {
        format!("{}.log", self.name)
    }

    fn write(&self, file: &str, text: &str) {
        fs::write(self.path(file), text).expect("the router's configuration");
    }

    /// The router's own address of one family, on the link to `neighbor`.
    fn address_towards(&self, neighbor: IpAddr, is_ipv4: bool) -> Option<IpAddr> {
        let links = json(&self.namespace.ip("-json address show scope global"));
        let networks = |link: &Value| -> Vec<IpNet> {
            let network = |it: &Value| format!("{}/{}", it["local"].as_str()?, it["prefixlen"]).parse().ok();
            items(&link["addr_info"]).filter_map(network).collect()
        };
        let shared = items(&links).map(networks).find(|all| all.iter().any(|it| it.contains(&neighbor)))?;
        shared.iter().map(IpNet::addr).find(|address| address.is_ipv4() == is_ipv4)
    }
}

/// Parses JSON, and gives null for text that is not JSON.
fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_default()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn family(prefix: IpNet) -> &'static str {
    if prefix.addr().is_ipv4() { "ipv4" } else { "ipv6" }
}
