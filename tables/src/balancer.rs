//! What the balancer should hold.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

/// By a number of the caller's. No two have a service, a pool or a back end in common.
pub type Groups<O> = BTreeMap<u64, Arc<Group<O>>>;

/// Groups by a number of the caller's, each with the number of the network whose share of the flow table it takes.
/// That is 0 if it takes no network's.
pub type ChargedGroups<O> = crate::ShardedMap<u64, (Arc<Group<O>>, u64)>;

/// Pools and back ends are named by numbers that are not zero, and that every node must agree on.
#[derive(Debug, PartialEq, Eq)]
pub struct Group<O> {
    pub owner: O,
    pub services: Vec<Service>,
    /// Each pool's back ends, and whether each gets new flows.
    pub pools: BTreeMap<u64, BTreeMap<u64, bool>>,
    pub backends: BTreeMap<u64, Backend>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Service {
    /// 0 outside every virtual network.
    pub network: u64,
    pub vip: IpAddr,
    /// `None` is any.
    pub protocol: Option<u8>,
    pub port: Option<u16>,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// It keeps no flows.
    One(Option<u64>),
    Pool {
        pool: u64,
        affinity: Affinity,
        idle_seconds: u16,
    },
}

/// What is hashed, besides the VIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Affinity {
    Connection,
    Source,
    SourceAndProtocol,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Backend {
    /// Only a MUX needs it.
    pub host: Option<IpAddr>,
    pub vni: u32,
    pub mac: [u8; 6],
}

/// The slots of every Maglev table. It is a prime.
pub const SLOTS: u32 = 32749;
/// The words of a Maglev table that one map entry holds.
pub const CHUNK_WORDS: u32 = 55;

/// The bits of a slot in a Maglev table of so many back ends. Fewer than two need none.
pub fn maglev_width(backends: usize) -> u32 {
    let highest = backends.min(SLOTS as usize).checked_sub(1).and_then(usize::checked_ilog2);
    highest.map_or(0, |highest| (highest + 1).next_power_of_two())
}

/// The length of such a table, in 64-bit words.
pub fn maglev_words(backends: usize) -> usize {
    (SLOTS * maglev_width(backends)).div_ceil(u64::BITS) as usize
}

impl<O> Group<O> {
    /// The most entries that it needs in each table, whichever of its back ends are in rotation.
    pub fn demand(&self) -> [(&'static str, usize); 4] {
        let chunks = |pool: &BTreeMap<_, _>| maglev_words(pool.len()).div_ceil(CHUNK_WORDS as usize);
        [
            ("services", self.services.len()),
            ("backends", self.backends.len()),
            // It needs no more of `ranks`, which is as large.
            ("members", self.pools.values().map(BTreeMap::len).sum()),
            ("chunks", self.pools.values().map(chunks).sum()),
        ]
    }
}
