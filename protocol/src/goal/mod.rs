//! A consistent set of resources, changed at a cost that follows the size of the change.

mod allocate;
mod apply;
mod block_size;
mod claims;
mod container;
mod gateways;
mod peerings;
mod placement;
mod port_blocks;
mod running;
mod services;
mod usage;
mod validate;
mod validate_balancing;
mod validated_goal;

pub use self::allocate::allocate;
pub use self::apply::Applied;
pub use self::container::{Changed, Goal};
pub use self::peerings::{Peer, PeeringState};
pub use self::placement::{Load, placed_on};
pub use self::services::{Backend, Offer, Outlet, Service, Vip};
pub use self::usage::Usage;
pub use self::validated_goal::{Ledger, Update};
pub use crate::derived::Derived;
