//! The load generator for benchmarks of load balancers. It sits at the far end of a balancer's only link, sends the
//! clients' packets, and counts what comes back.

use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;

use aya::maps::{Array, MapData, ProgramArray};
use aya::programs::{TestRun, TestRunOptions, Xdp, XdpMode, loaded_programs};
use aya::{Ebpf, EbpfLoader, Pod};
use nix::libc;
use serde_json::Value;
use southd_lab::{Namespace, TIMEOUT, receive};

use crate::processors::{Receiver, pin, processors};

pub const BACKENDS: usize = 16;
pub const VIP: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 10);
pub const PORT: u16 = 80;
pub const VNI: u32 = 5000;
pub const FIRST_BACKEND: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 10);
pub const HOSTS: [Ipv4Addr; 2] = [Ipv4Addr::new(192, 0, 2, 11), Ipv4Addr::new(192, 0, 2, 12)];
pub const ROUTER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const BALANCER: &str = "192.0.2.21";

/// The balancer's, then the tester's.
const MACS: [[u8; 6]; 2] = [[2, 0, 0, 0xff, 0xff, 0x21], [2, 0, 0, 0xff, 0xff, 1]];
/// The frames that go round. A veth's ring holds 256.
const SEEDS: u64 = 240;
/// The most packets that go round while the seeds are sent.
pub const LEAD_IN: u32 = 10_000_000;
const SEED_PORT: u16 = 9;
const BELL_PORT: u16 = 7;
/// The payload of the shortest Ethernet frame.
const SEED: [u8; 18] = [0; 18];

/// Packets that go through the flows in turn.
#[derive(Clone, Copy)]
pub struct Load {
    pub first_flow: u32,
    pub flows: u32,
    pub packets: u32,
}

/// As in `tester.c`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Round {
    first_flow: u64,
    flows: u64,
    packets: u64,
    answers: u64,
    seeds: u64,
    left: u64,
    began: u64,
    ended: u64,
    sent: u64,
    pub received: u64,
    /// Those that the tester did not take on its own processor.
    elsewhere: u64,
    /// Packets from the VIP.
    pub replies: u64,
    /// Packets that are still for the VIP, in no tunnel.
    pub unchanged: u64,
    pub backends: [u64; BACKENDS],
}

// SAFETY: it is `repr(C)` and holds only `u64`s, so it has no padding and any bytes are a value.
unsafe impl Pod for Round {}

impl Round {
    /// Millions of packets per second.
    pub fn rate(&self) -> f64 {
        self.packets as f64 * 1e3 / (self.ended - self.began) as f64
    }
}

pub struct Tester {
    pub namespace: Namespace,
    object: Ebpf,
    balancer: Option<Receiver>,
    seeder: UdpSocket,
    bell: UdpSocket,
    /// For each round, the share of the time for which the balancer's thread ran.
    pub busy: Vec<f64>,
    /// For each round, the share of the packets that the tester took on its own processor.
    pub apart: Vec<f64>,
}

/// Makes a read poll the link without a pause, so that the balancer never pays for waking the tester.
fn poll_busily(socket: &UdpSocket) {
    const SO_BUSY_POLL_BUDGET: i32 = 70;
    for (option, value) in [(libc::SO_BUSY_POLL, 5_000_000i32), (SO_BUSY_POLL_BUDGET, 64)] {
        // SAFETY: the descriptor is open, and the call reads only the four bytes of `value`.
        let result = unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, option, (&raw const value).cast(), 4)
        };
        assert_eq!(result, 0, "busy polling: {}", std::io::Error::last_os_error());
    }
}

pub fn link(namespace: &Namespace, interface: &str) -> Value {
    let links: Value =
        serde_json::from_str(&namespace.ip(&format!("-json link show {interface}"))).expect("JSON");
    links[0].clone()
}

impl Tester {
    /// Gives `balancer` its `uplink`, on which the tester stands for the router and the hosts.
    pub fn facing(balancer: &Namespace, name: &str) -> Self {
        let namespace = balancer.lab.namespace(name);
        let [far, own] = MACS.map(|mac| mac.map(|byte| format!("{byte:02x}")).join(":"));
        namespace.wire("eth0", balancer, "uplink");
        namespace.ip(&format!("link set eth0 address {own}"));
        namespace.add_addresses("eth0", &[format!("{ROUTER}/24")]);
        // It has no route back to the clients, from whom the bell seems to come.
        ["all", "eth0"]
            .iter()
            .for_each(|link| namespace.sysctl(&format!("net/ipv4/conf/{link}/rp_filter"), "0"));
        balancer.ip(&format!("link set uplink address {far}"));
        balancer.add_addresses("uplink", &[format!("{BALANCER}/24")]);
        balancer.route_by(&[&ROUTER.to_string()]);
        // Nothing answers ARP for the hosts.
        for neighbour in HOSTS.into_iter().chain([ROUTER]) {
            balancer.ip(&format!("neighbour replace {neighbour} lladdr {own} dev uplink nud permanent"));
        }

        let settings = [
            ("router", ROUTER.to_bits()),
            ("seed_port", SEED_PORT.into()),
            ("bell_port", BELL_PORT.into()),
            ("processor", processors()[0] as u32),
            ("vip", VIP.to_bits()),
            ("port", PORT.into()),
            ("vni", VNI),
            ("first_backend", FIRST_BACKEND.to_bits()),
            ("first_host", HOSTS[0].to_bits()),
        ];
        let mut loader = EbpfLoader::new();
        loader.override_global("macs", MACS.as_flattened(), true);
        for (name, value) in &settings {
            loader.override_global(name, value, true);
        }
        let object = loader.load(aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/tester.o")));
        let seeder = balancer.udp(&format!("{ROUTER}:{SEED_PORT}"));
        let bell = namespace.enter(|| UdpSocket::bind((ROUTER, BELL_PORT))).expect("a socket");
        bell.set_read_timeout(Some(TIMEOUT)).expect("a timeout");
        let object = object.expect("the tester's object");
        let mut tester = Self {
            namespace: namespace.clone(),
            object,
            balancer: None,
            seeder,
            bell,
            busy: Vec::new(),
            apart: Vec::new(),
        };
        for name in ["tester", "mirror", "harness", "empty"] {
            tester.program(name).load().unwrap_or_else(|error| panic!("{name}: {error}"));
        }
        tester.attach("tester", &namespace, "eth0");
        // A socket polls the link that it first received from.
        tester
            .seeder
            .send_to(&SEED, (ROUTER, BELL_PORT))
            .and_then(|_| receive(&tester.bell, &mut [0]))
            .expect("a link");
        poll_busily(&tester.bell);
        tester
    }

    fn program(&mut self, name: &str) -> &mut Xdp {
        self.object.program_mut(name).and_then(|program| program.try_into().ok()).expect("an XDP program")
    }

    pub fn attach(&mut self, name: &str, namespace: &Namespace, interface: &str) {
        let program = self.program(name);
        namespace.enter(|| program.attach(interface, XdpMode::Driver)).expect("native XDP");
    }

    /// Gives the balancer the second processor. Its link must have XDP or GRO by now.
    pub fn separate(&mut self, balancer: &Namespace) {
        self.balancer = Some(Receiver::on(balancer, "uplink", processors()[1]));
    }

    fn rounds(&mut self) -> Array<&mut MapData, Round> {
        self.object.map_mut("rounds").and_then(|map| map.try_into().ok()).expect("a map of this layout")
    }

    /// The nanoseconds for a packet in a test run of the XDP program on the uplink of `device`, or of an empty one.
    pub fn test_run(&mut self, device: Option<&Namespace>, load: Load) -> f64 {
        const XDP_TX: u32 = 3;
        let id = match device {
            Some(device) => link(device, "uplink")["xdp"]["prog"]["id"].as_u64().expect("a program") as u32,
            None => self.program("empty").info().expect("a program").id(),
        };
        let program = loaded_programs().flatten().find(|program| program.id() == id).expect("the program");
        let mut subject: ProgramArray<_> =
            self.object.map_mut("subject").and_then(|map| map.try_into().ok()).expect("a map");
        subject.set(0, &program.fd().expect("the program"), 0).expect("a program that can be called");
        let [first_flow, flows, packets] = [load.first_flow, load.flows, load.packets].map(u64::from);
        self.rounds().set(0, Round { first_flow, flows, packets, ..Round::default() }, 0).expect("a round");
        let options =
            TestRunOptions { data_in: Some(&[0; 60]), repeat: load.packets + 1, ..TestRunOptions::new() };
        let result = self.program("harness").test_run(options).expect("a test run");
        assert_eq!(result.return_value, XDP_TX, "the last packet was not sent on");
        1e3 / self.rounds().get(&0, 0).expect("a round").rate()
    }

    /// Keeps the balancer busy until every packet is back. With `answers`, the back ends reply to plain packets.
    pub fn send(&mut self, load: Load, answers: bool) -> Round {
        let [first_flow, flows, packets] = [load.first_flow, load.flows, load.packets].map(u64::from);
        self.rounds()
            .set(
                0,
                Round {
                    first_flow,
                    flows,
                    packets,
                    answers: answers.into(),
                    seeds: SEEDS,
                    left: LEAD_IN.into(),
                    ..Round::default()
                },
                0,
            )
            .expect("a round");
        let (end, busy) = self.namespace.enter(|| {
            pin(processors()[0]);
            (0..SEEDS).try_for_each(|_| self.seeder.send(&SEED).map(drop)).expect("the seeds");
            self.balancer
                .as_ref()
                .expect("a balancer with a processor")
                .busy_share(|| receive(&self.bell, &mut [0]))
        });
        let round = self.rounds().get(&0, 0).expect("a round");
        assert!(end.is_ok() && round.seeds == 0 && round.left == 0, "packets were lost: {round:?}");
        self.busy.push(busy);
        self.apart.push(1.0 - round.elsewhere as f64 / round.received as f64);
        round
    }
}
