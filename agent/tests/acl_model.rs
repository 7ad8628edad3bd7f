//! Checks ACLs end to end: the BPF program must give the verdict of a simple model that tries the rules one by one.
//! The ACLs go from JSON through the plan and the maps. It needs root, and sends nothing.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use etherparse::{IpNumber, PacketBuilder};
use ipnet::IpNet;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};
use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::{Goal, tag_links};
use southd_plan::{Facts, HostPlan, PortFacts};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::{Mac, ResourceRef, read};
use southd_vswitch::{Port, Switch};

const SUBNETS: [&str; 2] = ["10.1.0.0/16", "fd00::/48"];
const PEER_SUBNETS: [&str; 2] = ["10.2.0.0/16", "fd02::/48"];
const SENDER: [&str; 3] = ["10.1.0.4", "10.1.200.77", "fd00::4"];
const RECEIVER: [&str; 3] = ["10.1.0.5", "10.1.129.1", "fd00:0:0:8000::5"];
/// A NIC in a peered network, so that packets cross both networks' edges.
const PEER: [&str; 2] = ["10.2.0.5", "fd02::5"];
const NICS: [(&str, &str, &[&str]); 3] =
    [("from", "n", &SENDER), ("to", "n", &RECEIVER), ("far", "p", &PEER)];
/// Outside the network, where no route leads. The outbound ACLs judge such packets all the same.
const ELSEWHERE: [&str; 2] = ["198.51.100.7", "2001:db8::7"];
const PORTS: [u16; 10] = [1, 2, 79, 80, 81, 255, 256, 32768, 65534, 65535];
/// The types of ICMP and ICMPv6 in use. The first two are ping.
const ICMP_TYPES: [u8; 4] = [8, 128, 139, 200];
const TAGS: [&str; 3] = ["t0", "t1", "t2"];

/// A rule's source or destination. An empty list names nothing.
#[derive(Clone, Debug)]
struct Side {
    addresses: Vec<String>,
    tags: Vec<usize>,
    ports: Vec<RangeInclusive<u16>>,
}

#[derive(Clone, Debug)]
struct Rule {
    inbound: bool,
    allows: bool,
    /// A name, and its number unless it stands for all.
    protocol: (&'static str, Option<u8>),
    sides: [Side; 2],
    icmp: Option<(u8, Option<u8>)>,
}

#[derive(Clone, Debug)]
struct Acl {
    /// In order of priority.
    rules: Vec<Rule>,
    /// Rules that match nothing and come first, to push the others towards a later page.
    padding: usize,
    /// Outbound, then inbound.
    defaults: [bool; 2],
}

#[derive(Clone, Debug)]
struct Tag {
    /// Whether each of `NICS` is in it.
    members: [bool; 3],
    prefixes: Vec<String>,
    /// An index into `Policy::of_tags`.
    acl: Option<usize>,
}

/// The ACLs of all four layers.
#[derive(Clone, Debug)]
struct Policy {
    /// The sender's, and the receivers'.
    of_nics: [Acl; 2],
    of_tags: [Acl; 2],
    subnet: Acl,
    edge: Acl,
    tags: [Tag; 3],
}

#[derive(Clone, Debug)]
struct Packet {
    addresses: [IpAddr; 2],
    protocol: u8,
    ports: [u16; 2],
    icmp: [u8; 2],
}

fn holds(prefixes: &[impl AsRef<str>], address: IpAddr) -> bool {
    prefixes.iter().any(|prefix| prefix.as_ref().parse::<IpNet>().unwrap().contains(&address))
}

/// The index in `NICS` of the one that has an address.
fn nic_of(address: IpAddr) -> Option<usize> {
    NICS.iter().position(|(.., own)| own.contains(&address.to_string().as_str()))
}

impl Side {
    fn has_address(&self, tags: &[Tag], address: IpAddr) -> bool {
        let is_inside = || holds(&SUBNETS, address) || holds(&PEER_SUBNETS, address);
        let fits = |pattern: &String| match pattern.as_str() {
            "*" => true,
            "VIRTUALNETWORK" => is_inside(),
            "INTERNET" => !is_inside(),
            "AZURELOADBALANCER" => false,
            prefix => holds(&[prefix], address),
        };
        let has =
            |tag: &Tag| holds(&tag.prefixes, address) || nic_of(address).is_some_and(|nic| tag.members[nic]);
        (self.addresses.is_empty() && self.tags.is_empty())
            || self.addresses.iter().any(fits)
            || self.tags.iter().any(|tag| has(&tags[*tag]))
    }

    /// Writes the side's properties. The first of each list goes in the single property.
    fn write(&self, name: &str, rule: &mut Value) {
        let ports: Vec<_> =
            self.ports.iter().map(|range| format!("{}-{}", range.start(), range.end())).collect();
        let tags: Vec<_> = self.tags.iter().map(|tag| TAGS[*tag]).collect();
        let no_address = tags.is_empty().then_some("*");
        rule[format!("{name}AddressPrefix")] =
            json!(self.addresses.first().map(String::as_str).or(no_address));
        rule[format!("{name}AddressPrefixes")] = json!(self.addresses.get(1..));
        rule[format!("{name}SecurityTags")] = tag_links(&tags);
        rule[format!("{name}PortRange")] = json!(ports.first().map_or("*", String::as_str));
        rule[format!("{name}PortRanges")] = json!(ports.get(1..));
    }
}

impl Rule {
    fn matches(&self, tags: &[Tag], packet: &Packet) -> bool {
        let has_ports = [6, 17].contains(&packet.protocol) || self.protocol.0 == "SCTP";
        let port_fits = |(side, port): (&Side, _)| {
            side.ports.is_empty()
                || self.protocol.1.is_some_and(|number| ![6, 17, 132].contains(&number))
                || side.ports.iter().any(|range| *range == (1..=65535) || (has_ports && range.contains(port)))
        };
        self.protocol.1.is_none_or(|number| number == packet.protocol)
            && self.icmp.is_none_or(|(kind, code)| {
                kind == packet.icmp[0] && code.is_none_or(|it| it == packet.icmp[1])
            })
            && self.sides.iter().zip(packet.addresses).all(|(side, address)| side.has_address(tags, address))
            && self.sides.iter().zip(&packet.ports).all(port_fits)
    }
}

fn action(allows: bool) -> &'static str {
    if allows { "Allow" } else { "Deny" }
}

impl Acl {
    fn to_json(&self) -> Value {
        let direction = |inbound| if inbound { "Inbound" } else { "Outbound" };
        let pad = |n| {
            southd_lab::goal::rule(&format!(
                "p{n} {} {} Deny All 203.0.113.0/24 * *",
                100 + n,
                direction(n % 2 == 0)
            ))
        };
        let rules = self.rules.iter().enumerate().map(|(index, rule)| {
            let mut properties = json!({
                "priority": 10_000 + index, "type": direction(rule.inbound), "action": action(rule.allows),
                "protocol": rule.protocol.0, "icmpType": rule.icmp.map(|it| it.0), "icmpCode": rule.icmp.and_then(|it| it.1)});
            rule.sides[0].write("source", &mut properties);
            rule.sides[1].write("destination", &mut properties);
            json!({"resourceId": format!("r{}", 1000 - index), "properties": properties})
        });
        let rules: Vec<_> = rules.rev().chain((0..self.padding).map(pad)).collect();
        json!({"aclRules": rules, "outboundDefaultAction": action(self.defaults[0]), "inboundDefaultAction": action(self.defaults[1])})
    }
}

impl Policy {
    /// The verdict of some ACLs as one list: the lowest priority that matches decides, and Deny wins a tie.
    fn list_allows<'a>(
        &self,
        acls: impl Iterator<Item = &'a Acl> + Clone,
        packet: &Packet,
        inbound: bool,
    ) -> bool {
        let rules = acls.clone().flat_map(|acl| acl.rules.iter().enumerate());
        let matching = rules.filter(|(_, rule)| rule.inbound == inbound && rule.matches(&self.tags, packet));
        let first = matching.map(|(priority, rule)| (priority, rule.allows)).min();
        first.map_or_else(
            || acls.into_iter().all(|acl| acl.defaults[usize::from(inbound)]),
            |(_, allows)| allows,
        )
    }

    /// The verdicts of the four layers of one of `NICS`.
    fn verdicts(&self, nic: usize, packet: &Packet, inbound: bool) -> [bool; 4] {
        let allows = |acl| self.list_allows([acl].into_iter(), packet, inbound);
        let of_tags =
            self.tags.iter().filter(|tag| tag.members[nic]).filter_map(|tag| Some(&self.of_tags[tag.acl?]));
        [
            allows(&self.of_nics[usize::from(inbound)]),
            self.list_allows(of_tags, packet, inbound),
            allows(&self.subnet),
            holds(&SUBNETS, packet.addresses[1]) || allows(&self.edge),
        ]
    }

    fn goal(&self) -> Goal {
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
        let acl = |name: &str| link(&format!("/accessControlLists/{name}"));
        goal.network("n", 5000, &SUBNETS).network("p", 6000, &PEER_SUBNETS).peer_both("n", "p");
        for (index, (nic, network, addresses)) in NICS.into_iter().enumerate() {
            let tags =
                TAGS.iter().zip(&self.tags).filter(|(_, tag)| tag.members[index]).map(|(name, _)| *name);
            goal.nic(nic, "h1", network, addresses).set_tags(nic, &Vec::from_iter(tags));
            goal.attach_acl(nic, if index == 0 { "from" } else { "to" });
            goal.set_subnets(network, &[0, 1], "accessControlList", acl("subnet"));
            goal.set(&format!("/virtualNetworks/{network}"), "edgeAccessControlList", acl("edge"));
        }
        // Another tenant's NIC has the sender's addresses, and is in every tag.
        goal.network("other", 7000, &SUBNETS).nic("twin", "h1", "other", &SENDER).set_tags("twin", &TAGS);
        let acls = self.of_nics.iter().chain(&self.of_tags).chain([&self.subnet, &self.edge]);
        for (name, acl) in ["from", "to", "a0", "a1", "subnet", "edge"].into_iter().zip(acls) {
            goal.put(&format!("/accessControlLists/{name}"), acl.to_json());
        }
        for (name, tag) in TAGS.into_iter().zip(&self.tags) {
            let prefixes = Vec::from_iter(tag.prefixes.iter().map(String::as_str));
            goal.tag(name, tag.acl.map_or("", |index| ["a0", "a1"][index]), &prefixes);
        }
        goal
    }
}

impl Packet {
    fn frame(&self, from: Mac) -> Vec<u8> {
        let ethernet = PacketBuilder::ethernet2(from.0, Mac::ROUTER.0);
        let ip = match self.addresses {
            [IpAddr::V4(from), IpAddr::V4(to)] => ethernet.ipv4(from.octets(), to.octets(), 64),
            [IpAddr::V6(from), IpAddr::V6(to)] => ethernet.ipv6(from.octets(), to.octets(), 64),
            _ => unreachable!("both addresses are of one family"),
        };
        let ([from, to], [kind, code], mut frame) = (self.ports, self.icmp, Vec::new());
        let ports = [from.to_be_bytes(), to.to_be_bytes(), [0; 2], [0; 2]].concat();
        match self.protocol {
            6 => ip.tcp(from, to, 1, 1000).syn().write(&mut frame, &[]),
            17 => ip.udp(from, to).write(&mut frame, &[]),
            1 => ip.icmpv4_raw(kind, code, [ports[0], ports[1], 0, 0]).write(&mut frame, &[]),
            58 => ip.icmpv6_raw(kind, code, [ports[0], ports[1], 0, 0]).write(&mut frame, &[]),
            other => ip.write(&mut frame, IpNumber(other), &ports),
        }
        .unwrap();
        frame
    }
}

/// Prefixes around the addresses in use, and around their neighbours, so that they nest and just miss.
fn prefixes() -> impl Strategy<Value = String> + Clone {
    let addresses = select([&SENDER[..], &RECEIVER, &PEER, &ELSEWHERE, &["10.1.0.6", "fd00::7"]].concat());
    (addresses, 0..=32u8, any::<bool>()).prop_map(|(address, shorter, is_host)| {
        let host = IpNet::from(address.parse::<IpAddr>().unwrap());
        let length = host.max_prefix_len() - if is_host { 0 } else { shorter * (host.max_prefix_len() / 32) };
        IpNet::new(host.addr(), length).unwrap().to_string()
    })
}

/// A list that is often empty or has one item.
fn short<S: Strategy + Clone>(item: S) -> impl Strategy<Value = Vec<S::Value>> + Clone {
    prop_oneof![3 => vec(item.clone(), 0), 2 => vec(item.clone(), 1), 1 => vec(item, 2..5)]
}

fn acls() -> impl Strategy<Value = Acl> {
    let word = select(&["*", "VIRTUALNETWORK", "INTERNET", "AZURELOADBALANCER"][..]).prop_map(String::from);
    let range = [select(&PORTS[..]), select(&PORTS[..])].prop_map(|[a, b]| a.min(b)..=a.max(b));
    let side = (short(prop_oneof![1 => word, 2 => prefixes()]), short(0..TAGS.len()), short(range))
        .prop_map(|(addresses, tags, ports)| Side { addresses, tags, ports });
    let named =
        [("TCP", 6), ("UDP", 17), ("ICMP", 1), ("ICMPv6", 58), ("SCTP", 132), ("47", 47), ("VRRP", 112)];
    let protocol =
        select([&named.map(|(name, number)| (name, Some(number)))[..], &[("All", None); 3]].concat());
    let icmp = prop::option::of((select(&ICMP_TYPES[..]), prop::option::of(0..2u8)));
    let rule = (any::<bool>(), prop::bool::weighted(0.85), protocol, [side.clone(), side], icmp).prop_map(
        |(inbound, allows, protocol, sides, icmp)| Rule {
            inbound,
            allows,
            protocol,
            sides,
            icmp: icmp.filter(|_| protocol.0.starts_with("ICMP")),
        },
    );
    let padding = prop_oneof![60 => Just(0), 8 => 100..130usize, 1 => 2020..2050usize];
    (vec(rule, 0..30), padding, [prop::bool::weighted(0.8), prop::bool::weighted(0.8)])
        .prop_map(|(rules, padding, defaults)| Acl { rules, padding, defaults })
}

fn policies() -> impl Strategy<Value = Policy> {
    let tag = || {
        (any::<[bool; 3]>(), short(prefixes()), prop::option::weighted(0.8, 0..2usize))
            .prop_map(|(members, prefixes, acl)| Tag { members, prefixes, acl })
    };
    ([acls(), acls()], [acls(), acls()], acls(), acls(), [tag(), tag(), tag()])
        .prop_map(|(of_nics, of_tags, subnet, edge, tags)| Policy { of_nics, of_tags, subnet, edge, tags })
}

fn packets() -> impl Strategy<Value = Packet> {
    let addresses = [select(&SENDER[..]), select([&RECEIVER[..], &PEER, &ELSEWHERE].concat())]
        .prop_map(|pair| pair.map(|address| address.parse::<IpAddr>().unwrap()))
        .prop_filter("one family", |[from, to]| from.is_ipv4() == to.is_ipv4());
    let port = prop_oneof![3 => select(&PORTS[..]), 1 => any::<u16>()];
    let icmp = (select(&ICMP_TYPES[..]), 0..2u8);
    (addresses, select(&[6, 6, 17, 17, 1, 1, 47, 132][..]), [port.clone(), port], icmp).prop_map(
        |(addresses, protocol, ports, (kind, code))| Packet {
            protocol: if protocol == 1 && addresses[0].is_ipv6() { 58 } else { protocol },
            addresses,
            ports,
            // In ICMPv6 a type below 128 is an error, which gets no answer from the router.
            icmp: [if addresses[0].is_ipv6() { kind.max(128) } else { kind }, code],
        },
    )
}

#[test]
fn the_kernels_verdicts_equal_a_rule_by_rule_models() {
    let node: ResourceRef = "/servers/h1".parse().unwrap();
    let port = |nic: &str, ifindex| PortFacts {
        interface: nic.into(),
        nic: nic.into(),
        is_refused: false,
        mtu: None,
        port: Port { ifindex, has_peer: false },
        is_running: true,
    };
    let facts =
        Facts { ports: vec![port("from", 1), port("to", 2), port("far", 3)].into(), ..Facts::default() };
    // One switch for all cases, so that each also tests a change of rules under flows that are already there.
    let switch =
        std::cell::RefCell::new(Switch::load(None, 1 << 16).expect("loading BPF programs needs root"));
    let seen = std::cell::Cell::new([0; 9]);

    let config = ProptestConfig {
        cases: 120,
        rng_seed: RngSeed::Fixed(0x5d),
        failure_persistence: None,
        max_shrink_time: 60_000,
        ..Default::default()
    };
    let result = TestRunner::new(config).run(&(policies(), vec(packets(), 200)), |(policy, packets)| {
        let (goal, mut validated, mut switch) =
            (policy.goal(), ValidatedGoal::default(), switch.borrow_mut());
        validated.replace(read::bytes(goal.to_json().as_bytes(), None).entries);
        prop_assert_eq!(validated.refused().count(), 0);
        let plan = HostPlan::new(&node, validated.goal(), &facts, &Default::default());
        // The resync finds any entry that the change from the last case left wrong.
        prop_assert!(switch.apply(&plan.tables()).is_empty());
        switch.audit.is_due = true;
        prop_assert!(switch.apply(&plan.tables()).is_empty() && switch.audit.repairs == 0);
        for packet in packets {
            let entering =
                nic_of(packet.addresses[1]).map_or([true; 4], |nic| policy.verdicts(nic, &packet, true));
            let verdicts = [policy.verdicts(0, &packet, false), entering].concat();
            let denying: Vec<_> = (0..8).filter(|layer| !verdicts[*layer]).collect();
            // A packet that leaves for elsewhere comes back as an ICMP error.
            let passed =
                switch.test_run(&packet.frame(goal.guest("from").0.parse().unwrap())).unwrap().is_some();
            prop_assert_eq!(passed, denying.is_empty(), "{:?} {:?}", packet, verdicts);
            seen.update(|mut seen| {
                seen[*denying.first().unwrap_or(&8)] += usize::from(denying.len() < 2);
                seen
            });
        }
        Ok(())
    });
    result.unwrap();
    assert!(
        seen.get().iter().all(|count| *count > 50),
        "denied by each layer alone, outbound and then inbound, and passed: {:?}",
        seen.get()
    );
}
