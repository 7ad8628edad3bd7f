//! What the BGP speaker is asked to do: its sessions, and the prefixes to announce.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::Policy;

/// The whole configuration of one BGP speaker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Desired {
    pub asn: u32,
    pub router_id: u32,
    /// Its peers, which must have distinct addresses.
    pub peers: Vec<PeerConfig>,
    /// The prefixes to announce. The first set after a restart must be complete, because peers drop the routes that it
    /// lacks.
    pub announce: BTreeSet<IpNet>,
    /// The next hops for the address family that is not a session's own. That family is not announced without one.
    pub next_hops: Vec<IpAddr>,
    /// The data path survived a restart, so peers may go on using the routes that they kept.
    pub forwarding_preserved: bool,
    /// The MED of all our own routes, before export policy.
    pub med: Option<u32>,
    /// The attributes of some of our own routes, before export policy.
    pub attributes: BTreeMap<IpNet, Attributes>,
    /// The prefixes in which a learned route's next hop must lie for it to be chosen. With `None`, no route is chosen.
    pub resolvable: Option<Vec<IpNet>>,
}

/// The path attributes of one of the speaker's own routes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attributes {
    pub communities: Vec<u32>,
    /// It takes precedence over `Desired::med`.
    pub med: Option<u32>,
}

/// The configuration of one BGP session.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerConfig {
    pub address: IpAddr,
    pub asn: u32,
    pub local_address: Option<IpAddr>,
    pub password: Option<Password>,
    /// Wait for the peer to connect.
    pub passive: bool,
    /// Whether the peer may connect to us. If no peer may, port 179 stays free for another program.
    pub listens: bool,
    /// The hold time: zero, or at least 3 s.
    pub hold_time: Duration,
    /// The graceful restart time, at most 4095 s. Zero turns graceful restart off.
    pub restart_time: Duration,
    /// How many prefixes the peer may announce, in both families together and before import policy.
    /// With `ANNOUNCE_ONLY` it may announce any number.
    pub max_prefixes: u32,
    pub bfd: Option<BfdConfig>,
    pub import: Policy,
    pub export: Policy,
    /// The next hop for the family that is not the session's. It overrides `Desired::next_hops`.
    pub other_next_hop: Option<IpAddr>,
}

/// The timers of a BFD session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BfdConfig {
    pub interval: Duration,
    pub multiplier: u8,
}

/// A TCP MD5 key.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(String);

impl Password {
    pub const MAX_BYTES: usize = 80;

    /// The key itself. It must never reach a log.
    pub fn bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl From<String> for Password {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Password(..)")
    }
}

impl PeerConfig {
    /// The `max_prefixes` of a peer whose routes are not used. The session has no limit, and all routes but a
    /// sample are discarded as they arrive.
    pub const ANNOUNCE_ONLY: u32 = 0;
    /// The size of that sample in each family. It lets an operator see what kind of routes the peer sends.
    pub const SAMPLE: usize = 100;

    /// A peer that is dialled, with the timers that RFC 4271 suggests and graceful restart.
    pub fn new(address: IpAddr, asn: u32) -> Self {
        Self {
            address,
            asn,
            local_address: None,
            password: None,
            passive: false,
            listens: true,
            hold_time: Duration::from_secs(90),
            restart_time: Duration::from_secs(120),
            max_prefixes: 10_000,
            bfd: None,
            import: Policy::default(),
            export: Policy::default(),
            other_next_hop: None,
        }
    }
}
