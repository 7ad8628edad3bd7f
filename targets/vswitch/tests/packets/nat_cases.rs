//! The cases for NAT between a virtual network and the outside: SNAT, public addresses and VIPs.

use std::net::SocketAddr;

use crate::case::{Case, case};
use crate::rig::*;
use crate::routing_cases::{TOO_BIG, UNREACHABLE};
use crate::site::*;
use southd_lab::packets::*;

fn leaves(from: impl std::fmt::Display) -> String {
    format!("out: track, check MTU, check TTL, SNAT to {from}, route, send to the underlay")
}

fn one_port(site: &mut Site) {
    site.snat(WEB, 2000..=2000, 240);
    site.inbound_acl(WEB, acl(&[], false));
}

/// An ICMP error's quoted packet after NAT. Its transport checksum stays as it was.
fn with_checksum_of(mut error: Packet, other: &Packet) -> Packet {
    let at = error.payload.len() - 6;
    error.payload[at..][..2].copy_from_slice(&other.payload[at..][..2]);
    error
}

fn snat(f: Family) -> Vec<Case> {
    let call = Packet::udp(f.at(WEB, 40_000), (ROUTER, (f.outside(), 80).into()));
    let public = SocketAddr::new(f.public(20), 2000);
    let left = call.routed(ROUTER, UPLINK).source(public);
    let reply = left.reversed().macs(ROUTER, WEB.mac());
    let [error, translated] = [left.with(|it| it.ttl = 64), call.clone()]
        .map(|quoted| quoted.error((ROUTER, f.outside()), TOO_BIG, 1300).macs(ROUTER, WEB.mac()));
    let [first, last] = call.carrying(40).fragments(1);
    let to_node = call.destination((f.pick(H2, H3), 80).into());
    let [servers, nfs] = [(993, 20_000), (865, 2049)]
        .map(|(from, to)| Packet::udp(f.at(WEB, from), (ROUTER, (f.outside(), to).into())).tcp(ACK, 1, 1));
    let refused = "out: track, check MTU, check TTL, drop as";
    vec![
        case("SNAT", sent_by(WEB, &call))
            .given(one_port)
            .acts(leaves(public))
            .sends(&left)
            .counts("web.out")
            .cached(),
        case("its reply", tunnelled(MUX, FRONT, &reply))
            .given(one_port)
            .after([sent_by(WEB, &call)])
            .acts(format!("in: track, DNAT to {}, deliver", call.from))
            .sends(reply.destination(call.from))
            .counts("web.in")
            .cached(),
        case("a reply to nothing", tunnelled(MUX, FRONT, &reply))
            .given(one_port)
            .acts("in: drop as WrongAddress")
            .counts("web.in web.in:WrongAddress"),
        case("an error about it", tunnelled(MUX, FRONT, &error))
            .given(one_port)
            .after([sent_by(WEB, &call)])
            .acts(format!("in: DNAT to {}, deliver", call.from))
            .sends(with_checksum_of(translated, &error))
            .counts("web.in"),
        case("a ping", sent_by(WEB, call.echo(false)))
            .given(one_port)
            .acts(leaves(public.ip()))
            .sends(left.echo(false))
            .counts("web.out"),
        case("its answer", tunnelled(MUX, FRONT, reply.echo(true)))
            .given(one_port)
            .after([sent_by(WEB, call.echo(false))])
            .acts(format!("in: track, DNAT to {}, deliver", call.from.ip()))
            .sends(reply.destination(call.from).echo(true))
            .counts("web.in"),
        case("a last fragment", sent_by(WEB, last))
            .given(one_port)
            .after([sent_by(WEB, first)])
            .acts(leaves(public).replace("track, ", ""))
            .sends(&left.carrying(40).fragments(1)[1][..])
            .counts("web.out"),
        case("no port left", sent_by(WEB, call.source(f.at(WEB, 40_001).1)))
            .given(one_port)
            .after([sent_by(WEB, &call)])
            .acts(format!("{refused} NoPort"))
            .counts("web.out web.out:NoPort"),
        case("a server's packet with no session", sent_by(WEB, servers))
            .given(|it| it.snat(WEB, 2000..=2000, 240))
            .acts(format!("{refused} NoTranslation"))
            .counts("web.out web.out:NoTranslation"),
        case("an NFS client's packet with no flow", sent_by(WEB, &nfs))
            .given(one_port)
            .acts(leaves(public))
            .sends(nfs.routed(ROUTER, UPLINK).source(public))
            .counts("web.out")
            .cached(),
        case("to a node", sent_by(WEB, &to_node))
            .given(one_port)
            .acts(format!("{refused} NoRoute"))
            .sends(to_node.error((ROUTER, f.ip(FRONT, 1)), UNREACHABLE, 0))
            .counts("web.out web.out:NoRoute web.in"),
    ]
}

fn two_vips(site: &mut Site) {
    site.dnat(WEB, |family| family.public(10));
    site.dnat(WEB, |family| family.public(11));
}

fn dnat(f: Family) -> Vec<Case> {
    let to = |host, port| {
        Packet::udp((ROUTER, (f.outside(), 50_000).into()), (WEB.mac(), (f.public(host), port).into()))
    };
    let (call, private) = (to(10, 80), f.at(WEB, 8080).1);
    let (arrived, delivered) = (call.destination(private), format!("in: track, DNAT to {private}, deliver"));
    let [own, reply] = [to(7, 8080), call.clone()].map(|it| it.reversed().routed(ROUTER, UPLINK));
    let established = || {
        let syn_ack = sent_by(WEB, arrived.reversed().tcp(SYN | ACK, 500, 101));
        [
            tunnelled(MUX, FRONT, call.tcp(SYN, 100, 0)),
            syn_ack,
            tunnelled(MUX, FRONT, call.tcp(ACK, 101, 501)),
        ]
    };
    let (second, mapped) = (to(11, 80).tcp(SYN, 9_000_000, 0), arrived.source((f.outside(), 52_003).into()));
    let both = || established().into_iter().chain([tunnelled(MUX, FRONT, &second)]);
    let node = call.source((f.pick(H2, H3), 50_000).into());
    vec![
        case("to a VIP", tunnelled(MUX, FRONT, &call))
            .given(two_vips)
            .acts(&delivered)
            .sends(&arrived)
            .counts("web.in")
            .cached(),
        case("its reply", sent_by(WEB, arrived.reversed()))
            .given(two_vips)
            .after([tunnelled(MUX, FRONT, &call)])
            .acts(leaves(call.to))
            .sends(&reply)
            .counts("web.out")
            .cached(),
        case("a source inside the network", tunnelled(MUX, FRONT, call.source(f.at(DB, 1).1)))
            .given(two_vips)
            .acts("in: drop as SourceAddress")
            .counts("web.in web.in:SourceAddress"),
        case("a node's source on a cached flow, not through a MUX", tunnelled(H2, FRONT, &node))
            .given(two_vips)
            .after([tunnelled(MUX, FRONT, &node)])
            .acts(format!("in: track, DNAT to {private}, drop as SourceAddress"))
            .counts("web.in web.in:SourceAddress"),
        case("a connection to a second VIP from the same port", tunnelled(MUX, FRONT, &second))
            .given(two_vips)
            .after(established())
            .acts(format!("in: track, DNAT to {private} with the client port 52003, deliver"))
            .sends(mapped.tcp(SYN, 9_000_000, 0))
            .counts("web.in"),
        case("the second's reply", sent_by(WEB, mapped.reversed().tcp(ACK, 7, 9_000_001)))
            .given(two_vips)
            .after(both())
            .acts(leaves(format!("{} with the client port 50000", second.to)))
            .sends(second.reversed().routed(ROUTER, UPLINK).tcp(ACK, 7, 9_000_001))
            .counts("web.out")
            .cached(),
        case("the second's next packet", tunnelled(MUX, FRONT, second.tcp(ACK, 9_000_001, 7)))
            .given(two_vips)
            .after(both())
            .acts(format!("in: track, DNAT to {private} with the client port 52003, deliver"))
            .sends(mapped.tcp(ACK, 9_000_001, 7))
            .counts("web.in")
            .cached(),
        case("the first's reply", sent_by(WEB, arrived.reversed().tcp(ACK, 501, 101)))
            .given(two_vips)
            .after(both())
            .acts(leaves(call.to))
            .sends(reply.tcp(ACK, 501, 101))
            .counts("web.out")
            .cached(),
        case("the first's reply after a stray segment", sent_by(WEB, arrived.reversed().tcp(ACK, 501, 101)))
            .given(two_vips)
            .after(established().into_iter().chain([tunnelled(MUX, FRONT, second.tcp(ACK, 1 << 30, 7))]))
            .acts(leaves(call.to))
            .sends(reply.tcp(ACK, 501, 101))
            .counts("web.out"),
        case("to a NIC's public address", tunnelled(MUX, FRONT, to(7, 8080)))
            .given(|it| it.public_address(WEB))
            .acts(&delivered)
            .sends(&arrived)
            .counts("web.in")
            .cached(),
        case("from it", sent_by(WEB, arrived.reversed()))
            .given(|it| it.public_address(WEB))
            .acts(leaves(own.from))
            .sends(own)
            .counts("web.out")
            .cached(),
    ]
}

pub fn all(family: Family) -> Vec<Case> {
    snat(family).into_iter().chain(dnat(family)).collect()
}
