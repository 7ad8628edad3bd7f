//! Tests of unusual and malformed frames, which are given byte by byte.

use std::sync::Arc;

use etherparse::{IpNumber, PacketBuilder, PacketBuilderStep, SlicedPacket, TransportSlice};
use southd_vswitch::DropReason::*;
use southd_vswitch::*;

use crate::rig::enter_namespace;

const ROUTER: [u8; 6] = [2, 0, 0, 0, 0, 0xff];
const OWN: [u8; 6] = [2, 0, 0, 0, 0, 4];
const PEER: [u8; 6] = [2, 0, 0, 0, 0, 5];
pub const OWN_ID: u64 = 4;
const PEER_ID: u64 = 5;

pub fn v6(last: u8) -> [u8; 16] {
    [0xfd, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, last]
}

/// Two local NICs. The peer's ACL allows only port 80 inbound, and the sender's nothing.
pub fn tables() -> Tables<&'static str> {
    let verdict = |allows| Verdict { allows, counter: 0, logs: false };
    let (source, destination) = (AddressSet::Any, AddressSet::Any);
    let web = Rule {
        protocol: None,
        source,
        destination,
        source_ports: None,
        destination_ports: Some(80..=80),
        more_ports: Default::default(),
        icmp: [None; 2],
        verdict: verdict(true),
    };
    let filters = [vec![], vec![web]].map(|rules| Filter { rules, otherwise: verdict(false) });
    let member = |mac: [u8; 6], ifindex, filter: &Filter| Member {
        owner: "nic",
        mac,
        addresses: ([[10, 0, 0, mac[5]].into(), v6(mac[5]).into()].into_iter().enumerate())
            .map(|(subnet, ip)| Address {
                ip,
                subnet,
                outbound: [None; 2],
                inbound: [None, Some(filter.id())],
            })
            .collect(),
        place: Place::Local(Box::new(Local {
            id: mac[5].into(),
            port: Some(Port { ifindex, has_peer: false }),
            ..Local::default()
        })),
    };
    let subnets = vec![
        Subnet {
            vni: 1,
            router: [10, 0, 0, 1].into(),
            broadcast: Some([10, 0, 0, 255].into()),
            routes: None,
            meter: None,
            seal: None,
        },
        Subnet { vni: 2, router: v6(1).into(), broadcast: None, routes: None, meter: None, seal: None },
    ];
    let members = vec![member(OWN, 1, &filters[0]), member(PEER, 2, &filters[1])];
    let host = Host { owner: "host", uplink_mtu: 1500, mtu: 1450, router_mac: ROUTER, ..Host::default() };
    let mut tables = Tables::new(Arc::new(host));
    tables.networks.insert(1, Arc::new(Network { subnets, members, ..Network::new("network", ROUTER) }));
    tables.filters.extend(filters.map(|filter| (filter.id(), Arc::new(("acl", filter)))));
    tables
}

pub fn switch(tables: &Tables<&'static str>) -> (Switch<&'static str>, Outcomes<&'static str>) {
    enter_namespace();
    let mut switch = Switch::load(None, 1024).expect("loading BPF programs needs root");
    let outcomes = switch.apply(tables);
    (switch, outcomes)
}

type Ip = PacketBuilderStep<etherparse::IpHeaders>;

pub fn ipv4(last: u8) -> Ip {
    PacketBuilder::ethernet2(OWN, PEER).ipv4([10, 0, 0, 4], [10, 0, 0, last], 64)
}

pub fn ipv6(source: [u8; 16]) -> Ip {
    PacketBuilder::ethernet2(OWN, PEER).ipv6(source, v6(5), 255)
}

/// A packet whose payload is `parts`, whatever `protocol` says.
pub fn raw(ip: Ip, protocol: u8, parts: &[&[u8]]) -> Vec<u8> {
    let (mut frame, offset) = (Vec::new(), |frame: &[u8]| if frame[12] == 0x08 { 23 } else { 20 });
    ip.write(&mut frame, IpNumber(253), &parts.concat()).unwrap();
    let at = offset(&frame);
    patched(frame, at, &[protocol])
}

pub fn patched(mut frame: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    frame[at..][..bytes.len()].copy_from_slice(bytes);
    frame
}

pub fn udp(port: u8) -> [u8; 8] {
    [0x40, 0, 0, port, 0, 8, 0, 0]
}

fn tcp(from: u8, to: u8, flags: u8) -> [u8; 20] {
    [0, from, 0, to, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, flags, 0, 0, 0, 0, 0, 0]
}

/// Runs a frame. Returns whether it was forwarded, and the drop reasons that it added.
pub fn fate(switch: &Switch<&str>, frame: &[u8]) -> (bool, Vec<DropReason>) {
    let drops = || {
        [switch.traffic(OWN_ID).unwrap().outbound.drops, switch.traffic(PEER_ID).unwrap().inbound.drops]
            .concat()
    };
    let (before, passed) = (drops(), switch.test_run(frame).unwrap().is_some());
    (passed, drops().into_iter().filter(|drop| !before.contains(drop)).map(|(reason, _)| reason).collect())
}

#[test]
fn each_odd_frame_meets_its_fate() {
    const FRAGMENT_FIELD: usize = 20;
    let (switch, _) = switch(&tables());
    let good = raw(ipv4(5), 17, &[&udp(80)]);
    let option = |next| [next, 0, 1, 4, 0, 0, 0, 0];
    let mapped = std::net::Ipv4Addr::new(10, 0, 0, 4).to_ipv6_mapped().octets();
    let error_about = |port| {
        raw(
            ipv4(5),
            1,
            &[
                &[3, 3, 0, 0, 0, 0, 0, 0],
                &good[14..26],
                &[10, 0, 0, 5, 10, 0, 0, 4, 0, port, 0x40, 0, 0, 8, 0, 0],
            ],
        )
    };
    let cases = [
        ("allowed", good.clone(), None),
        ("denied", raw(ipv4(5), 17, &[&udp(81)]), Some(AclDefault)),
        ("an error about the allowed flow", error_about(80), None),
        ("an error about no flow", error_about(81), Some(AclDefault)),
        (
            "a stray ACK from an allowed port's number",
            raw(ipv4(5), 6, &[&tcp(80, 22, 0x10)]),
            Some(AclDefault),
        ),
        ("an ACK to the allowed port, as after a migration", raw(ipv4(5), 6, &[&tcp(99, 80, 0x10)]), None),
        ("a VLAN tag", patched(good.clone(), 12, &[0x81, 0]), Some(NotIp)),
        ("IP version 5", patched(good.clone(), 14, &[0x55]), Some(Malformed)),
        ("a header of 16 bytes", patched(good.clone(), 14, &[0x44]), Some(Malformed)),
        ("longer than its frame", patched(good.clone(), 16, &[0, 29]), Some(Malformed)),
        ("padded", [&good[..], &[0; 18]].concat(), None),
        ("with a trailer that no meter would count", [&good[..], &[0; 23]].concat(), Some(Malformed)),
        ("ports in the padding", patched(good.clone(), 16, &[0, 20]), Some(Malformed)),
        ("half a TCP header", raw(ipv4(5), 6, &[&tcp(99, 80, 2)[..8]]), Some(Malformed)),
        (
            "a fragment over TCP's flags",
            patched(raw(ipv4(5), 6, &[&[0; 16]]), FRAGMENT_FIELD, &[0, 1]),
            Some(Malformed),
        ),
        (
            "a later fragment that looks like port 80",
            patched(good.clone(), FRAGMENT_FIELD, &[0, 9]),
            Some(AclDefault),
        ),
        ("the peer's MAC with another address", raw(ipv4(9), 17, &[&udp(80)]), Some(WrongAddress)),
        ("an unknown MAC", patched(good.clone(), 5, &[9]), Some(NoNeighbour)),
        ("options before an allowed port", raw(ipv6(v6(4)), 0, &[&option(60), &option(17), &udp(80)]), None),
        (
            "options before a denied port",
            raw(ipv6(v6(4)), 0, &[&option(60), &option(17), &udp(81)]),
            Some(AclDefault),
        ),
        (
            "seven extension headers",
            raw(ipv6(v6(4)), 60, &[&option(60).repeat(6), &option(17), &udp(80)]),
            Some(Malformed),
        ),
        ("its IPv4 address inside IPv6", raw(ipv6(mapped), 17, &[&udp(80)]), Some(Malformed)),
        ("a router advertisement", raw(ipv6(v6(4)), 58, &[&[134; 16]]), Some(ForbiddenNd)),
        (
            "one behind a fragment header",
            raw(ipv6(v6(4)), 44, &[&[58, 0, 0, 1, 0, 0, 0, 1], &[134; 16]]),
            Some(ForbiddenNd),
        ),
    ];
    for (name, frame, reason) in cases {
        assert_eq!(fate(&switch, &frame), (reason.is_none(), Vec::from_iter(reason)), "{name}");
    }
}

#[test]
fn an_error_quotes_the_packet_and_has_a_right_checksum() {
    let (switch, _) = switch(&tables());
    for ip in [ipv4(5), ipv6(v6(4))] {
        let frame = raw(ip, 17, &[&udp(80), &[7; 1450]]);
        let reply = switch.test_run(&frame).unwrap().unwrap();
        let (sum, expected, quote) = match SlicedPacket::from_ethernet(&reply).unwrap().transport.unwrap() {
            TransportSlice::Icmpv4(icmp) => {
                (icmp.checksum(), icmp.icmp_type().calc_checksum(icmp.payload()), icmp.payload())
            }
            TransportSlice::Icmpv6(icmp) => (
                icmp.checksum(),
                icmp.icmp_type().calc_checksum(v6(1), v6(4), icmp.payload()).unwrap(),
                icmp.payload(),
            ),
            other => panic!("{other:?}"),
        };
        assert_eq!((sum, quote, &reply[..6]), (expected, &frame[14..][..512], &OWN[..]));
    }
}

#[test]
fn a_filter_that_is_not_in_the_maps_denies() {
    let mut tables = tables();
    tables.filters.clear();
    assert_eq!(fate(&switch(&tables).0, &raw(ipv4(5), 17, &[&udp(80)])), (false, vec![AclMissing]));
}
