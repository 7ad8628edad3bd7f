//! The frames that tell a whole segment where an address is: gratuitous ARP, and unsolicited neighbour advertisements.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::PacketBuilder;

/// The frame which says that `address` is at `mac`.
pub fn announcement(address: IpAddr, mac: [u8; 6]) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => gratuitous_arp(address, mac),
        IpAddr::V6(address) => advertisement(address, mac),
    }
}

/// An ARP announcement, which is a request for the sender's own address (RFC 5227, 2.3).
fn gratuitous_arp(address: Ipv4Addr, mac: [u8; 6]) -> Vec<u8> {
    const REQUEST_FOR_IPV4: [u8; 10] = [0x08, 0x06, 0, 1, 0x08, 0x00, 6, 4, 0, 1];
    [&[0xff; 6][..], &mac, &REQUEST_FOR_IPV4, &mac, &address.octets(), &[0; 6], &address.octets()].concat()
}

/// An advertisement to all nodes, with the override flag (RFC 4861, 7.2.6).
fn advertisement(address: Ipv6Addr, mac: [u8; 6]) -> Vec<u8> {
    const ADVERTISEMENT: u8 = 136;
    const OVERRIDE: [u8; 4] = [0x20, 0, 0, 0];
    const TARGET_MAC_OPTION: [u8; 2] = [2, 1];
    let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
    let packet = PacketBuilder::ethernet2(mac, [0x33, 0x33, 0, 0, 0, 1]).ipv6(
        address.octets(),
        all_nodes.octets(),
        255,
    );
    let mut frame = Vec::new();
    packet
        .icmpv6_raw(ADVERTISEMENT, 0, OVERRIDE)
        .write(&mut frame, &[&address.octets()[..], &TARGET_MAC_OPTION, &mac].concat())
        .expect("a short packet fits a vector");
    frame
}
