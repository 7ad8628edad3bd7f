//! What the balancer should hold.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

/// By a number of the caller's. No two have a service, a pool or a back end in common.
pub type Groups<O> = BTreeMap<u64, Arc<Group<O>>>;

/// Pools and back ends are named by numbers that are not zero, and that every node must agree on.
#[derive(Debug, PartialEq)]
pub struct Group<O> {
    pub owner: O,
    pub services: Vec<Service>,
    /// Each pool's back ends, and whether each gets new flows.
    pub pools: BTreeMap<u64, BTreeMap<u64, bool>>,
    pub backends: BTreeMap<u64, Backend>,
}

#[derive(Debug, PartialEq)]
pub struct Service {
    /// 0 outside every virtual network.
    pub network: u64,
    pub vip: IpAddr,
    /// `None` is any.
    pub protocol: Option<u8>,
    pub port: Option<u16>,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq)]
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
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Affinity {
    Connection,
    Source,
    SourceAndProtocol,
}

#[derive(Debug, PartialEq)]
pub struct Backend {
    /// Only a MUX needs it.
    pub host: Option<IpAddr>,
    pub vni: u32,
    pub mac: [u8; 6],
}
