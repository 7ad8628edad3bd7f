//! Works out each resource's status, from the goal, the plan and what the targets observed.
//!
//! A finding is one reason for a status. A step collects findings in a `Draft`, and `StateTable` turns them into each
//! resource's `configurationState`.

mod draft;
pub mod encryption;
mod findings;
pub mod host;
mod invalidation;
pub mod mux;
mod observed;
mod shares;
mod states;
#[cfg(test)]
mod tests;

pub use self::draft::Draft;
pub use self::findings::{invalid, lost_sessions};
pub use self::invalidation::{Invalidation, SharedInputs};
pub use self::observed::Observed;
pub use self::states::{BriefStates, StateTable, States};
