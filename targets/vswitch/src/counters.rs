//! The switch's packet counters, drop reasons and meters.

use strum::{EnumCount, EnumIter, FromRepr, IntoEnumIterator, IntoStaticStr};

use crate::layout;

/// Why a packet was dropped. `docs/reference/status.md` explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, FromRepr, IntoStaticStr)]
#[repr(u32)]
pub enum DropReason {
    Malformed = layout::DROP_MALFORMED,
    NotIp = layout::DROP_NOT_IP,
    PortBlocked = layout::DROP_PORT_BLOCKED,
    SourceMac = layout::DROP_SOURCE_MAC,
    SourceAddress = layout::DROP_SOURCE_ADDRESS,
    ForbiddenNd = layout::DROP_FORBIDDEN_ND,
    AclRule = layout::DROP_ACL_RULE,
    AclDefault = layout::DROP_ACL_DEFAULT,
    AclMissing = layout::DROP_ACL_MISSING,
    FlowLimit = layout::DROP_FLOW_LIMIT,
    TooBig = layout::DROP_TOO_BIG,
    TtlExpired = layout::DROP_TTL_EXPIRED,
    NoRoute = layout::DROP_NO_ROUTE,
    NoNeighbour = layout::DROP_NO_NEIGHBOUR,
    NoService = layout::DROP_NO_SERVICE,
    WrongAddress = layout::DROP_WRONG_ADDRESS,
    UnknownNode = layout::DROP_UNKNOWN_NODE,
    FromHost = layout::DROP_FROM_HOST,
    KernelError = layout::DROP_KERNEL_ERROR,
    NoBackend = layout::DROP_NO_BACKEND,
    NoTranslation = layout::DROP_NO_TRANSLATION,
    NoPort = layout::DROP_NO_PORT,
    ArpGuard = layout::DROP_ARP_GUARD,
    DhcpGuard = layout::DROP_DHCP_GUARD,
    StormLimit = layout::DROP_STORM_LIMIT,
    ServiceLimit = layout::DROP_SERVICE_LIMIT,
    BlackHole = layout::DROP_BLACK_HOLE,
    NotFromPeer = layout::DROP_NOT_FROM_PEER,
    NotEncrypted = layout::DROP_NOT_ENCRYPTED,
    RouteMissing = layout::DROP_ROUTE_MISSING,
    Congestion = layout::DROP_CONGESTION,
}

const _: () =
    assert!(DropReason::COUNT + 1 == layout::DROP_REASONS as usize, "each reason in C has a name here");

/// The counters of one direction. The totals include dropped packets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DirectionCounters {
    pub packets: u64,
    pub bytes: u64,
    pub syn: u64,
    pub fin: u64,
    pub reset: u64,
    /// The reasons that have occurred, with their counts.
    pub drops: Vec<(DropReason, u64)>,
}

/// The counters of a NIC, with directions as the NIC sees them. For the node, it has the drops that belong to
/// no NIC.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub outbound: DirectionCounters,
    pub inbound: DirectionCounters,
    /// The number of its entries in the flow table.
    pub flows: u64,
}

/// A meter's reading: the IP bytes that a subnet's local NICs have sent.
#[derive(Clone, Copy, Debug)]
pub struct Metered {
    /// The subnet's `Subnet::meter`.
    pub key: u64,
    /// Identifies this instance of the meter. A meter that is recreated starts at zero, with another serial.
    pub serial: u64,
    pub billed: u64,
    pub unbilled: u64,
}

impl Metered {
    pub(crate) fn sum(key: u64, per_cpu: &[layout::meter]) -> Self {
        let sum = |field: fn(&layout::meter) -> u64| per_cpu.iter().map(field).sum();
        Self { key, serial: per_cpu[0].serial, billed: sum(|it| it.billed), unbilled: sum(|it| it.unbilled) }
    }
}

impl Traffic {
    pub(crate) fn sum(per_cpu: &[layout::counters], shared: &layout::budget, flows: u64) -> Self {
        let way = |direction: layout::direction| {
            let sum = |field: &dyn Fn(&layout::traffic) -> u64| {
                per_cpu.iter().fold(0u64, |sum, cpu| sum.wrapping_add(field(&cpu.way[direction as usize])))
            };
            let drops = DropReason::iter()
                .map(|reason| (reason, shared.way[direction as usize].drops[reason as usize]));
            DirectionCounters {
                packets: sum(&|way| way.packets),
                bytes: sum(&|way| way.bytes),
                syn: sum(&|way| way.syn),
                fin: sum(&|way| way.fin),
                reset: sum(&|way| way.reset),
                drops: drops.filter(|(_, count)| *count > 0).collect(),
            }
        };
        Self { outbound: way(layout::OUT), inbound: way(layout::IN), flows }
    }
}
