//! Checks ACLs end to end: the BPF program must give the verdict of a simple model that tries the rules one by one.
//! The ACLs go from JSON through the plan and the maps. It needs root, and sends nothing.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use etherparse::{IpNumber, PacketBuilder};
use ipnet::IpNet;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};
use serde_json::{Value, json};
use southd_lab::Goal;
use southd_lab::goal::link;
use southd_plan::{Facts, HostPlan, PortFacts};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::{Mac, ResourceRef, read};
use southd_vswitch::{Port, Switch};

const SUBNETS: [&str; 2] = ["10.1.0.0/16", "fd00::/48"];
const SENDER: [&str; 3] = ["10.1.0.4", "10.1.200.77", "fd00::4"];
const RECEIVER: [&str; 3] = ["10.1.0.5", "10.1.129.1", "fd00:0:0:8000::5"];
/// Outside the network, where no route leads. The outbound ACLs judge such packets all the same.
const ELSEWHERE: [&str; 2] = ["198.51.100.7", "2001:db8::7"];
const PORTS: [u16; 10] = [1, 2, 79, 80, 81, 255, 256, 32768, 65534, 65535];

#[derive(Clone, Debug)]
struct Rule {
    inbound: bool,
    allows: bool,
    protocol: &'static str,
    addresses: [String; 2],
    ports: [Option<RangeInclusive<u16>>; 2],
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
struct Packet {
    addresses: [IpAddr; 2],
    protocol: u8,
    ports: [u16; 2],
}

impl Rule {
    fn matches(&self, packet: &Packet) -> bool {
        let is_inside =
            |address| SUBNETS.iter().any(|subnet| subnet.parse::<IpNet>().unwrap().contains(address));
        let address_fits = |(pattern, address): (&String, _)| match pattern.as_str() {
            "*" => true,
            "VIRTUALNETWORK" => is_inside(address),
            "INTERNET" => !is_inside(address),
            "AZURELOADBALANCER" => false,
            prefix => prefix.parse::<IpNet>().unwrap().contains(address),
        };
        let port_fits = |(range, port): (&Option<RangeInclusive<u16>>, _)| match range {
            None => true,
            Some(range) if *range == (1..=65535) || self.protocol.starts_with("ICMP") => true,
            Some(range) => [6, 17].contains(&packet.protocol) && range.contains(port),
        };
        [("All", packet.protocol), ("TCP", 6), ("UDP", 17), ("ICMPv4", 1), ("ICMPv6", 58)]
            .contains(&(self.protocol, packet.protocol))
            && self.addresses.iter().zip(&packet.addresses).all(address_fits)
            && self.ports.iter().zip(&packet.ports).all(port_fits)
    }
}

fn action(allows: bool) -> &'static str {
    if allows { "Allow" } else { "Deny" }
}

impl Acl {
    fn allows(&self, packet: &Packet, inbound: bool) -> bool {
        let first = self.rules.iter().find(|rule| rule.inbound == inbound && rule.matches(packet));
        first.map_or(self.defaults[usize::from(inbound)], |rule| rule.allows)
    }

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
            let ports = rule.ports.clone().map(|range| range.map_or("*".into(), |range| format!("{}-{}", range.start(), range.end())));
            json!({"resourceId": format!("r{}", 1000 - index), "properties": {
                "priority": 10_000 + index, "type": direction(rule.inbound), "action": action(rule.allows), "protocol": rule.protocol,
                "sourceAddressPrefix": rule.addresses[0], "destinationAddressPrefix": rule.addresses[1],
                "sourcePortRange": ports[0], "destinationPortRange": ports[1]}})
        });
        let rules: Vec<_> = rules.rev().chain((0..self.padding).map(pad)).collect();
        json!({"aclRules": rules, "outboundDefaultAction": action(self.defaults[0]), "inboundDefaultAction": action(self.defaults[1])})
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
        let ([from, to], mut frame) = (self.ports, Vec::new());
        match self.protocol {
            6 => ip.tcp(from, to, 1, 1000).syn().write(&mut frame, &[]),
            17 => ip.udp(from, to).write(&mut frame, &[]),
            1 => ip.icmpv4_echo_request(from, to).write(&mut frame, &[]),
            58 => ip.icmpv6_echo_request(from, to).write(&mut frame, &[]),
            other => ip.write(&mut frame, IpNumber(other), &[from.to_be_bytes(), to.to_be_bytes()].concat()),
        }
        .unwrap();
        frame
    }
}

fn acls() -> impl Strategy<Value = Acl> {
    // Prefixes around the addresses in use, and around their neighbours, so that they nest and just miss.
    let prefix = (
        select([&SENDER[..], &RECEIVER, &ELSEWHERE, &["10.1.0.6", "fd00::7"]].concat()),
        0..=32u8,
        any::<bool>(),
    )
        .prop_map(|(address, shorter, is_host)| {
            let host = IpNet::from(address.parse::<IpAddr>().unwrap());
            let length =
                host.max_prefix_len() - if is_host { 0 } else { shorter * (host.max_prefix_len() / 32) };
            IpNet::new(host.addr(), length).unwrap().to_string()
        });
    let word = select(&["*", "*", "*", "VIRTUALNETWORK", "INTERNET", "AZURELOADBALANCER"][..])
        .prop_map(String::from);
    let address = prop_oneof![word, prefix];
    let range = prop::option::weighted(
        0.4,
        [select(&PORTS[..]), select(&PORTS[..])].prop_map(|[a, b]| a.min(b)..=a.max(b)),
    );
    let protocol = select(&["All", "All", "TCP", "UDP", "ICMPv4", "ICMPv6"][..]);
    let rule = (
        any::<bool>(),
        prop::bool::weighted(0.75),
        protocol,
        [address.clone(), address],
        [range.clone(), range],
    )
        .prop_map(|(inbound, allows, protocol, addresses, ports)| Rule {
            inbound,
            allows,
            protocol,
            addresses,
            ports,
        });
    let padding = prop_oneof![20 => Just(0), 4 => 100..130usize, 1 => 2020..2050usize];
    (prop::collection::vec(rule, 0..40), padding, [prop::bool::weighted(0.7), prop::bool::weighted(0.7)])
        .prop_map(|(rules, padding, defaults)| Acl { rules, padding, defaults })
}

fn packets() -> impl Strategy<Value = Packet> {
    let addresses = [select(&SENDER[..]), select([&RECEIVER[..], &ELSEWHERE].concat())]
        .prop_map(|pair| pair.map(|address| address.parse::<IpAddr>().unwrap()))
        .prop_filter("one family", |[from, to]| from.is_ipv4() == to.is_ipv4());
    let port = prop_oneof![3 => select(&PORTS[..]), 1 => any::<u16>()];
    (addresses, select(&[6, 6, 17, 17, 1, 47][..]), [port.clone(), port]).prop_map(
        |(addresses, protocol, ports)| Packet {
            protocol: if protocol == 1 && addresses[0].is_ipv6() { 58 } else { protocol },
            addresses,
            ports,
        },
    )
}

/// The sender's ACL, the receiver's, and their subnets'.
fn goal(acls: &[Acl; 3]) -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.network("n", 5000, &SUBNETS).nic("from", "h1", "n", &SENDER).nic("to", "h1", "n", &RECEIVER);
    for (name, acl) in ["from", "to", "subnet"].into_iter().zip(acls) {
        goal.put(&format!("/accessControlLists/{name}"), acl.to_json());
    }
    for subnet in 0..2 {
        goal.properties("/virtualNetworks/n")["subnets"][subnet]["properties"]["accessControlList"] =
            link("/accessControlLists/subnet");
    }
    goal.attach_acl("from", "from").attach_acl("to", "to").clone()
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
    let facts = Facts { ports: vec![port("from", 1), port("to", 2)].into(), ..Facts::default() };
    // One switch for all cases, so that each also tests a change of rules under flows that are already there.
    let switch =
        std::cell::RefCell::new(Switch::load(None, 1 << 16).expect("loading BPF programs needs root"));
    let seen = std::cell::Cell::new([0; 3]);

    let config = ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(0x5d),
        failure_persistence: None,
        max_shrink_time: 60_000,
        ..Default::default()
    };
    let result = TestRunner::new(config).run(
        &([acls(), acls(), acls()], prop::collection::vec(packets(), 200)),
        |(acls, packets)| {
            let (goal, mut validated, mut switch) =
                (goal(&acls), ValidatedGoal::default(), switch.borrow_mut());
            validated.replace(read::bytes(goal.to_json().as_bytes(), None).entries);
            prop_assert_eq!(validated.refused().count(), 0);
            let plan = HostPlan::new(&node, validated.goal(), &facts, &Default::default());
            // The resync finds any entry that the change from the last case left wrong.
            prop_assert!(switch.apply(&plan.tables()).is_empty());
            switch.audit.is_due = true;
            prop_assert!(switch.apply(&plan.tables()).is_empty() && switch.audit.repairs == 0);
            let [from, to, subnet] = &acls;
            for packet in packets {
                let leaves = from.allows(&packet, false) && subnet.allows(&packet, false);
                let is_routed = RECEIVER.contains(&packet.addresses[1].to_string().as_str());
                let enters = !is_routed || (subnet.allows(&packet, true) && to.allows(&packet, true));
                // A packet that leaves for elsewhere comes back as an ICMP error.
                let passed =
                    switch.test_run(&packet.frame(goal.guest("from").0.parse().unwrap())).unwrap().is_some();
                prop_assert_eq!(passed, leaves && enters, "{:?}", packet);
                seen.update(|mut seen| {
                    seen[usize::from(leaves) + usize::from(passed)] += 1;
                    seen
                });
            }
            Ok(())
        },
    );
    result.unwrap();
    assert!(
        seen.get().iter().all(|count| *count > 2000),
        "denied outbound, denied inbound, passed: {:?}",
        seen.get()
    );
}
