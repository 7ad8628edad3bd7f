//! The names of resources' traffic counters, and the form in which the API shows them (section 3.1.1.1).

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A resource's counters by name, as the channel carries them.
pub type Counts = BTreeMap<String, u64>;

/// The NIC counters of section 3.1.5.11. Each exists twice, with the suffix `Out` and with `In`.
pub const NIC_COUNTERS: [&str; 8] = [
    "TotalPackets",
    "DropPackets",
    "DropNoRuleMatchPackets",
    "DropAclPackets",
    "DropForwardingPackets",
    "TcpSynPackets",
    "TcpFinPackets",
    "TcpResetPackets",
];

/// The counters of a VIP (sections 3.1.5.5.3 and 3.1.5.14). A MUX has each twice, ending in `IPv4` and in `IPv6`.
pub const VIP_COUNTERS: [&str; 7] = [
    "TotalPackets",
    "DroppedPackets",
    "FlowEntries",
    "DroppedFlowEntries",
    "SynPackets",
    "AverageBandwidth",
    "PacketsPerSecond",
];

/// The counters of a load balancer for each back end. A slash and the NIC's identifier follow the name.
pub const OPEN_CONNECTIONS: &str = "OpenConnections";
pub const DRAINING_CONNECTIONS: &str = "DrainingConnections";

/// The counters of a back end that has `open` connections. Only one that `is_drained` has both.
pub fn of_backend(backend: &str, open: u64, is_drained: bool) -> impl Iterator<Item = (String, u64)> {
    let names = [OPEN_CONNECTIONS].into_iter().chain(is_drained.then_some(DRAINING_CONNECTIONS));
    names.map(move |name| (format!("{name}/{backend}"), open))
}

/// A NIC's counters of the packets that have found no free SNAT port, in IPv4 and in IPv6.
pub const SNAT_EXHAUSTIONS: [&str; 2] = ["SnatExhaustionsIPv4", "SnatExhaustionsIPv6"];

/// Whether a counter is a gauge, which can fall, and not a running total.
pub fn is_level(name: &str) -> bool {
    let levels = [
        "ActiveFlows",
        "CurrentConnections",
        "TenantMtu",
        "FlowEntriesIPv",
        "AverageBandwidth",
        "PacketsPerSecond",
        OPEN_CONNECTIONS,
        DRAINING_CONNECTIONS,
    ];
    levels.iter().any(|level| name.starts_with(level))
}

/// The name of a front end's counter among the counters of its load balancer.
pub fn of_frontend(counter: &str, frontend: &crate::Id) -> String {
    format!("{counter}/{}", frontend.as_str())
}

/// One counter, as the API shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Counter {
    pub name: String,
    pub unit: String,
    pub current_value: u64,
    pub context: Context,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    pub source: String,
    pub category: String,
}

/// Converts counts to the specification's form. Its own counters come first, then southd's in the category
/// `Diagnostics`.
pub fn describe(counts: &Counts) -> Vec<Counter> {
    let rank = |name: &str| {
        let stem = name.strip_suffix("Out").or_else(|| name.strip_suffix("In"));
        let of_nic = NIC_COUNTERS.iter().position(|known| Some(*known) == stem);
        let stem = name.strip_suffix("IPv4").or_else(|| name.strip_suffix("IPv6")).unwrap_or(name);
        let of_vip = VIP_COUNTERS.iter().position(|known| *known == stem);
        of_nic
            .map(|rank| (rank, "VirtualNetworkManager"))
            .or(of_vip.map(|rank| (rank, "SoftwareLoadBalancer")))
    };
    let mut ranked: Vec<_> = counts.iter().map(|(name, value)| (rank(name), name, *value)).collect();
    ranked.sort_by_key(|(rank, ..)| rank.map_or(usize::MAX, |(rank, _)| rank));
    let describe = |(rank, name, current_value): (Option<(usize, &str)>, &String, u64)| {
        let (source, category) = match rank {
            Some((_, source)) => (source, "Performance"),
            None => ("southd", "Diagnostics"),
        };
        let context = Context { source: source.into(), category: category.into() };
        Counter { name: name.clone(), unit: "Decimal".into(), current_value, context }
    };
    ranked.into_iter().map(describe).collect()
}
