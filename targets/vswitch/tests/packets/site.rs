//! The tables of the host under test, in a form that a case can change.
//!
//! The network RED has the subnets FRONT and BACK, and is peered with GREEN. LAN is a VLAN.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use southd_balancer::{Affinity, Backend, Group, Service, Target};
use southd_vswitch::*;

use southd_lab::packets::Mac;

pub const ROUTER: Mac = [2, 0, 0, 0, 1, 1];
pub const UPLINK: Mac = [2, 0, 0, 0, 1, 2];
pub const BROADCAST: Mac = [0xff; 6];

pub const OWN4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 11);
pub const OWN6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x11);
/// Two other hosts, of which the second is reached by IPv6, and a MUX.
pub const H2: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 12));
pub const H3: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x13));
pub const MUX: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 21));

/// The indexes of the host's own devices.
pub const UPLINK_INDEX: u32 = 100;
pub const TUNNEL_INDEX: u32 = 101;
pub const SERVICE_INDEX: u32 = 102;

pub const RED: u64 = 1;
pub const GREEN: u64 = 2;
const ON_LAN: u64 = 3;

/// A subnet's number is in its addresses, and gives its VNI.
pub const FRONT: u8 = 1;
pub const BACK: u8 = 2;
pub const PEERED: u8 = 3;
pub const VLAN: u8 = 7;

pub fn vni(subnet: u8) -> u32 {
    if subnet == VLAN { on_vlan(VLAN.into()) } else { 5000 + u32::from(subnet) }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Nic {
    pub name: &'static str,
    pub number: u8,
    pub subnet: u8,
    pub host: Option<IpAddr>,
}

const fn nic(name: &'static str, number: u8, subnet: u8, host: Option<IpAddr>) -> Nic {
    Nic { name, number, subnet, host }
}

pub const WEB: Nic = nic("web", 4, FRONT, None);
pub const APP: Nic = nic("app", 5, FRONT, None);
pub const DB: Nic = nic("db", 6, BACK, None);
pub const NEAR: Nic = nic("near", 7, FRONT, Some(H2));
pub const FAR: Nic = nic("far", 8, BACK, Some(H3));
pub const PEER: Nic = nic("peer", 9, PEERED, Some(H2));
pub const LAN: Nic = nic("lan", 10, VLAN, None);
pub const LAN2: Nic = nic("lan2", 11, VLAN, None);
pub const COLLECTOR: Nic = nic("collector", 12, FRONT, None);
pub const NICS: [Nic; 9] = [WEB, APP, DB, NEAR, FAR, PEER, LAN, LAN2, COLLECTOR];

impl Nic {
    pub fn mac(self) -> Mac {
        [2, 0, 0, 0, 0, self.number]
    }

    pub fn id(self) -> u64 {
        self.number.into()
    }

    /// The index of its port. The lowest ones may be taken: tunnel modules put a device into each new namespace.
    pub fn port(self) -> u32 {
        200 + u32::from(self.number)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    V4,
    V6,
}

pub const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

impl Family {
    pub fn pick<T>(self, ipv4: T, ipv6: T) -> T {
        if self == Self::V4 { ipv4 } else { ipv6 }
    }

    pub fn ip(self, subnet: u8, host: u8) -> IpAddr {
        self.pick([10, 1, subnet, host].into(), [0xfd00, 1, subnet.into(), 0, 0, 0, 0, host.into()].into())
    }

    pub fn of(self, nic: Nic) -> IpAddr {
        self.ip(nic.subnet, nic.number)
    }

    /// One end of a packet.
    pub fn at(self, nic: Nic, port: u16) -> (Mac, SocketAddr) {
        (nic.mac(), (self.of(nic), port).into())
    }

    /// A public address of this site.
    pub fn public(self, host: u8) -> IpAddr {
        self.pick([203, 0, 113, host].into(), [0x2001, 0xdb8, 0xf, 0, 0, 0, 0, host.into()].into())
    }

    /// A machine on the Internet.
    pub fn outside(self) -> IpAddr {
        self.pick([198, 51, 100, 2].into(), [0x2001, 0xdb8, 0xc, 0, 0, 0, 0, 2].into())
    }

    pub fn internal_vip(self) -> IpAddr {
        self.ip(FRONT, 100)
    }

    fn prefix(self, subnet: u8) -> IpNet {
        IpNet::new(self.ip(subnet, 0), self.pick(24, 64)).unwrap()
    }
}

/// An ACL with a rule for each range of destination ports. Its hit counters are 1 for a rule, and 2 for the default.
pub fn acl(rules: &[(RangeInclusive<u16>, bool)], otherwise: bool) -> Filter {
    let rule = |(ports, allows): &(RangeInclusive<u16>, bool)| Rule {
        protocol: None,
        source: AddressSet::Any,
        destination: AddressSet::Any,
        source_ports: None,
        destination_ports: Some(ports.clone()),
        more_ports: Default::default(),
        icmp: [None; 2],
        verdict: Verdict { allows: *allows, counter: 1, logs: true },
    };
    Filter {
        rules: rules.iter().map(rule).collect(),
        otherwise: Verdict { allows: otherwise, counter: 2, logs: false },
    }
}

pub struct Site {
    pub host: Host<()>,
    pub tunnels: TunnelSettings,
    pub networks: BTreeMap<u64, Network<()>>,
    pub nat: Nat<()>,
    /// The parts that no case needs to edit in place.
    pub rest: Tables<()>,
}

fn network(subnets: &[u8]) -> Network<()> {
    let mut network = Network { is_bridged: subnets == [VLAN], ..Network::new((), ROUTER) };
    for (subnet, family) in subnets.iter().flat_map(|subnet| FAMILIES.map(|family| (*subnet, family))) {
        network.address_space.push(family.prefix(subnet));
        network.subnets.push(Subnet {
            vni: vni(subnet),
            router: family.ip(subnet, 1),
            broadcast: family.pick(Some([10, 1, subnet, 255].into()), None),
            routes: None,
            meter: None,
            seal: None,
        });
    }
    for nic in NICS {
        let Some(index) = subnets.iter().position(|subnet| *subnet == nic.subnet) else { continue };
        let address = |(at, family): (usize, Family)| Address {
            ip: family.of(nic),
            subnet: 2 * index + at,
            outbound: [None; 2],
            inbound: [None; 2],
        };
        let port = Some(Port { ifindex: nic.port(), has_peer: false });
        let local = || Place::Local(Box::new(Local { id: nic.id(), port, ..Local::default() }));
        let (addresses, place) = (
            FAMILIES.into_iter().enumerate().map(address).collect(),
            nic.host.map_or_else(local, Place::Remote),
        );
        network.members.push(Member { owner: (), mac: nic.mac(), addresses, place });
    }
    network
}

impl Default for Site {
    fn default() -> Self {
        let host = Host {
            tunnel_ifindex: Some(TUNNEL_INDEX),
            service_ifindex: Some(SERVICE_INDEX),
            shaper_ifindex: Some(SERVICE_INDEX),
            uplink_ifindex: Some(UPLINK_INDEX),
            uplink_mtu: 1500,
            uplink_mac: UPLINK,
            mtu: 1430,
            router_mac: ROUTER,
            mirror_mac: [2, 0, 0, 0, 1, 3],
            source4: Some(OWN4),
            source6: Some(OWN6),
            tunnels_in_ipv6: true,
            nodes: [H2, H3, MUX].map(|node| (node, ())).into(),
            muxes: [MUX].into(),
            audits: true,
            ..Host::default()
        };
        let mut rest = Tables::new(Arc::default());
        rest.vlans.insert(VLAN.into(), Arc::new([LAN, LAN2].map(|nic| nic.port()).into()));
        rest.hit_counters.insert(1, Arc::new(((), vec![1, 2])));
        let networks = [(RED, &[FRONT, BACK][..]), (GREEN, &[PEERED]), (ON_LAN, &[VLAN])];
        let networks = networks.map(|(id, subnets)| (id, network(subnets))).into();
        Self { host, tunnels: TunnelSettings::default(), networks, nat: Nat::default(), rest }
    }
}

impl Site {
    pub fn into_tables(self) -> Tables<()> {
        let networks = self.networks.into_iter().map(|(id, network)| (id, Arc::new(network))).collect();
        Tables { host: Arc::new(self.host), networks, nat: Arc::new(self.nat), ..self.rest }
    }

    pub fn red(&mut self) -> &mut Network<()> {
        self.networks.get_mut(&RED).unwrap()
    }

    pub fn member(&mut self, nic: Nic) -> &mut Member<()> {
        self.networks.values_mut().flat_map(|it| &mut it.members).find(|it| it.mac == nic.mac()).unwrap()
    }

    pub fn local(&mut self, nic: Nic) -> &mut Local {
        let Place::Local(local) = &mut self.member(nic).place else { panic!("{nic:?} is remote") };
        local
    }

    fn add_filter(&mut self, filter: Filter) -> FilterId {
        let id = filter.id();
        self.rest.filters.insert(id, Arc::new(((), filter)));
        id
    }

    pub fn inbound_acl(&mut self, nic: Nic, filter: Filter) {
        let id = self.add_filter(filter);
        self.member(nic).addresses.iter_mut().for_each(|address| address.inbound[0] = Some(id));
    }

    pub fn outbound_acl(&mut self, nic: Nic, filter: Filter) {
        let id = self.add_filter(filter);
        self.member(nic).addresses.iter_mut().for_each(|address| address.outbound[1] = Some(id));
    }

    /// Gives RED's subnets a route to one `subnet`, in both families.
    pub fn route(&mut self, subnet: u8, route: impl Fn(Family) -> Route) {
        let red = self.red();
        red.subnets.iter_mut().for_each(|subnet| subnet.routes = Some(RED));
        red.routes
            .entry(RED)
            .or_default()
            .extend(FAMILIES.map(|family| (family.prefix(subnet), route(family))));
    }

    pub fn limit_flows(&mut self, nic: Nic, limit: u32) {
        self.local(nic).guards.flow_limit = limit;
    }

    pub fn meter(&mut self, unbilled: u8) {
        self.red().subnets.iter_mut().for_each(|subnet| subnet.meter = Some(1));
        self.red().unbilled = FAMILIES.map(|family| family.prefix(unbilled)).into();
    }

    /// Mirrors a NIC's packets that `filter` allows to COLLECTOR.
    pub fn mirror(&mut self, nic: Nic, filter: Option<Filter>) {
        // Like the plan's, a mirror's filter has no hit counters.
        let filter = filter.map(|mut filter| {
            filter.rules.iter_mut().for_each(|rule| rule.verdict.counter = 0);
            filter.otherwise.counter = 0;
            self.add_filter(filter)
        });
        let collector = Collector::Local { nic: COLLECTOR.id(), ifindex: COLLECTOR.port() };
        self.rest
            .mirrors
            .insert(nic.id(), Arc::new(Mirror { owner: (), filter, mac: COLLECTOR.mac(), collector }));
        self.local(nic).mirrors = FAMILIES.map(|family| (family.of(nic), [nic.id(), 0])).into();
    }

    /// Lets the agent answer a NIC's DNS and check its health, under the alias 2 or 3.
    pub fn serve(&mut self, nic: Nic) {
        self.red().has_dns = true;
        self.local(nic).aliases = FAMILIES.map(|family| (family.of(nic), family.pick(2, 3))).into();
    }

    fn translate(&mut self, nic: Nic) {
        self.local(nic).translated = FAMILIES.map(|family| family.of(nic)).into();
    }

    /// Gives a NIC a block of SNAT ports on the public address 20.
    pub fn snat(&mut self, nic: Nic, ports: RangeInclusive<u16>, idle_seconds: u16) {
        self.translate(nic);
        for family in FAMILIES {
            let block = Some((ports.clone(), Idle { seconds: idle_seconds, resets: false }));
            self.nat.outbound.insert(
                (nic.id(), family.of(nic), None),
                ((), Outbound { address: family.public(20), block }),
            );
        }
    }

    /// Gives a NIC the public address 7 for itself.
    pub fn public_address(&mut self, nic: Nic) {
        self.translate(nic);
        for family in FAMILIES {
            let (vip, address) = (family.public(7), family.of(nic));
            let inbound = Inbound { address, port: None, is_internal: false, idle: None };
            self.nat.inbound.insert((nic.id(), Listener { vip, protocol: None, port: None }), ((), inbound));
            self.nat.outbound.insert((nic.id(), address, None), ((), Outbound { address: vip, block: None }));
        }
    }

    /// Forwards port 80 of a VIP to a NIC's port 8080, in TCP and UDP.
    pub fn dnat(&mut self, nic: Nic, vip: impl Fn(Family) -> IpAddr) {
        self.translate(nic);
        for (family, protocol) in FAMILIES.into_iter().flat_map(|family| [(family, 6), (family, 17)]) {
            let (vip, idle) = (vip(family), Some(Idle { seconds: 240, resets: false }));
            let is_internal = vip == family.internal_vip();
            let inbound = Inbound { address: family.of(nic), port: Some(8080), is_internal, idle };
            let listener = Listener { vip, protocol: Some(protocol), port: Some(80) };
            self.nat.inbound.insert((nic.id(), listener), ((), inbound));
        }
    }

    /// Balances port 80 of the internal VIP over these NICs.
    pub fn balance(&mut self, pool: &[Nic]) {
        let target = Target::Pool { pool: 1, affinity: Affinity::Connection, idle_seconds: 240 };
        let service =
            |vip, protocol| Service { network: RED, vip, protocol: Some(protocol), port: Some(80), target };
        let services =
            FAMILIES.iter().flat_map(|it| [6, 17].map(|protocol| service(it.internal_vip(), protocol)));
        let backend =
            |nic: &Nic| (nic.id(), Backend { host: nic.host, vni: vni(nic.subnet), mac: nic.mac() });
        let group = Group {
            steering: Default::default(),
            owner: (),
            services: services.collect(),
            pools: [(1, pool.iter().map(|nic| (nic.id(), true)).collect())].into(),
            backends: pool.iter().map(backend).collect(),
        };
        self.rest.groups.insert(1, Arc::new(group));
        self.red().vips = FAMILIES.iter().enumerate().map(|(at, it)| (it.internal_vip(), at)).collect();
        pool.iter().filter(|nic| nic.host.is_none()).for_each(|nic| self.dnat(*nic, Family::internal_vip));
    }
}
