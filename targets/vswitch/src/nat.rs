//! The translations that the switch should make, and their rows.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use southd_bpf::{row, to_ip};

use crate::layout::{self, dnat_key, snat_key, translation};
use crate::rows::Rows;

/// For all the NICs of a host. Each is named by its `Local::id`.
#[derive(Debug, PartialEq)]
pub struct Nat<O> {
    /// By NIC, and by what reaches it.
    pub inbound: BTreeMap<(u64, Listener), (O, Inbound)>,
    /// By NIC, private address and protocol. One for any protocol comes before the others.
    pub outbound: BTreeMap<(u64, IpAddr, Option<u8>), (O, Outbound)>,
    /// The ports that outbound NAT must skip, because the MUXes send them elsewhere.
    pub reserved: BTreeMap<Listener, O>,
    /// The destinations for which no block is used.
    pub exemptions: BTreeMap<IpNet, O>,
}

impl<O> Default for Nat<O> {
    fn default() -> Self {
        Self {
            inbound: BTreeMap::new(),
            outbound: BTreeMap::new(),
            reserved: BTreeMap::new(),
            exemptions: BTreeMap::new(),
        }
    }
}

/// `None` is any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listener {
    pub vip: IpAddr,
    pub protocol: Option<u8>,
    pub port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Inbound {
    /// One of the NIC's addresses, which may be a floating one.
    pub address: IpAddr,
    /// `None` leaves it as it is.
    pub port: Option<u16>,
    /// Whether the clients are in the NIC's own network.
    pub is_internal: bool,
    /// `None` for one-to-one NAT, which keeps no sessions.
    pub idle: Option<Idle>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Outbound {
    pub address: IpAddr,
    /// `None` for one-to-one NAT.
    pub block: Option<(RangeInclusive<u16>, Idle)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Idle {
    pub seconds: u16,
    /// Whether both ends of a TCP connection are told when it has been idle for so long.
    pub resets: bool,
}

fn to_translation(address: IpAddr, port: u16, idle: Option<Idle>, flags: u32) -> translation {
    let (idle_seconds, kind) = match idle {
        Some(Idle { seconds, resets }) => (seconds, if resets { layout::RESETS } else { 0 }),
        None => (0, layout::ONE_TO_ONE),
    };
    translation {
        address: to_ip(address),
        port: port.to_be(),
        ports: 0,
        idle_seconds,
        flags: (flags | kind) as u16,
    }
}

fn to_key(nic: u64, at: &Listener) -> dnat_key {
    let (protocol, port) = (at.protocol.unwrap_or(0).into(), at.port.unwrap_or(0).to_be());
    dnat_key { nic, public: to_ip(at.vip), port, protocol, unused: 0 }
}

impl<O: Clone> Rows<O> {
    pub(crate) fn add_nat(&mut self, nat: &Nat<O>) {
        for ((nic, listener), (owner, to)) in &nat.inbound {
            let flags = if to.is_internal { layout::INTERNAL } else { 0 };
            self.inbound.push(row(
                to_key(*nic, listener),
                to_translation(to.address, to.port.unwrap_or(0), to.idle, flags),
                owner,
            ));
        }
        self.inbound
            .extend(nat.reserved.iter().map(|(at, owner)| row(to_key(0, at), translation::default(), owner)));
        for ((nic, private, protocol), (owner, to)) in &nat.outbound {
            let value = match &to.block {
                Some((ports, idle)) => translation {
                    ports: ports.len() as u16,
                    ..to_translation(to.address, *ports.start(), Some(*idle), layout::SNAT_PORT)
                },
                None => to_translation(to.address, 0, None, 0),
            };
            let key =
                snat_key { nic: *nic, private: to_ip(*private), protocol: protocol.unwrap_or(0).into() };
            self.outbound.push(row(key, value, owner));
        }
        if let Some(owner) = nat.exemptions.values().next() {
            self.add_prefixes(0, &nat.exemptions.keys().copied().collect::<Vec<_>>(), owner);
        }
    }
}
