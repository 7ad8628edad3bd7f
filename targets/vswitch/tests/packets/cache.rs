//! Shows that the action cache changes no result. Two switches get the same random packets and the same random changes
//! of their tables, and one of them loses its cached actions before each packet.

use std::net::SocketAddr;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use southd_lab::fuzz::{self, Rng, pick};
use southd_vswitch::{Place, Queue, Route, TargetNetwork};

use crate::rig::*;
use crate::site::*;
use southd_lab::packets::*;

/// The changes that are turned on and off. A later one wins over an earlier.
const CHANGES: [fn(&mut Site); 24] = [
    |it| it.inbound_acl(APP, acl(&[(80..=80, true), (8080..=8080, true)], false)),
    |it| it.inbound_acl(WEB, acl(&[(81..=81, false)], true)),
    |it| it.outbound_acl(WEB, acl(&[(81..=81, false)], true)),
    |it| it.inbound_acl(LAN2, acl(&[(80..=80, true)], false)),
    |it| it.route(BACK, |_| Route::BlackHole),
    |it| {
        it.route(BACK, |f| Route::Appliance(TargetNetwork { network: RED, takes_forwarded: true }, f.of(APP)))
    },
    |it| it.route(PEERED, |_| Route::Peer(TargetNetwork { network: GREEN, takes_forwarded: true })),
    |it| it.local(APP).forwards_by = FAMILIES.map(|family| family.of(APP)).into(),
    |it| it.meter(BACK),
    |it| it.mirror(WEB, None),
    |it| it.mirror(DB, Some(acl(&[(80..=80, true)], false))),
    |it| it.snat(WEB, 2000..=2003, 240),
    |it| it.snat(LAN, 3000..=3100, 240),
    |it| it.public_address(DB),
    |it| it.dnat(WEB, |family| family.public(10)),
    |it| it.dnat(WEB, |family| family.public(11)),
    |it| it.balance(&[WEB, FAR]),
    |it| it.balance(&[DB, APP]),
    |it| it.member(NEAR).place = Place::Remote(H3),
    |it| it.local(DB).blocked = true,
    |it| it.local(DB).queue = Some(Queue { class: 0x1_0002, has_maximum: false }),
    |it| it.host.uses_nvgre = true,
    |it| it.host.mtu = 1300,
    |it| it.tunnels.copies_dscp = true,
];

fn site_with(chosen: u32) -> Site {
    let mut site = Site::default();
    CHANGES
        .iter()
        .enumerate()
        .filter(|(bit, _)| chosen >> bit & 1 != 0)
        .for_each(|(_, change)| change(&mut site));
    site
}

/// How a packet reaches this host from the NIC that has its source MAC, or else from a MUX.
fn input_for(packet: &Packet, random: &mut Rng) -> Input {
    let nic = |mac| NICS.into_iter().find(|nic| nic.mac() == mac);
    let mut input = match nic(packet.from_mac) {
        Some(sender) if sender.host.is_none() => sent_by(sender, packet),
        sender => {
            let node = sender.and_then(|it| it.host).unwrap_or(pick(random, &[MUX, MUX, MUX, H2]));
            tunnelled(node, nic(packet.to_mac).map_or(FRONT, |it| it.subnet), packet)
        }
    };
    input.arrival.is_shaped = packet.from_mac == DB.mac() && random.bool();
    input
}

/// The first packet of a conversation. There are few ports, so that conversations run into each other's flows.
fn conversation(random: &mut Rng) -> Packet {
    let (f, port) = (pick(random, &FAMILIES), pick(random, &[80, 80, 81, 8080]));
    let (from, to) = (pick(random, &[WEB, WEB, APP, DB, NEAR, LAN]), pick(random, &NICS));
    let source = f.at(from, pick(random, &[40_000, 40_001, 8080]));
    let packet = match random.u8(..6) {
        0 => Packet::udp(source, (ROUTER, (f.outside(), pick(random, &[80, 40_000])).into())),
        1 => Packet::udp(source, (ROUTER, (f.internal_vip(), 80).into())),
        2 => {
            let (nic, vip) = pick(random, &[(WEB, 10), (WEB, 11), (DB, 7)]);
            Packet::udp((ROUTER, (f.outside(), 40_000).into()), (nic.mac(), (f.public(vip), 80).into()))
        }
        _ => {
            Packet::udp(source, (if from.subnet == to.subnet { to.mac() } else { ROUTER }, f.at(to, port).1))
        }
    };
    if random.bool() { packet.tcp(SYN, 1, 0) } else { packet }
}

/// The answer of whoever has received `output`.
fn answer_to(sent: &Packet, output: &Output) -> Option<Packet> {
    let (Output::Frame(frame) | Output::Tunnel { frame, .. }) = output else { return None };
    let parsed = SlicedPacket::from_ethernet(frame).ok()?;
    let (from, to) = match parsed.net? {
        NetSlice::Ipv4(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
        NetSlice::Ipv6(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
        _ => return None,
    };
    let ports = match parsed.transport? {
        TransportSlice::Udp(udp) => (udp.source_port(), udp.destination_port()),
        TransportSlice::Tcp(tcp) => (tcp.source_port(), tcp.destination_port()),
        _ => return None,
    };
    let (to_mac, from_mac): (Mac, Mac) = (frame[..6].try_into().ok()?, frame[6..12].try_into().ok()?);
    let is_remote = to_mac == UPLINK || matches!(output, Output::Tunnel { .. });
    let macs = (to_mac, if is_remote { sent.from_mac } else { from_mac });
    let (from, to) = (SocketAddr::new(to, ports.1), SocketAddr::new(from, ports.0));
    Some(Packet { from_mac: macs.0, to_mac: macs.1, from, to, ..sent.clone() })
}

/// Another packet of the same conversation. Some differ in what a cached action must not ignore.
fn vary(packet: &Packet, random: &mut Rng) -> Packet {
    let packet = match packet.transport {
        Transport::Tcp { .. } => packet.tcp(
            pick(random, &[[ACK; 12].as_slice(), &[SYN, SYN | ACK, FIN | ACK, RST]].concat()),
            1,
            1,
        ),
        _ => packet.clone(),
    };
    match random.u8(..24) {
        0 => packet.with(|it| it.ttl = 1),
        1 => packet.carrying(1350),
        2 => packet.with(|it| it.tos = random.u8(..)),
        3 => packet.macs(packet.from_mac, pick(random, &[ROUTER, APP.mac(), NEAR.mac(), BROADCAST])),
        _ => packet,
    }
}

/// All that a switch has counted, logged and tracked.
fn state(rig: &Rig) -> impl PartialEq + std::fmt::Debug {
    let describe =
        |it: &southd_vswitch::Flow| format!("{:?}", (it.ends, it.is_inbound, it.seen, it.denial, it.public));
    let mut flows = Vec::from_iter(rig.flows().iter().map(describe));
    flows.sort();
    let mut records = rig.0.records().unwrap();
    let lost: u64 = NICS.iter().map(|nic| rig.0.lost_records(nic.id()).unwrap()).sum();
    (rig.counters(), rig.0.hits().unwrap(), flows, std::iter::from_fn(|| records.pop()).count() as u64 + lost)
}

#[test]
fn cached_and_uncached_results_are_equal_while_the_tables_are_mutated() {
    let (mut cached, mut uncached) = (Rig::new(Site::default()), Rig::beside_another(Site::default()));
    let (mut random, mut hits, mut sampled) = (fuzz::random(), 0, 0);
    // An episode is far shorter than any timeout, so that no flow expires between the two runs of a packet.
    for episode in 0..fuzz::rounds(100) {
        let mut chosen = random.u32(..) & (random.u32(..) | random.u32(..));
        let mut packets = Vec::from_iter((0..6).map(|_| conversation(&mut random)));
        [&cached, &uncached].into_iter().for_each(Rig::forget_connections);
        for step in 0..300 {
            if step % 60 == 0 {
                chosen ^= 1 << random.usize(..CHANGES.len());
                [&mut cached, &mut uncached].into_iter().for_each(|rig| rig.apply(site_with(chosen)));
            }
            let packet = vary(&pick(&mut random, &packets), &mut random);
            let input = input_for(&packet, &mut random);
            uncached.0.invalidate_caches().unwrap();
            // Reading the actions empties the lookup caches, so it is done only for a sample.
            let (output, actions) = if step % 10 == 9 {
                cached.run_with_actions(&input)
            } else {
                (cached.run(&input), Vec::new())
            };
            assert_eq!(
                output,
                uncached.run(&input),
                "episode {episode}, step {step}, changes {chosen:x}: {packet:?}"
            );
            (hits, sampled) =
                (hits + actions.iter().filter(|it| it.is_cached()).count(), sampled + actions.len());
            packets.extend(answer_to(&packet, &output).filter(|_| packets.len() < 16 && random.u8(..4) == 0));
        }
        assert_eq!(state(&cached), state(&uncached), "episode {episode}");
    }
    assert!(3 * hits > sampled, "only {hits} of {sampled} actions came from the cache");
}
