//! Sends a TCP reset to both ends of a connection whose NAT session has reached its idle timeout.

use std::net::IpAddr;

use etherparse::PacketBuilder;
use southd_bpf::{Error, Object, from_ip};

use crate::layout::{self, flow, flow_key};
use crate::tcp::{TCP, is_established};
use crate::{Place, Tables};

pub(crate) const INJECT: &str = "inject";

const TTL: u8 = 64;

/// For how many seconds after a session's idle timeout its resets are still sent.
pub(crate) const RESET_GRACE: u32 = 30;

/// Whether both ends of a connection get a reset when its session reaches the idle timeout.
pub(crate) fn applies(key: &flow_key, flow: &flow) -> bool {
    key.protocol == TCP && u32::from(flow.flags) & layout::RESETS != 0 && is_established(flow.seen)
}

/// Whether a connection is past its idle timeout, and within the grace period for its resets.
pub(crate) fn is_due(key: &flow_key, flow: &flow, now: u32) -> bool {
    applies(key, flow) && now.checked_sub(flow.idle_at).is_some_and(|late| late < RESET_GRACE)
}

struct End {
    mac: [u8; 6],
    address: IpAddr,
    port: u16,
}

fn reset(from: &End, to: &End, sequence: u32) -> Option<Vec<u8>> {
    let ethernet = PacketBuilder::ethernet2(from.mac, to.mac);
    let ip = match (from.address, to.address) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), TTL),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), TTL),
        _ => return None,
    };
    let mut frame = Vec::new();
    ip.tcp(from.port, to.port, sequence, 0).rst().write(&mut frame, &[]).ok()?;
    Some(frame)
}

/// Sends both resets for each flow. The one for the remote end enters the switch as if from the guest, so
/// it closes the flow too.
pub(crate) fn send<O>(object: &Object, tables: &Tables<O>, due: &[(flow_key, flow)]) -> Result<(), Error> {
    if due.is_empty() {
        return Ok(());
    }
    let members = tables.networks.values().flat_map(|network| &network.members);
    let ports = members.filter_map(|member| match &member.place {
        Place::Local(local) => Some((local.id, (local.port.filter(|_| !local.blocked)?.ifindex, member.mac))),
        Place::Remote(_) => None,
    });
    let ports: std::collections::HashMap<_, _> = ports.collect();
    for (key, flow) in due {
        let Some((ifindex, mac)) = ports.get(&key.nic) else { continue };
        let guest = End { mac: *mac, address: from_ip(key.local), port: u16::from_be(key.local_port) };
        let remote = End {
            mac: tables.host.router_mac,
            address: from_ip(key.remote),
            port: u16::from_be(key.remote_port),
        };
        // An end accepts a reset only with the sequence number that it last acknowledged (RFC 5961, 3.2).
        let [by_guest, by_remote] = flow.acknowledged.map(u32::from_be);
        for (frame, to_guest) in
            [(reset(&remote, &guest, by_guest), true), (reset(&guest, &remote, by_remote), false)]
        {
            frame.map_or(Ok(()), |frame| object.run_marked(INJECT, &frame, to_guest.into(), *ifindex))?;
        }
    }
    Ok(())
}
