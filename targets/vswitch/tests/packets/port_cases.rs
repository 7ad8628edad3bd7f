//! The cases for a NIC's port and its link: port security, neighbour discovery, services, ACLs, mirrors and VLANs.

use std::net::{IpAddr, SocketAddr};

use southd_vswitch::{Hook, Queue, link_local, on_service_link};

use crate::case::{Case, case};
use crate::rig::*;
use crate::site::*;
use southd_lab::packets::*;

const LOCAL: &str = "out: track, check MTU, pass to a local NIC; in: track, deliver";
const ALL_NODES: Mac = [0x33, 0x33, 0, 0, 0, 1];

/// An ICMPv6 message of neighbour discovery about `target`, with an option that has `mac` if there is one.
fn discovery(packet: &Packet, kind: u8, flags: u32, target: IpAddr, mac: Option<Mac>) -> Packet {
    let option = mac.map_or(Vec::new(), |mac| [&[2, 1][..], &mac].concat());
    let payload = [octets(target), option].concat();
    Packet { transport: Transport::Icmp(kind, 0, flags), ttl: 255, payload, ..packet.clone() }
}

/// A NIC's request for the MAC of `target`, and the answer that `mac` has it.
fn resolution(family: Family, nic: Nic, target: IpAddr, mac: Mac) -> [Vec<u8>; 2] {
    let (own, ends) = ((nic.mac(), family.of(nic)), (family.at(nic, 0), (mac, (target, 0).into())));
    if family == Family::V4 {
        return [arp(false, BROADCAST, own, ([0; 6], target)), arp(true, nic.mac(), (mac, target), own)];
    }
    let request = discovery(&Packet::udp(ends.0, (ALL_NODES, ends.1.1)), 135, 0, target, None);
    [request.bytes(), discovery(&Packet::udp(ends.1, ends.0), 136, 0x6000_0000, target, Some(mac)).bytes()]
}

/// A NIC's claim that it has `address`.
fn announcement(family: Family, nic: Nic, address: IpAddr) -> Vec<u8> {
    let packet = Packet::udp(family.at(nic, 0), (ALL_NODES, "[ff02::1]:0".parse().unwrap()));
    match family {
        Family::V4 => arp(false, BROADCAST, (nic.mac(), address), ([0; 6], address)),
        Family::V6 => discovery(&packet, 136, 0, address, None).bytes(),
    }
}

fn security(f: Family) -> Vec<Case> {
    let plain = Packet::udp(f.at(WEB, 40_000), f.at(APP, 80));
    let (client, server) = f.pick((68, 67), (546, 547));
    let advertisement = Packet::udp(Family::V6.at(WEB, 0), Family::V6.at(APP, 0));
    let with_options = plain.with(|it| it.options = f.pick(vec![1, 1, 1, 0], Vec::new()));
    vec![
        case("to a neighbour", sent_by(WEB, &plain))
            .acts(LOCAL)
            .sends(&plain)
            .counts("web.out app.in")
            .cached(),
        case("IP options", sent_by(WEB, &with_options))
            .acts(LOCAL)
            .sends(&with_options)
            .counts("web.out app.in")
            .cached(),
        case("a priority tag", sent_by(WEB, tagged(&plain.bytes(), 0xa000)))
            .acts(LOCAL)
            .sends(&plain)
            .counts("web.out app.in")
            .cached(),
        case("a VLAN tag", sent_by(WEB, tagged(&plain.bytes(), 5))).counts("web.out web.out:NotIp"),
        case("a trailer", sent_by(WEB, [plain.bytes(), vec![0; 30]].concat()))
            .counts("web.out web.out:Malformed"),
        case("a blocked sender", sent_by(WEB, &plain))
            .given(|it| it.local(WEB).blocked = true)
            .counts("web.out web.out:PortBlocked"),
        case("a port with no NIC", Input::at(Hook::FromPort, SERVICE_INDEX, &plain))
            .counts("node.out node.out:PortBlocked"),
        case("a blocked receiver", sent_by(WEB, &plain))
            .given(|it| it.local(APP).blocked = true)
            .acts("out: track, check MTU, pass to a local NIC")
            .counts("web.out app.in app.in:PortBlocked"),
        case("another's MAC on a cached flow", sent_by(WEB, plain.macs(DB.mac(), APP.mac())))
            .after([sent_by(WEB, &plain)])
            .counts("web.out web.out:SourceMac"),
        case("another's address", sent_by(WEB, plain.source(f.at(DB, 1).1)))
            .acts("out: drop as SourceAddress")
            .counts("web.out web.out:SourceAddress"),
        case("an address that the receiver lacks", sent_by(WEB, plain.destination(f.at(DB, 80).1)))
            .acts("out: track, check MTU, pass to a local NIC; in: drop as WrongAddress")
            .counts("web.out app.in app.in:WrongAddress"),
        case("an unknown MAC on a cached flow", sent_by(WEB, plain.macs(WEB.mac(), [2, 0, 0, 0, 0, 99])))
            .after([sent_by(WEB, &plain)])
            .acts("out: track, check MTU, drop as NoNeighbour")
            .counts("web.out web.out:NoNeighbour"),
        case("a DHCP server", sent_by(WEB, Packet::udp(f.at(WEB, server), f.at(APP, client))))
            .acts("out: drop as DhcpGuard")
            .counts("web.out web.out:DhcpGuard"),
        case("a DHCP client", sent_by(WEB, Packet::udp(f.at(WEB, client), f.at(APP, server))))
            .counts("web.out"),
        case(
            "a router advertisement",
            sent_by(WEB, discovery(&advertisement, 134, 0, Family::V6.of(WEB), None)),
        )
        .acts("out: drop as ForbiddenNd")
        .counts("web.out web.out:ForbiddenNd"),
        case("the host itself", Input::at(Hook::ToPort, WEB.port(), &plain))
            .counts("node.out node.out:FromHost"),
    ]
}

fn services(f: Family) -> Vec<Case> {
    let [request, answer] = resolution(f, WEB, f.of(NEAR), NEAR.mac());
    let router = |port| (ROUTER, SocketAddr::from((f.ip(FRONT, 1), port)));
    let (ping, query) =
        (Packet::udp(f.at(WEB, 9), router(0)).echo(false), Packet::udp(f.at(WEB, 40_000), router(53)));
    let alias = |number, port| SocketAddr::new(on_service_link(f == Family::V6, number), port);
    let to_agent = query.source(alias(f.pick(2, 3), 40_000)).destination(alias(1, 53));
    let all = f.pick((BROADCAST, "10.1.1.255:80"), (ALL_NODES, "[ff02::1]:80"));
    let broadcast = Packet::udp(f.at(WEB, 40_000), (all.0, all.1.parse().unwrap()));
    vec![
        case("a request for a neighbour's MAC", sent_by(WEB, request)).sends(answer).counts("web.out web.in"),
        case("a request for nobody's", sent_by(WEB, &resolution(f, WEB, f.ip(FRONT, 99), ROUTER)[0][..]))
            .acts("out: drop as NoNeighbour")
            .counts("web.out web.out:NoNeighbour"),
        case("a ping of the router", sent_by(WEB, &ping))
            .acts("out: pass to the router")
            .sends(ping.reversed().echo(true))
            .counts("web.out web.in"),
        case("DNS that is off", sent_by(WEB, &query))
            .acts("out: pass to the router")
            .sends(query.error((ROUTER, f.ip(FRONT, 1)), [(3, 3), (1, 4)], 0))
            .counts("web.out web.out:NoService web.in"),
        case("a DNS query", sent_by(WEB, &query))
            .given(|it| it.serve(WEB))
            .acts("out: pass to the agent")
            .sends(&to_agent)
            .counts("web.out"),
        case("a DNS reply", Input::at(Hook::FromService, SERVICE_INDEX, to_agent.reversed()))
            .given(|it| it.serve(WEB))
            .sends(query.reversed())
            .counts("web.in"),
        case("too many queries", sent_by(WEB, query.carrying(101)).in_segments_of(1))
            .given(|it| it.serve(WEB))
            .acts("out: drop as ServiceLimit")
            .counts("web.out=101 web.out:ServiceLimit=101"),
        case("a broadcast", sent_by(WEB, &broadcast))
            .acts("out: track, check MTU, limit storms, flood VNI 5001")
            .counts("web.out"),
        case("a storm", sent_by(WEB, broadcast.carrying(3)).in_segments_of(1))
            .given(|it| it.local(WEB).guards.storm_limit = 2)
            .acts("out: track, check MTU, limit storms, flood VNI 5001")
            .counts("web.out=3 web.out:StormLimit=3"),
    ]
}

fn only_port_80(site: &mut Site) {
    site.inbound_acl(APP, acl(&[(80..=80, true), (22..=22, false)], false));
    site.inbound_acl(WEB, acl(&[], false));
}

fn shaped(site: &mut Site) {
    site.local(WEB).queue = Some(Queue { class: 0x1_0002, has_maximum: true });
}

fn policy(f: Family) -> Vec<Case> {
    let to = |port| Packet::udp(f.at(WEB, 40_000), f.at(APP, port));
    let (plain, denied) = (to(80), "out: track, check MTU, pass to a local NIC; in: drop as");
    let [first, last] = plain.carrying(40).fragments(1);
    let [first_denied, last_denied] = to(22).carrying(40).fragments(2);
    let error = plain.error((APP.mac(), f.of(APP)), [(3, 3), (1, 4)], 0);
    let mut from_shaper = sent_by(WEB, &plain);
    from_shaper.arrival.is_shaped = true;
    vec![
        case("an allowed port", sent_by(WEB, &plain))
            .given(only_port_80)
            .acts(LOCAL)
            .sends(&plain)
            .counts("web.out app.in")
            .cached(),
        case("its reply", sent_by(APP, plain.reversed()))
            .given(only_port_80)
            .after([sent_by(WEB, &plain)])
            .acts(LOCAL)
            .sends(plain.reversed())
            .counts("app.out web.in")
            .cached(),
        case("an error about it", sent_by(APP, &error))
            .given(only_port_80)
            .after([sent_by(WEB, &plain)])
            .acts("out: check MTU, pass to a local NIC; in: deliver")
            .sends(&error)
            .counts("app.out web.in"),
        case("a denied port", sent_by(WEB, to(22)))
            .given(only_port_80)
            .acts(format!("{denied} AclRule"))
            .counts("web.out app.in app.in:AclRule"),
        case("a port with no rule", sent_by(WEB, to(23)))
            .given(only_port_80)
            .acts(format!("{denied} AclDefault"))
            .counts("web.out app.in app.in:AclDefault"),
        case("an outbound rule", sent_by(WEB, &plain))
            .given(|it| it.outbound_acl(WEB, acl(&[(80..=80, false)], true)))
            .acts("out: drop as AclRule")
            .counts("web.out web.out:AclRule"),
        case("an ACL that is not in the tables", sent_by(WEB, &plain))
            .given(|it| {
                only_port_80(it);
                it.rest.filters.clear();
            })
            .acts(format!("{denied} AclMissing"))
            .counts("web.out app.in app.in:AclMissing"),
        case("a flow past the limit", sent_by(WEB, to(81)))
            .given(|it| it.limit_flows(WEB, 1))
            .after([sent_by(WEB, &plain)])
            .acts("out: drop as FlowLimit")
            .counts("web.out web.out:FlowLimit"),
        case("an allowed datagram's last fragment", sent_by(WEB, last.clone()))
            .given(only_port_80)
            .after([sent_by(WEB, first)])
            .acts("out: check MTU, pass to a local NIC; in: deliver")
            .sends(last)
            .counts("web.out app.in"),
        case("a denied one's", sent_by(WEB, last_denied))
            .given(only_port_80)
            .after([sent_by(WEB, first_denied)])
            .acts("out: check MTU, pass to a local NIC; in: drop as AclRule")
            .counts("web.out app.in app.in:AclRule"),
        case("a fragment before its first is held", sent_by(WEB, &plain.carrying(40).fragments(3)[1][..]))
            .given(only_port_80)
            .acts("out: check MTU, pass to a local NIC")
            .counts("web.out"),
        case("a mirrored sender", sent_by(WEB, &plain))
            .given(|it| it.mirror(WEB, None))
            .acts("out: track, check MTU, mirror, pass to a local NIC; in: track, deliver")
            .sends(&plain)
            .counts("web.out app.in collector.in")
            .cached(),
        case("a mirrored receiver", sent_by(WEB, &plain))
            .given(|it| it.mirror(APP, Some(acl(&[(80..=80, true)], false))))
            .acts("out: track, check MTU, pass to a local NIC; in: track, mirror, deliver")
            .sends(&plain)
            .counts("web.out app.in collector.in")
            .cached(),
        case("a port that the mirror leaves out", sent_by(WEB, to(81)))
            .given(|it| it.mirror(APP, Some(acl(&[(80..=80, true)], false))))
            .acts(LOCAL)
            .sends(to(81))
            .counts("web.out app.in")
            .cached(),
        case("on its way to the shaper", sent_by(WEB, &plain)).given(shaped).sends(&plain).counts("web.out"),
        case("back from the shaper", from_shaper.clone())
            .given(shaped)
            .acts("out: shape, track, check MTU, pass to a local NIC; in: track, deliver")
            .sends(&plain)
            .counts("app.in")
            .cached(),
        case("a cached flow on its way to the shaper", sent_by(WEB, &plain))
            .given(shaped)
            .after([from_shaper])
            .acts("out: shape, track, check MTU, pass to a local NIC")
            .sends(&plain)
            .counts("web.out")
            .cached(),
    ]
}

fn vlans(f: Family) -> Vec<Case> {
    let to_wire = Packet::udp(f.at(LAN, 40_000), ([2, 0, 0, 0, 9, 9], (f.outside(), 80).into()));
    let (to_lan2, own) = (Packet::udp(f.at(LAN, 40_000), f.at(LAN2, 80)), announcement(f, LAN, f.of(LAN)));
    let from_wire =
        |frame: &Packet, tag| Input::at(Hook::FromUplink, UPLINK_INDEX, tagged(&frame.bytes(), tag));
    vec![
        case("to the wire", sent_by(LAN, &to_wire))
            .acts("out: track, bridge on VLAN 7")
            .sends(&to_wire)
            .counts("lan.out")
            .cached(),
        case("to a NIC on the VLAN", sent_by(LAN, &to_lan2))
            .acts("out: track, bridge on VLAN 7; in: track, deliver")
            .sends(&to_lan2)
            .counts("lan.out lan2.in")
            .cached(),
        case("an ACL on the VLAN", sent_by(LAN, &to_lan2))
            .given(|it| it.inbound_acl(LAN2, acl(&[], false)))
            .acts("out: track, bridge on VLAN 7; in: drop as AclDefault")
            .counts("lan.out lan2.in lan2.in:AclDefault"),
        case("from another VLAN", from_wire(&to_wire.reversed(), 8)).yields(Output::LeftToTheHost),
        case("a claim of its own address", sent_by(LAN, own.clone()))
            .acts("out: limit storms, bridge on VLAN 7")
            .sends(own)
            .counts("lan.out"),
        case("a claim of another's", sent_by(LAN, announcement(f, LAN, f.of(LAN2))))
            .acts("out: drop as ArpGuard")
            .counts("lan.out lan.out:ArpGuard"),
    ]
}

/// Link-local addresses that guests have chosen. They exist only in IPv6.
fn link_locals() -> Vec<Case> {
    let chosen = |nic: Nic, port| {
        (nic.mac(), SocketAddr::new([0xfe80, 0, 0, 0, 0x1234, 0, 0, nic.number.into()].into(), port))
    };
    let to = |port| Packet::udp(chosen(WEB, 40_000), chosen(APP, port));
    let target = chosen(NEAR, 0).1.ip();
    let answer =
        discovery(&Packet::udp(chosen(NEAR, 0), chosen(WEB, 0)), 136, 0x6000_0000, target, Some(NEAR.mac()));
    let question = discovery(&answer.reversed(), 135, 0, target, None);
    let of_db = SocketAddr::new(link_local(DB.mac()).into(), 80);
    let on_vlan = Packet::udp(chosen(LAN, 40_000), chosen(LAN2, 80));
    let from_router = on_vlan.source("[fe80::1]:1".parse().unwrap());
    let spoofed = "out: drop as SourceAddress";
    vec![
        case("between chosen addresses", sent_by(WEB, to(80)))
            .given(only_port_80)
            .acts(LOCAL)
            .sends(to(80))
            .counts("web.out app.in"),
        case("the ACL applies to them", sent_by(WEB, to(22)))
            .given(only_port_80)
            .acts("out: track, check MTU, pass to a local NIC; in: drop as AclRule")
            .counts("web.out app.in app.in:AclRule"),
        case("from another NIC's own", sent_by(WEB, to(80).source(of_db)))
            .acts(spoofed)
            .counts("web.out web.out:SourceAddress"),
        case("to another NIC's own", sent_by(WEB, to(80).destination(of_db)))
            .acts("out: track, check MTU, pass to a local NIC; in: drop as WrongAddress")
            .counts("web.out app.in app.in:WrongAddress"),
        case("a solicitation for one", sent_by(WEB, question.macs(WEB.mac(), ALL_NODES)))
            .acts("out: limit storms, flood VNI 5001")
            .counts("web.out"),
        case(
            "an appliance's solicitation in another's name",
            sent_by(WEB, question.source(Family::V6.at(APP, 0).1)),
        )
        .given(|it| it.local(WEB).forwards_by = vec![Family::V6.of(WEB)])
        .acts(spoofed)
        .counts("web.out web.out:SourceAddress"),
        case("a trusted router's usual one", sent_by(LAN, &from_router))
            .given(|it| it.local(LAN).guards.serves_dhcp = true)
            .acts("out: track, bridge on VLAN 7; in: track, deliver")
            .sends(&from_router)
            .counts("lan.out lan2.in"),
        case("a unicast solicitation", sent_by(WEB, &question))
            .acts("out: tunnel to 192.0.2.12 with VNI 5001")
            .tunnels(H2, FRONT, &question)
            .counts("web.out"),
        case("its answer passes the ACL", tunnelled(H2, FRONT, &answer))
            .given(only_port_80)
            .sends(&answer)
            .counts("web.in"),
        case("chosen addresses on a VLAN", sent_by(LAN, &on_vlan))
            .acts("out: track, bridge on VLAN 7; in: track, deliver")
            .sends(&on_vlan)
            .counts("lan.out lan2.in"),
        case("a router's usual one on a VLAN", sent_by(LAN, &from_router))
            .acts(spoofed)
            .counts("lan.out lan.out:SourceAddress"),
        case("one that has advertised a router", sent_by(LAN, on_vlan.source(chosen(FAR, 1).1)))
            .after([tunnelled(
                H2,
                VLAN,
                discovery(&Packet::udp(chosen(FAR, 0), chosen(LAN, 0)), 134, 0, target, None),
            )])
            .acts(spoofed)
            .counts("lan.out lan.out:SourceAddress"),
    ]
}

pub fn all(family: Family) -> Vec<Case> {
    let link_locals = family.pick(Vec::new(), link_locals());
    [security(family), services(family), policy(family), vlans(family), link_locals]
        .into_iter()
        .flatten()
        .collect()
}
