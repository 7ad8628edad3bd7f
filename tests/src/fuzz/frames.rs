//! Random frames for mutation tests. They are built from known addresses and ports, so that they get deep into a BPF
//! program, and then some are mutated.

use std::net::IpAddr;

use super::{Rng, mutate, pick};

/// Every IP packet is built with this in its payload.
pub const MARKER: &[u8] = b"FUZZ";

/// The MACs, addresses and ports that frames are made of. Most frames come from the first MAC, and from the first
/// address of their family.
pub struct Frames {
    pub macs: Vec<[u8; 6]>,
    pub addresses: Vec<IpAddr>,
    pub ports: Vec<u16>,
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn likely_first<T: Clone>(random: &mut Rng, items: &[T]) -> T {
    if random.u8(..4) > 0 { items[0].clone() } else { pick(random, items) }
}

impl Frames {
    /// Adds some special values to each of these lists. `addresses` has spaces between its addresses.
    pub fn new(macs: &[[u8; 6]], addresses: &str, ports: &[u16]) -> Self {
        let odd = "0.0.0.0 255.255.255.255 224.0.0.1 127.0.0.1 :: ::1 ff02::1 fe80::1".split(' ');
        Self {
            macs: macs.iter().copied().chain([[0xff; 6], [0x33, 0x33, 0, 0, 0, 1]]).collect(),
            addresses: addresses
                .split_whitespace()
                .chain(odd)
                .map(|it| it.parse().expect("an address"))
                .collect(),
            ports: ports.iter().copied().chain([0, 53, 67, 68, 179, 546, 547, 1024, 4789, 40_000]).collect(),
        }
    }

    pub fn next(&self, random: &mut Rng) -> Vec<u8> {
        let mut frame = self.frame(random, true);
        if random.u8(..3) == 0 {
            mutate(&mut frame, random);
        }
        // The kernel refuses to send or to run anything shorter.
        frame.resize(frame.len().clamp(if frame.get(12) == Some(&0x86) { 54 } else { 34 }, 3000), 0);
        frame
    }

    fn frame(&self, random: &mut Rng, may_nest: bool) -> Vec<u8> {
        let (from, is_ipv6) = (likely_first(random, &self.macs), random.bool());
        // The second MAC is the router's, or the receiver's.
        let to = if random.bool() { self.macs[1] } else { pick(random, &self.macs) };
        let family: Vec<_> = self.addresses.iter().filter(|it| it.is_ipv6() == is_ipv6).copied().collect();
        let ends = [likely_first(random, &family), pick(random, &family)].map(octets);
        let ethertype: &[u8] = if is_ipv6 { &[0x86, 0xdd] } else { &[8, 0] };
        let rest = match random.u8(..20) {
            0 if !is_ipv6 => {
                [&[8, 6, 0, 1, 8, 0, 6, 4, 0, random.u8(1..3)][..], &from, &ends[0], &to, &ends[1]].concat()
            }
            1 => [&[0x81, 0, 0, random.u8(..)], ethertype, &self.packet(random, &ends, may_nest)].concat(),
            _ => [ethertype, &self.packet(random, &ends, may_nest)].concat(),
        };
        [&to[..], &from, &rest].concat()
    }

    fn packet(&self, random: &mut Rng, ends: &[Vec<u8>; 2], may_nest: bool) -> Vec<u8> {
        let (mut protocol, mut payload) = self.transport(random, ends, may_nest);
        let (ttl, id) = (pick(random, &[64, 64, 64, 255, 255, 1]), random.u8(..4));
        let (offset, more): (u16, u16) = likely_first(random, &[(0, 0), (0, 1), (1, 0), (4, 0), (4, 1)]);
        if ends[0].len() == 4 {
            let length = (20 + payload.len() as u16).to_be_bytes();
            let fragment = (offset | more << 13 | u16::from(random.bool()) << 14).to_be_bytes();
            let mut header =
                [&[0x45, 0][..], &length, &[0, id], &fragment, &[ttl, protocol, 0, 0], &ends.concat()]
                    .concat();
            let sum: u32 = header.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum();
            header[10..12].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
            return [header, payload].concat();
        }
        if offset + more > 0 {
            payload =
                [&[protocol, 0][..], &(offset << 3 | more).to_be_bytes(), &[0, 0, 0, id], &payload].concat();
            protocol = 44;
        }
        while random.u8(..8) == 0 {
            payload = [&[protocol, 0, 1, 4, 0, 0, 0, 0], &payload[..]].concat();
            protocol = pick(random, &[0, 43, 60]);
        }
        [
            &[0x60, 0, 0, 0][..],
            &(payload.len() as u16).to_be_bytes(),
            &[protocol, ttl],
            &ends.concat(),
            &payload,
        ]
        .concat()
    }

    fn transport(&self, random: &mut Rng, ends: &[Vec<u8>; 2], may_nest: bool) -> (u8, Vec<u8>) {
        let ports = [(); 2].map(|()| pick(random, &self.ports).to_be_bytes()).concat();
        let body = MARKER.repeat(likely_first(random, &[4, 5, 340, 360]));
        let (icmp, kinds): (_, &[u8]) =
            if ends[0].len() == 4 { (1, &[0, 8, 5]) } else { (58, &[128, 129, 133, 134, 135, 136, 137]) };
        let vni = pick(random, &[5000u32, 6000, 6001, 0]) << 8;
        let udp = |ports: &[u8], body: &[u8]| {
            [ports, &(8 + body.len() as u16).to_be_bytes(), &[0, 0], body].concat()
        };
        match random.u8(..if may_nest { 11 } else { 7 }) {
            0..3 => {
                let flags = [0x60, pick(random, &[2, 2, 0x12, 0x10, 0x10, 0x11, 4]), 1, 0, 0, 0, 0, 0];
                (6, [&ports[..], &[0; 8], &flags, &[2, 4, random.u8(254..), 255], &body].concat())
            }
            3..5 => (17, udp(&ports, &body)),
            5..7 => (
                icmp,
                [&[pick(random, kinds), 0, 0, 0], &ports[..], &ends[random.usize(..2)], &body].concat(),
            ),
            7..9 => {
                let quoted = self.packet(random, &[ends[1].clone(), ends[0].clone()], false);
                (icmp, [&[3, random.u8(..5), 0, 0, 0, 0, 5, 0], &quoted[..quoted.len().min(100)]].concat())
            }
            9 => {
                let inner = [&[8, 0, 0, 0], &vni.to_be_bytes(), &self.frame(random, false)[..]].concat();
                (17, udp(&[ports[0], ports[1], 0x12, 0xb5], &inner))
            }
            _ => (47, [&[0x20, 0, 0x65, 0x58], &vni.to_be_bytes(), &self.frame(random, false)[..]].concat()),
        }
    }
}
