//! A loaded switch in a network namespace of its own, which has the ports and an underlay with routes.

use std::io::Write;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use nix::sched::{CloneFlags, unshare};
use southd_vswitch::*;

use crate::site::*;
use southd_lab::packets::{Packet, Transport};

const VXLAN_PORT: u16 = 4789;
const GRE: u8 = 47;

/// A frame, and the hook and the device that it comes to.
#[derive(Clone, Debug)]
pub struct Input {
    pub hook: Hook,
    pub arrival: Arrival,
    pub frame: Vec<u8>,
}

impl Input {
    pub fn at(hook: Hook, ifindex: u32, frame: impl Into<Vec<u8>>) -> Self {
        Self { hook, arrival: Arrival { ifindex, ..Arrival::default() }, frame: frame.into() }
    }

    pub fn in_segments_of(mut self, bytes: u32) -> Self {
        self.arrival.gso_size = bytes;
        self
    }
}

pub fn sent_by(nic: Nic, frame: impl Into<Vec<u8>>) -> Input {
    Input::at(Hook::FromPort, nic.port(), frame)
}

/// A frame as the VXLAN device hands it over.
pub fn tunnelled(node: IpAddr, subnet: u8, frame: impl Into<Vec<u8>>) -> Input {
    // A MUX reaches a NIC on a VLAN with the VNI 0.
    let vni = if subnet == VLAN { 0 } else { vni(subnet) };
    let arrival = Arrival { tunnel: Some((node, vni)), ..Arrival::default() };
    Input { hook: Hook::FromTunnel, arrival, frame: frame.into() }
}

/// The tunnel packet in which a node sends a frame to this host. `on_the_wire` gives its bytes.
pub fn outer(node: IpAddr, vni: u32, frame: impl Into<Vec<u8>>, is_nvgre: bool) -> Packet {
    let own: IpAddr = if node.is_ipv4() { OWN4.into() } else { OWN6.into() };
    let packet = Packet::udp((ROUTER, (node, 50_000).into()), (UPLINK, (own, VXLAN_PORT).into()));
    let (transport, flags) =
        if is_nvgre { (Transport::Other(GRE), 0x2000_6558u32) } else { (Transport::Udp, 1 << 27) };
    Packet {
        transport,
        payload: [&flags.to_be_bytes(), &(vni << 8).to_be_bytes(), &frame.into()[..]].concat(),
        ..packet
    }
}

/// A tunnel packet at the uplink, with no UDP checksum.
pub fn on_the_wire(outer: &Packet) -> Input {
    let mut frame = outer.bytes();
    if outer.transport == Transport::Udp {
        let at = frame.len() - outer.payload.len() - 2;
        frame[at..][..2].fill(0);
    }
    Input::at(Hook::FromUplink, UPLINK_INDEX, frame)
}

/// What has become of a frame.
#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    /// It was dropped, consumed or copied.
    Nothing,
    Frame(Vec<u8>),
    /// The program has put it in a tunnel.
    Tunnel {
        host: IpAddr,
        vni: u32,
        is_nvgre: bool,
        tos: u8,
        frame: Vec<u8>,
    },
    LeftToTheHost,
}

/// Takes a tunnel packet of this host apart, and checks its outer headers.
fn unwrap_tunnel(frame: &[u8]) -> Option<Output> {
    let packet = SlicedPacket::from_ethernet(frame).ok()?;
    let (source, host, ttl, tos, payload): (IpAddr, IpAddr, _, _, _) = match packet.net? {
        NetSlice::Ipv4(ip) => {
            let header = ip.header().to_header();
            let (tos, ttl) = (header.dscp.value() << 2 | header.ecn.value(), header.time_to_live);
            let is_sound = header.header_checksum == header.calc_header_checksum();
            is_sound
                .then(|| (header.source.into(), header.destination.into(), ttl, tos, ip.payload().clone()))?
        }
        NetSlice::Ipv6(ip) => {
            let header = ip.header().to_header();
            (
                header.source.into(),
                header.destination.into(),
                header.hop_limit,
                header.traffic_class,
                ip.payload().clone(),
            )
        }
        _ => return None,
    };
    if source != OWN4 && source != OWN6 {
        return None;
    }
    let (flags, bytes) = match packet.transport {
        Some(TransportSlice::Udp(udp)) => {
            assert!(
                udp.source_port() >= 0xc000 && udp.destination_port() == VXLAN_PORT && udp.checksum() == 0
            );
            ([8, 0, 0, 0], udp.payload())
        }
        _ => ([0x20, 0, 0x65, 0x58], payload.payload),
    };
    assert_eq!((ttl, &bytes[..4], bytes[7]), (64, &flags[..], 0));
    let vni = u32::from_be_bytes([0, bytes[4], bytes[5], bytes[6]]);
    Some(Output::Tunnel { host, vni, is_nvgre: payload.ip_number.0 == GRE, tos, frame: bytes[8..].into() })
}

/// Runs the commands of a script for a program that reads them from its standard input.
pub fn feed(program: &str, arguments: &[&str], script: &str) {
    let child = Command::new(program)
        .args(arguments)
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
        .stdin(Stdio::piped())
        .spawn();
    let mut child = child.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    child.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success(), "{script}");
}

/// Moves this thread into a new network namespace, with the devices of a `Site`. Only the uplink is up, so the copies
/// that the programs send go nowhere.
pub fn enter_namespace() {
    unshare(CloneFlags::CLONE_NEWNET).expect("a namespace needs root");
    let ports = NICS.iter().filter(|nic| nic.host.is_none()).map(|nic| nic.port());
    let veth = |n: u32| format!("link add d{n} index {n} type veth peer name p{n} index {}\n", n + 1000);
    let devices: String = ports.chain([UPLINK_INDEX, TUNNEL_INDEX, SERVICE_INDEX]).map(veth).collect();
    let (uplink, mac) = (format!("d{UPLINK_INDEX}"), UPLINK.map(|byte| format!("{byte:02x}")).join(":"));
    let underlay = format!(
        "link set {uplink} address {mac} up\nlink set p{UPLINK_INDEX} up\n\
        address add {OWN4}/24 dev {uplink}\naddress add {OWN6}/64 dev {uplink} nodad\n"
    );
    feed("ip", &["-batch", "-"], &(devices + &underlay));
    for family in ["ipv4", "ipv6"] {
        std::fs::write(format!("/proc/sys/net/{family}/conf/d{TUNNEL_INDEX}/forwarding"), "1").unwrap();
    }
}

pub struct Rig(pub Switch<()>);

impl Rig {
    pub fn new(site: Site) -> Self {
        enter_namespace();
        Self::beside_another(site)
    }

    /// A second switch in this thread's namespace.
    pub fn beside_another(site: Site) -> Self {
        let mut rig = Self(Switch::load(None, 4096).unwrap_or_else(|error| panic!("{error}")));
        [Hook::FromUplink, Hook::FromService, Hook::ToUplink]
            .into_iter()
            .for_each(|hook| rig.0.prepare(hook).unwrap());
        rig.apply(site);
        rig
    }

    pub fn apply(&mut self, site: Site) {
        if site.tunnels != self.0.tunnels() {
            self.0.set_tunnels(site.tunnels);
        }
        assert_eq!(self.0.apply(&site.into_tables()), Outcomes::new());
    }

    pub fn forget_connections(&self) {
        self.0.visit_flows(|_| true).unwrap();
        self.0.visit_connections(|_| true).unwrap();
    }

    pub fn run(&self, input: &Input) -> Output {
        match self.0.test_run_with(input.hook, &input.frame, input.arrival).unwrap() {
            TcVerdict::Ended => Output::Nothing,
            TcVerdict::LeftToTheHost => Output::LeftToTheHost,
            TcVerdict::Sent(frame) => unwrap_tunnel(&frame).unwrap_or(Output::Frame(frame)),
        }
    }

    /// Runs a frame, and returns the actions that were executed for it too.
    pub fn run_with_actions(&self, input: &Input) -> (Output, Vec<Action>) {
        self.0.take_actions().unwrap();
        (self.run(input), self.0.take_actions().unwrap())
    }

    pub fn flows(&self) -> Vec<Flow> {
        let mut flows = Vec::new();
        let keep = |flow| {
            flows.push(flow);
            false
        };
        self.0.visit_flows(keep).unwrap();
        flows
    }

    /// Every counter that is not zero, by a name such as `web.out`, `web.out bytes`, `db.in:AclRule` or `billed`.
    pub fn counters(&self) -> std::collections::BTreeMap<String, u64> {
        let mut all = Vec::new();
        let locals = NICS.iter().filter(|nic| nic.host.is_none()).map(|nic| (nic.name, nic.id()));
        for (name, id) in locals.chain([("node", 0)]) {
            let traffic = self.0.traffic(id).unwrap();
            for (way, counts) in [("out", traffic.outbound), ("in", traffic.inbound)] {
                all.extend([
                    (format!("{name}.{way}"), counts.packets),
                    (format!("{name}.{way} bytes"), counts.bytes),
                ]);
                all.extend(
                    counts.drops.iter().map(|(reason, count)| (format!("{name}.{way}:{reason:?}"), *count)),
                );
            }
        }
        let meters = self.0.meters().unwrap();
        all.extend(
            meters.iter().flat_map(|it| [("billed".into(), it.billed), ("unbilled".into(), it.unbilled)]),
        );
        all.into_iter().filter(|(_, count)| *count > 0).collect()
    }
}
