//! Router advertisements (RFC 4861, with the options of RFC 4191 and RFC 8106).

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use etherparse::PacketBuilder;
use ipnet::Ipv6Net;

use crate::lease::{LIFETIME, Lease, Lease6, TTL};
use crate::options::{Options, labels, significant_octets};

const ROUTER_ADVERTISEMENT: u8 = 134;
const MANAGED: u8 = 0x80;
const OTHER_CONFIGURATION: u8 = 0x40;
const ON_LINK: u8 = 0x80;
const AUTONOMOUS: u8 = 0x40;
const ND_TTL: u8 = 255;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// iPXE takes a multicast packet only in a multicast frame.
const ALL_NODES_MAC: [u8; 6] = [0x33, 0x33, 0, 0, 0, 1];
/// The most prefixes in an advertisement, so that it fits the minimum MTU.
const MOST_PREFIXES: usize = 16;

const SOURCE_MAC: u8 = 1;
const PREFIX: u8 = 3;
const MTU: u8 = 5;
const ROUTE: u8 = 24;
const DNS_SERVERS: u8 = 25;
const SEARCH_LIST: u8 = 31;

/// Builds a NIC's router advertisement, or `None` if the server is not the link's router.
pub(crate) fn frame(lease: &Lease, own: &Lease6, options: &Options) -> Option<Vec<u8>> {
    let (is_default, lifetime) = (own.advertises?, LIFETIME.to_be_bytes());
    // The reachable time and the retransmission timer are both unspecified.
    let mut body = vec![0; 8];
    let mut add = |kind: u8, parts: &[&[u8]]| {
        let (data, start) = (parts.concat(), body.len());
        let words = (2 + data.len()).div_ceil(8);
        if start + 8 * words <= lease.room() {
            body.extend([kind, words as u8].into_iter().chain(data));
            body.resize(start + 8 * words, 0);
        }
    };
    add(SOURCE_MAC, &[&lease.server_mac]);
    add(MTU, &[&[0; 4], &lease.mtu.to_be_bytes()]);
    let prefixes: BTreeSet<_> = own.addresses.iter().map(|address| address.trunc()).collect();
    let is_autonomous = |prefix: &Ipv6Net| options.autonomous.contains(&(*prefix).into());
    for prefix in prefixes.iter().take(MOST_PREFIXES) {
        let flags = if is_autonomous(prefix) { ON_LINK | AUTONOMOUS } else { ON_LINK };
        add(PREFIX, &[&[prefix.prefix_len(), flags], &lifetime, &lifetime, &[0; 4], &prefix.addr().octets()]);
    }
    // The header's router lifetime is under a day. A route option for ::/0 overrides it with a longer one.
    if is_default {
        add(ROUTE, &[&[0, 0], &lifetime]);
    }
    let servers: Vec<u8> = lease.dns_servers6().iter().flat_map(Ipv6Addr::octets).collect();
    if !servers.is_empty() {
        add(DNS_SERVERS, &[&[0, 0], &lifetime, &servers]);
    }
    if let Some(domain) = &lease.domain {
        add(SEARCH_LIST, &[&[0, 0], &lifetime, &labels(domain), &[0]]);
    }
    for (prefix, _) in &options.ipv6.routes {
        add(ROUTE, &[&[prefix.prefix_len(), 0], &lifetime, &significant_octets(prefix)]);
    }
    let flags = match own.addresses.len() == prefixes.len() && prefixes.iter().all(is_autonomous) {
        true if options.is_slaac_only => 0,
        true => OTHER_CONFIGURATION,
        false => MANAGED | OTHER_CONFIGURATION,
    };
    let seconds = if is_default { 0xff } else { 0 };
    let ip = PacketBuilder::ethernet2(lease.server_mac, ALL_NODES_MAC).ipv6(
        own.server.octets(),
        ALL_NODES.octets(),
        ND_TTL,
    );
    let mut frame = Vec::new();
    ip.icmpv6_raw(ROUTER_ADVERTISEMENT, 0, [TTL, flags, seconds, seconds]).write(&mut frame, &body).ok()?;
    Some(frame)
}
