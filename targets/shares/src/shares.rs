//! The BPF map `shares`, which holds each network's limits in the tables that packets fill, such as the flow table. The
//! agent writes the limits, and the BPF programs count each network's use against them.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use southd_bpf::{Error, Map, Object, Pin, Spec, TracePrograms};
use strum::{EnumCount, EnumIter, IntoEnumIterator, IntoStaticStr};

use crate::Limits;
use crate::layout::{self, share, shares};

/// The key of the node's totals.
const NODE: u64 = 0;

/// A table or a queue that packets fill, and that networks share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
#[repr(u32)]
pub enum Shared {
    Flows = layout::SHARED_FLOWS,
    Connections = layout::SHARED_CONNECTIONS,
    /// The load balancer's unconfirmed connections.
    Openings = layout::SHARED_OPENINGS,
    Fragments = layout::SHARED_FRAGMENTS,
    /// Learned MACs.
    Sightings = layout::SHARED_SIGHTINGS,
    /// Health checks' connections on VLANs.
    Probed = layout::SHARED_PROBED,
    /// DHCP requests and router solicitations.
    Requests = layout::SHARED_REQUESTS,
    /// DNS packets.
    Queries = layout::SHARED_QUERIES,
    /// Flow log records.
    Records = layout::SHARED_RECORDS,
    /// The load balancer's queries for the back ends of connections that it does not know.
    Searches = layout::SHARED_SEARCHES,
}

const _: () = assert!(Shared::COUNT == layout::SHARED_TABLES as usize, "each table in C has a name here");

impl Shared {
    /// The period over which use is counted, if it is limited as a rate.
    fn period(self) -> Option<Duration> {
        match self {
            Self::Flows | Self::Connections => None,
            Self::Sightings | Self::Records => Some(Duration::from_secs(1)),
            _ => Some(Duration::from_millis(100)),
        }
    }

    /// Whether the table is an LRU map, whose limits apply to its second, `reserved_` map. A network gets only its
    /// guaranteed share of that map, because its further entries go into the main map.
    fn is_reserved(self) -> bool {
        matches!(self, Self::Openings | Self::Fragments | Self::Sightings | Self::Probed)
    }
}

/// The most that one network may use of each table for which the operator has set a quota.
pub type Quotas = BTreeMap<Shared, u32>;

/// One network's use of one table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The number of entries, or for a rate the number of items in the current period.
    pub used: u64,
    pub refused: u64,
}

/// The agent's side of the `shares` map.
pub struct Shares {
    map: Map<u64, shares>,
    capacities: BTreeMap<Shared, u32>,
    networks: BTreeMap<u64, Quotas>,
    /// The networks whose limits are in the kernel. If it is `None`, the next `write` reads the map.
    written: Option<BTreeMap<u64, Quotas>>,
}

impl Shares {
    pub fn pin() -> Pin {
        layout::SHARES.pin()
    }

    /// Opens the map. `capacities` has the size of each table that the object's programs use, or for a rate
    /// its limit per period.
    pub fn open(object: &Object, capacities: BTreeMap<Shared, u32>) -> Result<Self, Error> {
        Ok(Self { map: object.map(&layout::SHARES)?, capacities, networks: BTreeMap::new(), written: None })
    }

    /// Sets the networks that have a share. It takes effect at the next `write`.
    pub fn set(&mut self, networks: BTreeMap<u64, Quotas>) {
        self.networks = networks;
    }

    pub fn limits(&self) -> impl Iterator<Item = (Shared, Limits)> {
        self.capacities.keys().map(|table| (*table, self.limits_for(*table, self.networks.len())))
    }

    fn limits_for(&self, table: Shared, networks: usize) -> Limits {
        let limits = Limits::new(self.capacities.get(&table).copied().unwrap_or(0).into(), networks);
        if table.is_reserved() { Limits { open: 0, ..limits } } else { limits }
    }

    /// Whether something other than the agent has emptied the map.
    pub fn is_flushed(&self) -> bool {
        self.written.is_some() && self.map.get(&NODE).is_ok_and(|values| values.is_empty())
    }

    /// Writes the limits that have changed, and keeps the counts. Returns whether it read the whole map, as
    /// it does in a resync. The caller should then `recount`.
    pub fn write(&mut self, resync: bool) -> Result<bool, Error> {
        let before = self.written.take().filter(|_| !resync);
        let has_same_limits = |before: &&BTreeMap<_, _>| {
            self.limits().all(|(table, limits)| limits == self.limits_for(table, before.len()))
        };
        let unchanged = before.as_ref().filter(has_same_limits);
        let mut held = Vec::from_iter(before.iter().flatten().map(|(network, _)| *network));
        if before.is_none() {
            self.map.dump(|network, _| held.push(*network))?;
        }
        for gone in held.iter().filter(|it| **it != NODE && !self.networks.contains_key(it)) {
            self.map.delete(gone)?;
        }
        if unchanged.is_none() {
            self.limit(NODE, &Quotas::new())?;
        }
        for (network, quotas) in &self.networks {
            if unchanged.is_none_or(|before| before.get(network) != Some(quotas)) {
                self.limit(*network, quotas)?;
            }
        }
        self.written = Some(self.networks.clone());
        Ok(before.is_none())
    }

    fn limit(&self, network: u64, quotas: &Quotas) -> Result<(), Error> {
        self.edit(network, |shares| {
            for (table, limits) in self.limits() {
                let share = &mut shares.of[table as usize];
                share.guaranteed = if network == NODE { limits.open } else { limits.guaranteed } as u32;
                share.quota = quotas.get(&table).copied().unwrap_or(u32::MAX);
            }
        })
    }

    /// Changes one network's entry. What the programs count between the read and the write is lost until the
    /// next `recount`.
    fn edit(&self, network: u64, edit: impl FnOnce(&mut shares)) -> Result<(), Error> {
        let held = self.map.get(&network)?.first().copied();
        let mut shares = held.unwrap_or_default();
        edit(&mut shares);
        if held == Some(shares) { Ok(()) } else { self.map.put(&network, &shares) }
    }

    /// Corrects a table's counts. `counts` walks the table and returns each network's entries. What the
    /// programs add during the walk is kept.
    pub fn recount(
        &self,
        table: Shared,
        counts: impl FnOnce() -> Result<HashMap<u64, u64>, Error>,
    ) -> Result<(), Error> {
        let mut before = Vec::new();
        self.map.dump(|network, shares| before.push((*network, shares[0].of[table as usize].used)))?;
        let counts = counts()?;
        for (network, used) in before {
            let found = match network {
                NODE => counts.values().sum(),
                _ => counts.get(&network).copied().unwrap_or(0),
            };
            if found as i64 != used {
                self.edit(network, |shares| shares.of[table as usize].used += found as i64 - used)?;
            }
        }
        Ok(())
    }

    /// What each network uses.
    pub fn usage(&self) -> Result<Vec<(u64, Shared, Usage)>, Error> {
        let (time, mut all) = (southd_bpf::uptime(), Vec::new());
        let usage = |table: Shared, share: &share| {
            let present = table.period().map(|length| (time.as_nanos() / length.as_nanos()) as u32);
            let used = if present.is_none_or(|period| period == share.period) { share.used } else { 0 };
            Usage { used: used.max(0).unsigned_abs(), refused: share.refused }
        };
        self.map.dump(|network, shares| {
            let tables =
                Shared::iter().filter(|table| *network != NODE && self.capacities.contains_key(table));
            all.extend(tables.map(|table| (*network, table, usage(table, &shares[0].of[table as usize]))));
        })?;
        Ok(all)
    }
}

/// Sizes the `reserved_` map of an LRU map for this machine. The kernel hands out free entries to each CPU
/// 128 at a time, so a map that is too small for its CPUs evicts entries early.
pub fn reserved<K, V>(spec: Spec<K, V>) -> Spec<K, V> {
    const LARGEST: u32 = 8192;
    let capacity = spec.capacity.max(southd_bpf::processors().saturating_mul(256).min(LARGEST));
    spec.with_capacity(capacity)
}

/// Copies each network's usage into the private map of a trace run.
pub fn seed(programs: &TracePrograms) -> Result<(), Error> {
    programs.seed(&layout::SHARES, |_, shares| Some(*shares))
}
