//! The test fixture: a loaded MUX with one pool, whose back ends have small numbers.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use southd_balancer::{Affinity, Backend, Group, Service, Target};
use southd_mux::{Block, DropReason, Hook, Machine, Mux, Tables, Traffic, Verdict, Vips};

use crate::frames::{ETHERNET, Flow, MUX_MAC, TOR_MAC, VIPS, ip_header};

pub const CAPACITY: u16 = 1024;
pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 1, 3];
pub const SOURCE4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 21);
pub const SOURCE6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x21);

/// The pool's ports, one for each kind of session affinity.
pub const WEB: u16 = 80;
pub const BY_SOURCE: u16 = 81;
pub const BY_SOURCE_AND_PROTOCOL: u16 = 82;
/// The size of the SNAT port blocks. Back ends 1 and 2 each have one, starting at port 1024.
pub const BLOCK: u16 = 64;

/// A back end's host. Odd back ends are on an IPv4 host, and even ones on an IPv6 host.
pub fn host_of(backend: u8) -> IpAddr {
    if backend % 2 == 1 { [192, 0, 2, 11].into() } else { [0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x12].into() }
}

pub fn mac_of(backend: u8) -> [u8; 6] {
    [2, 0, 0, 0, 0, backend]
}

pub fn vni_of(backend: u8) -> u32 {
    0xab_cd00 + u32::from(backend)
}

pub fn tables(members: BTreeMap<u64, bool>) -> Tables<()> {
    let machine = Machine {
        owner: (),
        uplink_ifindex: None,
        uses_nvgre: false,
        tunnel_ifindex: Some(1),
        mtu: 1500,
        mac: MUX_MAC,
        router_mac: ROUTER_MAC,
        source4: Some(SOURCE4),
        source6: Some(SOURCE6),
        hosts: [1, 2].map(host_of).into(),
    };
    let (mut services, mut blocks) = (Vec::new(), Vec::new());
    for vip in VIPS {
        for (port, affinity) in [
            (WEB, Affinity::Connection),
            (BY_SOURCE, Affinity::Source),
            (BY_SOURCE_AND_PROTOCOL, Affinity::SourceAndProtocol),
        ] {
            let target = Target::Pool { pool: 1, affinity, idle_seconds: 240 };
            let service = |protocol| Service { network: 0, vip, protocol, port: Some(port), target };
            services.extend([Some(6), Some(17)].map(service));
        }
        blocks.extend([(1, 1024), (2, 1024 + BLOCK)].map(|(backend, first)| Block {
            vip,
            protocol: None,
            ports: first..=first + BLOCK - 1,
            backend,
        }));
    }
    let backend = |id| (u64::from(id), Backend { host: Some(host_of(id)), vni: vni_of(id), mac: mac_of(id) });
    let group = Group {
        owner: (),
        services,
        pools: [(1, members)].into(),
        steering: Default::default(),
        backends: (1..=64).map(backend).collect(),
    };
    Tables {
        machine: Arc::new(machine),
        is_native: true,
        vips: [(1, Arc::new(Vips { owner: (), addresses: VIPS.into(), blocks }))].into(),
        groups: [(1, Arc::new(group))].into(),
    }
}

pub struct Rig(pub Mux<()>);

impl Rig {
    pub fn new(pool: impl IntoIterator<Item = u8>) -> Self {
        // The programs send their copies of a frame even in a test run.
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).expect("a namespace needs root");
        let mut rig = Self(Mux::load(None, CAPACITY.into()).unwrap_or_else(|error| panic!("{error}")));
        rig.set_pool(pool, []);
        rig
    }

    /// Sets the pool's members. Those that are `resting` are out of rotation.
    pub fn set_pool(&mut self, used: impl IntoIterator<Item = u8>, resting: impl IntoIterator<Item = u8>) {
        let members = used.into_iter().map(|id| (id.into(), true));
        let members = members.chain(resting.into_iter().map(|id| (id.into(), false)));
        assert_eq!(self.0.apply(&tables(members.collect())), BTreeMap::new());
    }

    pub fn run(&self, hook: Hook, frame: &[u8]) -> Verdict {
        self.0.test_run(hook, frame).unwrap()
    }

    /// Lets the MUX learn the next hops to both hosts, which enables the fast path for a second.
    pub fn teach_next_hops(&self) {
        for (from, to) in [(IpAddr::from(SOURCE4), host_of(1)), (SOURCE6.into(), host_of(2))] {
            let mut frame = Flow { from: (from, 50_000).into(), to: (to, 4789).into() }.udp();
            frame[..12].copy_from_slice([TOR_MAC, MUX_MAC].as_flattened());
            assert_eq!(self.run(Hook::ToUplink, &frame), Verdict::Passed(frame));
        }
    }

    /// The back end that gets a frame for a VIP, by the fast path or else the slow one.
    #[track_caller]
    pub fn deliver(&self, frame: &[u8]) -> Option<u8> {
        let inner = match self.run(Hook::Xdp, frame) {
            Verdict::Dropped => return None,
            Verdict::Sent(out) => out[out.len() - frame.len()..].to_vec(),
            Verdict::Passed(out) => match self.run(Hook::FromUplink, &out) {
                Verdict::Dropped => return None,
                Verdict::Sent(out) => out,
                Verdict::Passed(_) => panic!("the machine got {frame:02x?}"),
            },
        };
        assert_eq!(inner, [&mac_of(inner[5]), &ROUTER_MAC, &frame[12..]].concat());
        Some(inner[5])
    }

    /// The back end of each flow's frame. All must have one.
    #[track_caller]
    pub fn deliver_all(&self, flows: &[Flow], frame: fn(Flow) -> Vec<u8>) -> Vec<u8> {
        flows.iter().map(|flow| self.deliver(&frame(*flow)).expect("a back end")).collect()
    }

    /// Opens a TCP connection for each flow, and gives their back ends.
    pub fn establish(&self, flows: &[Flow]) -> Vec<u8> {
        let establish = |flow: &Flow| {
            let [first, second] = [flow.syn(), flow.ack()].map(|frame| self.deliver(&frame));
            assert_eq!(first, second);
            first.expect("a back end")
        };
        flows.iter().map(establish).collect()
    }

    /// Why a frame is dropped, which must be counted once.
    #[track_caller]
    pub fn refusal(&self, vip: IpAddr, frame: &[u8]) -> DropReason {
        let before = self.traffic(vip).drops;
        assert_eq!(self.deliver(frame), None);
        let after = self.traffic(vip).drops;
        let total = |drops: &[(DropReason, u64)]| drops.iter().map(|(_, count)| count).sum::<u64>();
        assert_eq!(total(&after), total(&before) + 1);
        after.into_iter().find(|drop| !before.contains(drop)).expect("a reason").0
    }

    /// Waits until the fragments that are held have been given up, which makes `total` drops.
    pub fn await_drops(&mut self, tables: &Tables<()>, total: u64) {
        southd_lab::eventually("the held fragments are counted", || {
            self.0.audit.is_due = true;
            assert!(self.0.apply(tables).is_empty());
            VIPS.iter().flat_map(|vip| self.traffic(*vip).drops).map(|(_, count)| count).sum::<u64>() == total
        });
    }

    pub fn traffic(&self, vip: IpAddr) -> Traffic {
        self.0.traffic(vip).unwrap()
    }
}

/// The bytes that the tunnel to a back end adds.
pub fn overhead(backend: u8) -> usize {
    ip_header(host_of(backend)) + 8 + 8 + ETHERNET
}

/// One flow to the pool from each of these clients, alternating between IPv4 and IPv6.
pub fn flows(clients: std::ops::Range<u16>) -> Vec<Flow> {
    clients.map(|client| Flow::new(client, VIPS[usize::from(client % 2)], WEB)).collect()
}
