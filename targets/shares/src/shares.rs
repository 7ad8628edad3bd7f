//! The `shares` map: the limits that the agent gives each network, and what the programs count against them.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use southd_bpf::{Error, Map, Object, Pin, Spec, Twin};
use strum::{EnumCount, EnumIter, IntoEnumIterator, IntoStaticStr};

use crate::Limits;
use crate::layout::{self, share, shares};

/// The key of the node's totals.
const NODE: u64 = 0;

/// A table or a queue that packets fill.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
#[repr(u32)]
pub enum Shared {
    Flows = layout::SHARED_FLOWS,
    Connections = layout::SHARED_CONNECTIONS,
    Openings = layout::SHARED_OPENINGS,
    Fragments = layout::SHARED_FRAGMENTS,
    Sightings = layout::SHARED_SIGHTINGS,
    Probed = layout::SHARED_PROBED,
    Requests = layout::SHARED_REQUESTS,
    Queries = layout::SHARED_QUERIES,
    Records = layout::SHARED_RECORDS,
}

const _: () = assert!(Shared::COUNT == layout::SHARED_TABLES as usize, "each table in C has a name here");

impl Shared {
    /// The time over which use is counted, if it is a rate.
    fn period(self) -> Option<Duration> {
        match self {
            Self::Flows | Self::Connections => None,
            Self::Sightings | Self::Records => Some(Duration::from_secs(1)),
            _ => Some(Duration::from_millis(100)),
        }
    }

    /// Whether it is the reserved twin of an LRU table. No part of that is open, as the table itself is.
    fn is_reserved(self) -> bool {
        matches!(self, Self::Openings | Self::Fragments | Self::Sightings | Self::Probed)
    }
}

/// The most that one network may use, for the tables of which the operator has said.
pub type Quotas = BTreeMap<Shared, u32>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Entries, or for a rate the items of the present period.
    pub used: u64,
    pub refused: u64,
}

pub struct Shares {
    map: Map<u64, shares>,
    capacities: BTreeMap<Shared, u32>,
    networks: BTreeMap<u64, Quotas>,
    /// The networks whose limits the kernel has. Without it, the map is read.
    written: Option<BTreeMap<u64, Quotas>>,
}

impl Shares {
    pub fn pin() -> Pin {
        layout::SHARES.pin()
    }

    /// `capacities` has the tables that the object's programs use. That of a rate is for one period.
    pub fn open(object: &Object, capacities: BTreeMap<Shared, u32>) -> Result<Self, Error> {
        Ok(Self { map: object.map(&layout::SHARES)?, capacities, networks: BTreeMap::new(), written: None })
    }

    /// Names the networks that have a share. It takes effect at the next `write`.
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

    /// Whether someone else has emptied the map.
    pub fn is_flushed(&self) -> bool {
        self.written.is_some() && self.map.get(&NODE).is_ok_and(|values| values.is_empty())
    }

    /// Gives the kernel the limits that it lacks, and keeps the counts. Says whether it read the whole map, as it does
    /// for an `audit`; entries should then be counted again.
    pub fn write(&mut self, audit: bool) -> Result<bool, Error> {
        let before = self.written.take().filter(|_| !audit);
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

    /// What a program counts between the read and the write is lost, until the next `recount`.
    fn edit(&self, network: u64, edit: impl FnOnce(&mut shares)) -> Result<(), Error> {
        let held = self.map.get(&network)?.first().copied();
        let mut shares = held.unwrap_or_default();
        edit(&mut shares);
        if held == Some(shares) { Ok(()) } else { self.map.put(&network, &shares) }
    }

    /// Corrects a table's counts, by a function that `counts` each network's entries. What the programs add
    /// meanwhile is kept.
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

/// Gives the reserved twin of an LRU map its size on this machine. The kernel hands out 128 entries at a time to each
/// processor, and forgets new entries early if that leaves it too few.
pub fn reserved<K, V>(spec: Spec<K, V>) -> Spec<K, V> {
    const LARGEST: u32 = 8192;
    let capacity = spec.capacity.max(southd_bpf::processors().saturating_mul(256).min(LARGEST));
    spec.with_capacity(capacity)
}

/// Tells a twin how much each network uses.
pub fn seed(twin: &Twin) -> Result<(), Error> {
    twin.seed(&layout::SHARES, |_, shares| Some(*shares))
}
