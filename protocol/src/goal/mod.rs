//! The goal, which is the desired state: a set of resources that are valid together.
//!
//! `container.rs` holds and indexes the resources, and `apply.rs` changes them. `allocate.rs` fills in the addresses
//! and other values that users leave out, and `validate.rs` checks a resource against the others. [`ValidatedGoal`] does all
//! of this for a node, and keeps the last good version of a resource that it refuses.

mod acl_warnings;
mod allocate;
mod application_pools;
mod apply;
mod block_size;
mod candidates;
mod claims;
mod container;
mod fault;
mod firewalls;
mod gateways;
mod instances;
mod lb_service;
mod model_version;
mod nodes;
mod peerings;
mod placement;
mod port_blocks;
mod running;
mod shared_addresses;
mod usage;
mod validate;
mod validate_balancing;
mod validated_goal;

pub use self::allocate::{allocate, allocate_without};
pub use self::application_pools::ApplicationMember;
pub use self::apply::Applied;
pub use self::container::{Changed, Goal};
pub use self::lb_service::{Backend, LbService, Service, SnatRange, Vip};
pub use self::model_version::MODEL_VERSION;
pub use self::peerings::{Peer, PeeringState};
pub use self::placement::{Load, placed_on};
pub use self::shared_addresses::Candidate;
pub use self::usage::Usage;
pub use self::validated_goal::{Update, ValidatedGoal};
#[allow(deprecated)]
pub use crate::compat::{Ledger, Offer, Outlet};
pub use crate::derived::Derived;
