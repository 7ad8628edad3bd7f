//! The dependency index: who needs which resource.
//!
//! `needs.rs` has the one table, whose rows follow the relations of [`crate::relations`]. Two things are derived
//! from it:
//!
//! - Followed forwards, it gives each node's [`Slice`]: the resources that the controller sends to that node.
//! - Followed backwards, it gives the [`Dirty`] marks: the parts of an agent's plan that a change makes stale.

mod delta;
mod dirty;
mod needs;
mod slice;
mod subscribers;

pub use self::delta::Delta;
pub use self::dirty::Dirty;
pub use self::needs::Scope;
pub use self::slice::Slice;
pub use self::subscribers::Subscribers;
