//! Tests of the frames that leave the MUX, byte for byte.

use std::net::IpAddr;

use etherparse::{Icmpv4Type, Icmpv6Type, NetSlice, PacketBuilder, SlicedPacket, TransportSlice, icmpv4};
use southd_mux::DropReason::*;
use southd_mux::{Hook, Tables, Verdict};

use crate::frames::*;
use crate::rig::*;

/// What XDP itself sends. It trusts a next hop for a second after it has learned it, so the frame must follow within that.
fn sent_by_xdp(rig: &Rig, frame: &[u8]) -> Vec<u8> {
    let deadline = std::time::Instant::now() + southd_lab::TIMEOUT;
    loop {
        assert!(std::time::Instant::now() < deadline, "the machine is too slow for this test");
        let started = std::time::Instant::now();
        rig.teach_next_hops();
        let verdict = rig.run(Hook::Xdp, frame);
        if started.elapsed().as_millis() < 800 {
            let Verdict::Sent(out) = verdict else { panic!("XDP did not send it: {verdict:?}") };
            return out;
        }
    }
}

fn wrapped(frame: &[u8], backend: u8, source_port: u16) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2(MUX_MAC, TOR_MAC);
    let ip = match host_of(backend) {
        IpAddr::V4(host) => ethernet.ipv4(SOURCE4.octets(), host.octets(), 64),
        IpAddr::V6(host) => ethernet.ipv6(SOURCE6.octets(), host.octets(), 64),
    };
    let vxlan = [0x0800_0000, vni_of(backend) << 8].map(u32::to_be_bytes);
    let (payload, mut out) =
        ([vxlan.as_flattened(), &mac_of(backend), &ROUTER_MAC, &frame[12..]], Vec::new());
    ip.udp(source_port, 4789).write(&mut out, &payload.concat()).unwrap();
    // A tunnel has no UDP checksum.
    out[ETHERNET + ip_header(host_of(backend)) + 6..][..2].fill(0);
    out
}

#[test]
fn xdp_wraps_each_family_in_each_family() {
    for backend in [1, 2] {
        let rig = Rig::new([backend]);
        let source_port = |out: &[u8]| {
            let at = ETHERNET + ip_header(host_of(backend));
            u16::from_be_bytes([out[at], out[at + 1]])
        };
        let mut all = std::collections::BTreeSet::new();
        for flow in flows(0..50) {
            let port = source_port(&sent_by_xdp(&rig, &flow.syn()));
            for frame in [flow.syn(), flow.ack(), flow.udp(), flow.udp_of(1500 - overhead(backend))] {
                assert_eq!(sent_by_xdp(&rig, &frame), wrapped(&frame, backend, port), "{flow:?}");
            }
            all.insert(port);
        }
        assert!(all.len() > 45 && all.iter().all(|port| *port >= 49_152), "{all:?}");
    }
}

#[test]
fn the_kernel_sends_until_the_next_hop_is_known_and_a_packet_counts_once() {
    let (rig, syn) = (Rig::new([1]), Flow::new(1, VIPS[0], WEB).syn());
    assert_eq!(rig.deliver(&syn), Some(1));
    let (packets, bytes) = (1, syn.len() as u64);
    let once = southd_mux::Traffic { packets, bytes, syn: 1, opened: 1, by_kernel: 1, ..Default::default() };
    assert_eq!(rig.traffic(VIPS[0]), once);
    assert_eq!(rig.0.families().unwrap(), [(once, 0), Default::default()]);
}

#[test]
fn generic_xdp_leaves_to_the_kernel_what_may_be_several_packets() {
    let mut rig = Rig::new([1]);
    assert!(rig.0.apply(&Tables { is_native: false, ..tables([(1, true)].into()) }).is_empty());
    for flow in flows(0..2) {
        sent_by_xdp(&rig, &flow.syn());
        for frame in [flow.ack(), flow.udp()] {
            assert_eq!(rig.run(Hook::Xdp, &frame), Verdict::Passed(frame.clone()));
            assert_eq!(rig.deliver(&frame), Some(1));
        }
    }
}

#[test]
fn a_packet_one_byte_too_big_is_answered_with_the_mtu() {
    for (backend, vip) in [1, 2].into_iter().flat_map(|backend| VIPS.map(|vip| (backend, vip))) {
        let (rig, flow, mtu) = (Rig::new([backend]), Flow::new(1, vip, WEB), 1500 - overhead(backend));
        assert_eq!(rig.deliver(&flow.udp_of(mtu)), Some(backend));
        rig.teach_next_hops();
        let frame = flow.udp_of(mtu + 1);
        assert_eq!(rig.run(Hook::Xdp, &frame), Verdict::Passed(frame.clone()));
        let Verdict::Sent(out) = rig.run(Hook::FromUplink, &frame) else { panic!("no answer") };
        assert_eq!(out[..12], *[TOR_MAC, MUX_MAC].as_flattened());
        let packet = SlicedPacket::from_ethernet(&out).unwrap();
        let (addresses, quote): ([IpAddr; 2], _) = match (packet.net.unwrap(), packet.transport.unwrap()) {
            (NetSlice::Ipv4(ip), TransportSlice::Icmpv4(icmp)) => {
                let (ip, next_hop_mtu) = (ip.header().to_header(), mtu as u16);
                let code = icmpv4::DestUnreachableHeader::FragmentationNeeded { next_hop_mtu };
                assert_eq!(icmp.icmp_type(), Icmpv4Type::DestinationUnreachable(code));
                assert_eq!(icmp.checksum(), icmp.icmp_type().calc_checksum(icmp.payload()));
                assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                ([ip.source.into(), ip.destination.into()], icmp.payload())
            }
            (NetSlice::Ipv6(ip), TransportSlice::Icmpv6(icmp)) => {
                let ip = ip.header().to_header();
                assert_eq!(icmp.icmp_type(), Icmpv6Type::PacketTooBig { mtu: mtu as u32 });
                assert!(icmp.is_checksum_valid(ip.source, ip.destination));
                ([ip.source.into(), ip.destination.into()], icmp.payload())
            }
            other => panic!("{other:?}"),
        };
        assert_eq!(addresses, [vip, flow.from.ip()]);
        assert!(quote.len() >= 48 && frame[ETHERNET..].starts_with(quote));
        assert_eq!(rig.traffic(vip).drops, [(TooBig, 1)]);
    }
}

fn edited(mut frame: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    frame[at..][..bytes.len()].copy_from_slice(bytes);
    frame
}

#[test]
fn an_odd_frame_is_left_to_the_machine_or_dropped_for_a_reason() {
    let rig = Rig::new([1, 2]);
    let [v4, v6] = VIPS.map(|vip| Flow::new(1, vip, WEB));
    for (what, frame) in [
        ("to the MUX", Flow::new(1, SOURCE4.into(), WEB).syn()),
        ("to the MUX in IPv6", Flow::new(1, SOURCE6.into(), WEB).syn()),
        ("from a VIP", v4.reversed().syn()),
        ("to another MAC", edited(v4.syn(), 5, &[9])),
        ("to every MAC", edited(v6.syn(), 0, &[0xff; 6])),
        ("ARP", edited(v4.syn(), 12, &[8, 6])),
        ("in a VLAN", [&v4.syn()[..12], &[0x81, 0, 0, 5], &v4.syn()[12..]].concat()),
    ] {
        for hook in [Hook::Xdp, Hook::FromUplink] {
            assert_eq!(rig.run(hook, &frame), Verdict::Passed(frame.clone()), "{what}");
        }
    }
    assert_eq!(rig.0.families().unwrap(), <[_; 2]>::default());

    let mapped = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 198, 18, 0, 1];
    for (what, flow, frame, reason) in [
        ("a wrong version", v4, edited(v4.syn(), ETHERNET, &[0x55]), Malformed),
        ("a short header", v4, edited(v4.syn(), ETHERNET, &[0x44]), Malformed),
        ("a length beyond the frame", v4, edited(v4.syn(), ETHERNET + 2, &[1, 0]), Malformed),
        ("the same in IPv6", v6, edited(v6.syn(), ETHERNET + 4, &[1, 0]), Malformed),
        ("ports in the padding", v4, edited(v4.syn(), ETHERNET + 2, &[0, 20]), Malformed),
        ("half a TCP header", v6, v6.syn()[..ETHERNET + 50].to_vec(), Malformed),
        ("a short TCP header", v4, edited(v4.syn(), ETHERNET + 32, &[0x40]), Malformed),
        ("a fragment over the flags", v4, edited(v4.syn(), ETHERNET + 6, &[0, 1]), Malformed),
        ("an IPv4 source in IPv6", v6, edited(v6.syn(), ETHERNET + 8, &mapped), Malformed),
        ("an error about another's packet", v4, error_about(&v4.ack(), VIPS[0]), Malformed),
        ("a port with no rule", v4, Flow::new(1, VIPS[0], 22).syn(), NoService),
        ("a ping", v6, v6.echo(1, false), NoService),
    ] {
        assert_eq!(rig.refusal(flow.to.ip(), &frame), reason, "{what}");
    }
    for flow in [v4, v6] {
        assert!(rig.deliver(&flow.syn()).is_some());
        sent_by_xdp(&rig, &flow.ack());
        assert_eq!(rig.run(Hook::FromTunnel, &flow.syn()), Verdict::Dropped);
    }
}

#[test]
fn a_mutated_frame_is_dropped_passed_untouched_or_delivered_whole() {
    let (mut rig, mut random) = (Rig::new(1..=4), fastrand::Rng::with_seed(4789));
    let sound = VIPS.map(|vip| {
        let (flow, outbound) = (Flow::new(1, vip, WEB), Flow::new(1, vip, 1024));
        // These are of two datagrams, since a test run cannot deliver a fragment that is released.
        let ([first, _], [_, last]) = (flow.fragments(1), flow.fragments(0x5555));
        let error = error_about(&flow.reversed().ack(), vip);
        [flow.syn(), flow.ack(), flow.udp(), outbound.echo(1024, true), first, last, error]
    });
    let is_for_vip = |frame: &[u8]| {
        let has = |at: usize, bytes: &[u8]| frame.get(at..at + bytes.len()) == Some(bytes);
        let has_vip = |vip| match vip {
            IpAddr::V4(vip) => has(12, &[8, 0]) && has(ETHERNET + 16, &vip.octets()),
            IpAddr::V6(vip) => has(12, &[0x86, 0xdd]) && has(ETHERNET + 24, &vip.octets()),
        };
        has(0, &MUX_MAC) && VIPS.into_iter().any(has_vip)
    };
    let (mut passed, mut dropped, mut delivered) = (0, 0, 0);
    for round in 0..30_000 {
        if round == 15_000 || (round > 15_000 && round % 500 == 0) {
            rig.teach_next_hops();
        }
        let mut frame = random.choice(sound.as_flattened()).unwrap().clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..frame.len());
            frame[at] = if random.bool() { random.u8(..) } else { frame[at] ^ (1 << random.u8(..8)) };
        }
        if random.u8(..8) == 0 {
            frame.truncate(random.usize(ETHERNET..=frame.len()));
        }
        if !is_for_vip(&frame) {
            assert_eq!(rig.run(Hook::Xdp, &frame), Verdict::Passed(frame));
            passed += 1;
        } else if let Some(backend) = rig.deliver(&frame) {
            assert!((1..=4).contains(&backend), "{frame:02x?}");
            delivered += 1;
        } else {
            dropped += 1;
        }
    }
    assert!(passed > 1000 && dropped > 1000 && delivered > 1000, "{passed}, {dropped}, {delivered}");
    let all = VIPS.map(|vip| rig.traffic(vip));
    assert_eq!(all.iter().map(|traffic| traffic.packets).sum::<u64>(), dropped + delivered);
    rig.await_drops(&tables((1..=4).map(|id| (id, true)).collect()), dropped);
}

#[test]
fn a_frame_with_a_priority_tag_goes_as_an_untagged_one() {
    let rig = Rig::new([1]);
    let tagged = |frame: &[u8]| [&frame[..12], &[0x81, 0, 0xa0, 0], &frame[12..]].concat();
    for frame in flows(0..2).into_iter().map(Flow::syn) {
        assert_eq!(sent_by_xdp(&rig, &tagged(&frame)), sent_by_xdp(&rig, &frame));
    }
    let own = tagged(&Flow::new(1, SOURCE4.into(), WEB).syn());
    assert_eq!(rig.run(Hook::Xdp, &own), Verdict::Passed(own.clone()));
}

#[test]
fn the_outer_header_has_the_packets_ecn_field_and_its_dscp_only_if_asked() {
    const EXPEDITED_AND_CE: u8 = 46 << 2 | 3;
    for (backend, copies_dscp, outer) in [(1, false, 3), (2, false, 3), (1, true, 0xbb), (2, true, 0xbb)] {
        let mut rig = Rig::new([]);
        rig.0.set_copies_dscp(copies_dscp);
        rig.set_pool([backend], []);
        let [v4, v6] = VIPS.map(|vip| Flow::new(1, vip, WEB).syn());
        let class = [0x60 | EXPEDITED_AND_CE >> 4, EXPEDITED_AND_CE << 4];
        for frame in [edited(v4, ETHERNET + 1, &[EXPEDITED_AND_CE]), edited(v6, ETHERNET, &class)] {
            let out = sent_by_xdp(&rig, &frame);
            let start = u16::from_be_bytes([out[ETHERNET], out[ETHERNET + 1]]);
            assert_eq!((start >> if host_of(backend).is_ipv4() { 0 } else { 4 }) as u8, outer);
        }
    }
}

#[test]
fn a_jumbo_frame_in_several_buffers_is_sent_whole_by_xdp() {
    let (mut rig, mut jumbo) = (Rig::new([]), tables([(1, true)].into()));
    std::sync::Arc::get_mut(&mut jumbo.machine).unwrap().mtu = 9000;
    assert!(rig.0.apply(&jumbo).is_empty());
    for (flow, vip) in flows(0..2).into_iter().zip(VIPS) {
        let frame = flow.udp_of(9000 - overhead(1));
        let out = sent_by_xdp(&rig, &frame);
        let outer = SlicedPacket::from_ethernet(&out).unwrap();
        let Some(TransportSlice::Udp(udp)) = outer.transport else { panic!("{outer:?}") };
        assert_eq!((&udp.payload()[8 + 12..], rig.traffic(vip).bytes), (&frame[12..], frame.len() as u64));
    }
}
