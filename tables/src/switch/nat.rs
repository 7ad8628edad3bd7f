//! The address translations of a host: DNAT from VIPs to its NICs, and SNAT from its NICs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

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
