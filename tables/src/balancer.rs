//! The desired state of the load balancer, which both MUXes and hosts run: VIP services, back-end pools and back ends.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

/// The groups, by keys that the caller chooses. No two may share a service, a pool or a back end.
pub type Groups<O> = BTreeMap<u64, Arc<Group<O>>>;

/// Groups by a number of the caller's, each with the number of the network whose share of the flow table it takes.
/// That is 0 if it takes no network's.
pub type ChargedGroups<O> = crate::ShardedMap<u64, (Arc<Group<O>>, u64)>;

/// The tables of one load balancer or public address. Pools and back ends have nonzero IDs, on which every node must
/// agree.
#[derive(Debug, PartialEq, Eq)]
pub struct Group<O> {
    pub owner: O,
    pub services: Vec<Service>,
    /// Each pool's back ends, and whether each gets new flows.
    pub pools: BTreeMap<u64, BTreeMap<u64, bool>>,
    pub backends: BTreeMap<u64, Backend>,
}

/// A VIP, protocol and port, and where their packets go.
#[derive(Debug, PartialEq, Eq)]
pub struct Service {
    /// The number of the VIP's virtual network, or 0 for a VIP outside all of them.
    pub network: u64,
    pub vip: IpAddr,
    /// The IP protocol. Here and in `port`, `None` matches any.
    pub protocol: Option<u8>,
    pub port: Option<u16>,
    pub target: Target,
}

/// Where a service's packets go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// To a single back end, if there is one. No connections are tracked.
    One(Option<u64>),
    Pool {
        pool: u64,
        affinity: Affinity,
        idle_seconds: u16,
    },
}

/// Session affinity: the fields that are hashed, besides the VIP, to choose a back end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Affinity {
    Connection,
    Source,
    SourceAndProtocol,
}

/// Where a back end's packets are delivered.
#[derive(Debug, PartialEq, Eq)]
pub struct Backend {
    /// The VTEP of its host. Only a MUX needs it.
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
