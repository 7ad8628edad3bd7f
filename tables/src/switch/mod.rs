//! The desired state of a host's virtual switch. `Tables` is the whole of it.

pub mod classifier;
mod demand;
mod filter;
mod host;
mod ipsec_mark;
mod mirror;
mod nat;
mod network;
pub mod numbers;
mod remote;
mod routes;
mod service_link;
mod shared;
mod tables;
mod tags;

pub use self::demand::route_demand;
pub use self::filter::{AddressSet, Filter, FilterId, Rule, Verdict};
pub use self::host::Host;
pub use self::ipsec_mark::IpsecMark;
pub use self::mirror::{Collector, Mirror};
pub use self::nat::{
    HOST_SNAT_BLOCK, HOST_SNAT_PORTS, Idle, Inbound, Listener, MAX_SNAT_BLOCKS, Nat, Outbound, PublicEndpoint,
};
pub use self::network::{
    Address, Dhcp, Guards, Local, Member, Network, Place, Port, Queue, Subnet, link_local, on_vlan,
};
pub use self::remote::{RemoteMembers, SplitTables};
pub use self::routes::{EVERYTHING, NextHop, Route, Routes, TargetNetwork};
pub use self::service_link::{ALIASES, on_service_link, service_addresses};
pub use self::shared::{Allowed, SharedAddress, Sharing, VirtualMac};
pub use self::tables::Tables;
pub use self::tags::{TagId, TagMember, TagMembers, TagSet};
