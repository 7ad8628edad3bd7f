//! The plan: pure functions from the goal, this machine's facts and the back ends' health to the tables that each
//! target should hold.
//!
//! This is where resources are interpreted. The crate depends on no target, so it cannot reach the kernel. Start at
//! `HostPlan`, `MuxPlan` or `tenant::TenantPlan`.
//!
//! A plan keeps a part for each network and each load balancer, and plans again only the parts that a change touches.
//! The result is always the same as that of planning from nothing.

mod acl;
mod address_pairs;
mod admission;
pub mod application_gateway;
mod balancing;
mod bgp_sessions;
mod black_holes;
mod compat;
mod counted_set;
mod demand;
mod dns;
pub mod effective;
pub mod effective_rules;
mod encryption;
mod entries;
mod facts;
mod host;
mod host_network;
mod host_snat;
mod layer2;
mod lb_services;
mod lease;
mod mirror;
mod mux;
mod network;
mod network_inputs;
mod news;
mod next_hops;
mod nic;
mod numbers;
mod ports;
mod provider;
mod qos;
mod remote_nics;
mod replanned;
mod routes;
mod sharing;
mod sites;
mod tags;
pub mod tenant;
mod underlay;

pub use self::acl::hit_counter_names;
pub use self::admission::{Admission, Admitted, Inputs, Shortage, Withheld};
pub use self::balancing::PoolMember;
pub use self::bgp_sessions::fit_to_wiring;
pub use self::black_holes::BlackHoles;
pub use self::counted_set::CountedSet;
pub use self::demand::{Plan, quota};
pub use self::encryption::{Encryption, IpsecPeer};
pub use self::entries::Entries;
pub use self::facts::{Facts, PORT_ALIAS, PortFacts, Uplink};
pub use self::host::HostPlan;
pub use self::host_snat::free_snat_blocks;
pub use self::layer2::{Layer2Group, holder_of};
pub use self::lb_services::{Summary, backend_id};
pub use self::lease::addresses_of;
pub use self::mux::MuxPlan;
pub use self::news::News;
pub use self::nic::LocalNic;
pub use self::ports::Ports;
