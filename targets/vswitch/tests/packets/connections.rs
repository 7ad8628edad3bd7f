//! Tests of connections over time: which SNAT port one gets, and what carries over when its NIC moves.

use std::collections::BTreeSet;

use southd_lab::eventually;

use crate::rig::*;
use crate::site::*;
use southd_lab::packets::*;

const F: Family = Family::V4;

fn with_ports(ports: std::ops::RangeInclusive<u16>, idle_seconds: u16) -> Site {
    let mut site = Site::default();
    site.snat(WEB, ports, idle_seconds);
    site.inbound_acl(WEB, acl(&[], false));
    site
}

fn from(port: u16) -> Packet {
    Packet::udp(F.at(WEB, port), (ROUTER, (F.outside(), 80).into()))
}

fn to(public_port: u16) -> Packet {
    Packet::udp((ROUTER, (F.outside(), 80).into()), (WEB.mac(), (F.public(20), public_port).into()))
}

/// The public port by which a packet leaves.
fn public_port(rig: &Rig, packet: &Packet) -> Option<u16> {
    let Output::Frame(frame) = rig.run(&sent_by(WEB, packet)) else { return None };
    Some(u16::from_be_bytes([frame[ETHERNET + 20], frame[ETHERNET + 21]]))
}

fn establish(rig: &Rig, port: u16) -> Option<u16> {
    let public = public_port(rig, &from(port).tcp(SYN, 100, 0))?;
    assert_ne!(rig.run(&tunnelled(MUX, FRONT, to(public).tcp(SYN | ACK, 500, 101))), Output::Nothing);
    public_port(rig, &from(port).tcp(ACK, 101, 501))
}

fn reset(rig: &Rig, port: u16) {
    assert!(public_port(rig, &from(port).tcp(RST, 101, 0)).is_some());
}

fn seconds_left(rig: &Rig, port: u16) -> u32 {
    rig.flows().iter().find(|flow| flow.ends.local.port() == port).unwrap().seconds_left
}

#[test]
fn snat_takes_an_unused_port_then_the_one_that_was_closed_first_and_last_an_idle_one() {
    let rig = Rig::new(with_ports(2000..=2003, 1));
    let [idle, late, early] = [40_000, 40_001, 40_002].map(|port| establish(&rig, port).unwrap());
    reset(&rig, 40_002);
    let closed = seconds_left(&rig, 40_002);
    eventually("a second has passed", || seconds_left(&rig, 40_002) < closed);
    reset(&rig, 40_001);
    eventually("both ports are free", || seconds_left(&rig, 40_001) <= closed - 10);
    // Each starts its search at the idle connection's port.
    let taken =
        [50_000, 50_004, 50_008, 50_012].map(|port| public_port(&rig, &from(port).tcp(SYN, 1, 0)).unwrap());
    assert_eq!(taken[1..], [early, late, idle]);
    assert_eq!(BTreeSet::from(taken).len(), 4);
    // The idle connection has lost its port, and no other is free.
    assert_eq!(public_port(&rig, &from(40_000).tcp(ACK, 101, 501)), None);
}

#[test]
fn closed_flows_are_kept_for_their_ports_only_while_the_nic_has_room_to_spare() {
    let mut site = with_ports(2000..=2100, 240);
    site.limit_flows(WEB, 4);
    let rig = Rig::new(site);
    let kept = [40_000, 40_001, 40_002, 40_003].map(|port| {
        establish(&rig, port).unwrap();
        reset(&rig, port);
        seconds_left(&rig, port) > 10
    });
    assert_eq!(kept, [true, true, false, false]);
}

#[test]
fn a_nics_connections_move_with_their_ports_and_their_verdicts() {
    let (old, mut new) =
        (Rig::new(with_ports(2000..=2001, 240)), Rig::beside_another(with_ports(2000..=2001, 240)));
    // Both prefer the same port, so the second would get another if it came first.
    let ports = [40_000, 40_002].map(|port| establish(&old, port).unwrap());
    let exported = old.0.export_flows(&[WEB.id()].into()).unwrap().remove(&WEB.id()).unwrap();
    assert!(new.0.import_flows(WEB.id(), &exported).unwrap());
    let reply = to(ports[1]).tcp(ACK, 501, 101);
    assert_eq!(
        new.run(&tunnelled(MUX, FRONT, &reply)),
        Output::Frame(reply.destination(F.at(WEB, 40_002).1).bytes())
    );
    assert_eq!(public_port(&new, &from(40_000).tcp(ACK, 101, 501)), Some(ports[0]));
}

#[test]
fn a_fragment_whose_first_never_comes_is_counted_as_dropped() {
    let mut rig = Rig::new(with_ports(2000..=2001, 240));
    let [_, last] = Packet::udp(F.at(NEAR, 40_000), F.at(WEB, 80)).carrying(5000).fragments(1);
    assert_eq!((rig.run(&tunnelled(H2, FRONT, last.clone())), rig.counters().len()), (Output::Nothing, 0));
    eventually("it is given up", || {
        rig.0.audit.is_due = true;
        rig.apply(with_ports(2000..=2001, 240));
        !rig.counters().is_empty()
    });
    let counted = [("web.in", 1), ("web.in bytes", last.len() as u64), ("web.in:AclDefault", 1)];
    assert_eq!(rig.counters(), counted.map(|(name, count)| (name.into(), count)).into());
}
