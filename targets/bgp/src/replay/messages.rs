//! A peer's messages for the tests. They are written byte by byte, so that they share no bug with the
//! speaker's encoder.

use ipnet::IpNet;

pub const IPV4: &[u8] = &[1, 4, 0, 1, 0, 1];
pub const IPV6: &[u8] = &[1, 4, 0, 2, 0, 1];
pub const ORIGIN: &[u8] = &[0x40, 1, 1, 0];
pub const NEXT_HOP: &[u8] = &[0x40, 3, 4, 10, 0, 0, 1];
pub const NEXT_HOP6: [u8; 16] = [0xfd, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub fn keepalive() -> Vec<u8> {
    message(4, &[])
}

pub fn open(asn: u16, hold_time: u16, router_id: u32, capabilities: &[&[u8]]) -> Vec<u8> {
    let parameters: Vec<u8> =
        capabilities.iter().flat_map(|it| [&[2, it.len() as u8], *it].concat()).collect();
    let fixed = [&[4][..], &asn.to_be_bytes(), &hold_time.to_be_bytes(), &router_id.to_be_bytes()].concat();
    message(1, &[fixed, vec![parameters.len() as u8], parameters].concat())
}

pub fn wide(asn: u32) -> Vec<u8> {
    [&[65, 4][..], &asn.to_be_bytes()].concat()
}

/// The graceful restart capability, with a restart time of 60 s and these flags for IPv4 and IPv6.
pub fn restart(ipv4: u8, ipv6: u8) -> Vec<u8> {
    vec![64, 10, 0, 60, 0, 1, 1, ipv4, 0, 2, 1, ipv6]
}

pub fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    [&[flags, code, value.len() as u8], value].concat()
}

pub fn as_path(asns: &[u32]) -> Vec<u8> {
    let head = if asns.is_empty() { vec![] } else { vec![2, asns.len() as u8] };
    attribute(0x40, 2, &[head, asns.iter().flat_map(|asn| asn.to_be_bytes()).collect()].concat())
}

pub fn nlri(prefixes: &[&str]) -> Vec<u8> {
    let encode = |text: &&str| {
        let prefix: IpNet = text.parse().unwrap();
        let octets = match prefix {
            IpNet::V4(prefix) => prefix.addr().octets().to_vec(),
            IpNet::V6(prefix) => prefix.addr().octets().to_vec(),
        };
        [&[prefix.prefix_len()], &octets[..prefix.prefix_len().div_ceil(8).into()]].concat()
    };
    prefixes.iter().flat_map(encode).collect()
}

pub fn reach(prefixes: &[&str]) -> Vec<u8> {
    attribute(0x80, 14, &[&[0, 2, 1, 16][..], &NEXT_HOP6, &[0], &nlri(prefixes)].concat())
}

pub fn unreach(prefixes: &[&str]) -> Vec<u8> {
    attribute(0x80, 15, &[vec![0, 2, 1], nlri(prefixes)].concat())
}

pub fn update(withdrawn: &[&str], attributes: &[&[u8]], announced: &[&str]) -> Vec<u8> {
    message(2, &[counted(&nlri(withdrawn)), counted(&attributes.concat()), nlri(announced)].concat())
}

/// A plain announcement from AS 65000.
pub fn announce(prefixes: &[&str]) -> Vec<u8> {
    if prefixes[0].contains(':') {
        update(&[], &[&reach(prefixes), ORIGIN, &as_path(&[65000])], &[])
    } else {
        update(&[], &[ORIGIN, &as_path(&[65000]), NEXT_HOP], prefixes)
    }
}

/// Sample messages of an established session. Together they have every attribute that the speaker knows.
pub fn samples() -> [Vec<u8>; 7] {
    let extras =
        [(0x80, 4, 4), (0x40, 5, 4), (0x40, 6, 0), (0xc0, 7, 6), (0xc0, 8, 8), (0x80, 9, 4), (0x80, 10, 8)]
            .into_iter()
            .chain([(0xc0, 16, 8), (0xc0, 18, 8), (0xc0, 32, 12)])
            .flat_map(|(flags, code, length)| attribute(flags, code, &vec![3; length]))
            .collect::<Vec<_>>();
    let narrow =
        [attribute(0x40, 2, &[2, 1, 0, 7, 1, 2, 0, 8, 0, 9]), attribute(0xc0, 17, &[2, 1, 0, 1, 0, 0])]
            .concat();
    let ipv6 = [reach(&["2001:db8::/32", "::/0", "fd00::1/128"]), unreach(&["2001:db8:1::/48"])].concat();
    [
        announce(&["10.1.0.0/16", "0.0.0.0/0", "10.0.0.9/32"]),
        update(&["10.1.0.0/16"], &[ORIGIN, &as_path(&[65000, 7]), NEXT_HOP, &extras], &["10.2.0.0/15"]),
        update(&[], &[ORIGIN, &narrow, NEXT_HOP, &extras], &["10.3.0.0/24"]),
        update(&[], &[&ipv6, ORIGIN, &as_path(&[65000])], &[]),
        update(&[], &[&unreach(&[])], &[]),
        message(3, b"\x06\x02\x05later"),
        message(5, &[0, 1, 0, 1]),
    ]
}
