//! The address translations of a host: DNAT from VIPs to its NICs, and SNAT from its NICs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

/// The NAT rules of all the NICs of a host. A NIC is identified by its `Local::id`.
#[derive(Debug, PartialEq)]
pub struct Nat<O> {
    /// The DNAT rules, by NIC and by the VIP, protocol and port.
    pub inbound: BTreeMap<(u64, Listener), (O, Inbound)>,
    /// The SNAT rules, by NIC, private address and protocol. A rule for any protocol takes precedence.
    pub outbound: BTreeMap<(u64, IpAddr, Option<u8>), (O, Outbound)>,
    /// The first ports of the further blocks of those SNAT rules that have several. They have the first block's size.
    pub further_blocks: BTreeMap<(u64, IpAddr, Option<u8>), Vec<u16>>,
    /// The ports that SNAT must not use, because the MUXes send their packets elsewhere.
    pub reserved: BTreeMap<Listener, O>,
    /// The destinations for which SNAT uses no port block.
    pub exemptions: BTreeMap<IpNet, O>,
    /// The packets that the host takes from the wire itself, with no MUX: by their destination, and for the host's own
    /// address by the first port of a block in `HOST_SNAT_PORTS`.
    pub direct: BTreeMap<(IpAddr, Option<u16>), (O, PublicEndpoint)>,
}

/// The ports for SNAT from a host's own address. They lie above those that Linux gives to the host's sockets.
pub const HOST_SNAT_PORTS: RangeInclusive<u16> = 61_056..=u16::MAX;
/// The number of those that each NIC gets.
pub const HOST_SNAT_BLOCK: u16 = 64;

/// The most SNAT port blocks of one address.
pub const MAX_SNAT_BLOCKS: usize = 8;

/// The local NIC that gets packets which come with no MUX.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PublicEndpoint {
    /// The VNI of its subnet. A logical network has none.
    pub vni: Option<u32>,
    pub mac: [u8; 6],
}

impl<O> Default for Nat<O> {
    fn default() -> Self {
        Self {
            inbound: BTreeMap::new(),
            outbound: BTreeMap::new(),
            further_blocks: BTreeMap::new(),
            reserved: BTreeMap::new(),
            exemptions: BTreeMap::new(),
            direct: BTreeMap::new(),
        }
    }
}

/// A VIP, protocol and port. `None` matches any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listener {
    pub vip: IpAddr,
    pub protocol: Option<u8>,
    pub port: Option<u16>,
}

/// What a DNAT rule translates to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Inbound {
    /// One of the NIC's addresses, which may be a floating one.
    pub address: IpAddr,
    /// The back end's port. `None` leaves the port unchanged.
    pub port: Option<u16>,
    /// Whether the clients are in the NIC's own network.
    pub is_internal: bool,
    /// The idle timeout. It is `None` for one-to-one NAT, which keeps no sessions.
    pub idle: Option<Idle>,
}

/// What an SNAT rule translates to.
#[derive(Clone, Debug, PartialEq)]
pub struct Outbound {
    pub address: IpAddr,
    /// The block of SNAT ports, and its idle timeout. It is `None` for one-to-one NAT.
    pub block: Option<(RangeInclusive<u16>, Idle)>,
}

/// The idle timeout of NAT sessions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Idle {
    pub seconds: u16,
    /// Whether both ends of a TCP connection get a reset when it times out.
    pub resets: bool,
}
