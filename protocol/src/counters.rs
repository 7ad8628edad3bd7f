//! Resource counters (section 3.1.1.1).

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A resource's counters by name, as the channel carries them.
pub type Counts = BTreeMap<String, u64>;

/// The NIC counters of section 3.1.5.11. Each name stands twice, ending in `Out` and in `In`.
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

/// Puts counts in the specification's shape: its own counters first, then southd's as diagnostics.
pub fn describe(counts: &Counts) -> Vec<Counter> {
    let rank = |name: &str| {
        let stem = name.strip_suffix("Out").or_else(|| name.strip_suffix("In"));
        NIC_COUNTERS.iter().position(|known| Some(*known) == stem)
    };
    let mut ranked: Vec<_> = counts.iter().map(|(name, value)| (rank(name), name, *value)).collect();
    ranked.sort_by_key(|(rank, ..)| rank.unwrap_or(usize::MAX));
    let describe = |(rank, name, current_value): (Option<usize>, &String, u64)| {
        let (source, category) = match rank {
            Some(_) => ("VirtualNetworkManager", "Performance"),
            None => ("southd", "Diagnostics"),
        };
        let context = Context { source: source.into(), category: category.into() };
        Counter { name: name.clone(), unit: "Decimal".into(), current_value, context }
    };
    ranked.into_iter().map(describe).collect()
}
