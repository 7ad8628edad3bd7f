//! The desired state of the load balancer, which both MUXes and hosts run: VIP services, back-end pools and back ends.

use std::collections::{BTreeMap, BTreeSet};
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
    pub steering: Steering,
}

/// The weight of a back end that is given none.
pub const DEFAULT_WEIGHT: u16 = 100;

/// The source MAC of the frames whose back end the client's host has chosen.
pub const INTERNAL_MAC: [u8; 6] = [0x06, 0x53, 0x44, 0x00, 0x00, 0x05];

/// What else decides which of a group's back ends gets a packet. By default they share equally.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Steering {
    /// The weights other than `DEFAULT_WEIGHT`. A back end with 0 is draining, and gets only its open flows.
    pub weights: BTreeMap<u64, u16>,
    /// The back ends whose hosts may be down. A search for a connection asks them last.
    pub lost: BTreeSet<u64>,
    /// The services that route QUIC by server IDs, as their VIPs and UDP ports.
    pub quic_services: BTreeSet<(IpAddr, Option<u16>)>,
    /// The back end that has each QUIC server ID, by pool.
    pub quic_servers: BTreeMap<(u64, u16), u64>,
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

/// A pool with more members than this needs a word for each, to give the order of searches.
pub const FEW_MEMBERS: usize = 8;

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
    /// Each internal VIP with each VNI that it has a back end in, and its network.
    pub fn vips_by_vni(&self) -> BTreeMap<(u32, IpAddr), u64> {
        let backends = |target: Target| match target {
            Target::One(backend) => Vec::from_iter(backend),
            Target::Pool { pool, .. } => {
                self.pools.get(&pool).into_iter().flat_map(|it| it.keys().copied()).collect()
            }
        };
        let internal = self.services.iter().filter(|service| service.network != 0);
        let pairs = internal.flat_map(|service| {
            let vnis =
                backends(service.target).into_iter().filter_map(|id| Some(self.backends.get(&id)?.vni));
            vnis.map(|vni| ((vni, service.vip), service.network))
        });
        pairs.collect()
    }

    /// The most entries that it needs in each table, whichever of its back ends are in rotation.
    pub fn demand(&self) -> [(&'static str, usize); 4] {
        let chunks = |pool: &BTreeMap<_, _>| {
            let candidates = if pool.len() > FEW_MEMBERS { pool.len() } else { 0 };
            [maglev_words(pool.len()), candidates].map(|words| words.div_ceil(CHUNK_WORDS as usize))
        };
        [
            ("services", self.services.len() + self.vips_by_vni().len()),
            ("backends", self.backends.len()),
            // This also covers `ranks`, which is as large.
            (
                "members",
                self.pools.values().map(BTreeMap::len).sum::<usize>() + self.steering.quic_servers.len(),
            ),
            ("chunks", self.pools.values().flat_map(chunks).sum()),
        ]
    }
}
