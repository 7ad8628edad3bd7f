//! What one step of the agent works from.

use southd_plan::{Admission, Facts};
use southd_protocol::ResourceRef;
use southd_protocol::goal::Ledger;
use southd_protocol::health::Health;

/// A view of the agent's goal and of its machine, which roles, status and diagnosis read.
pub struct Step<'a> {
    pub node: &'a ResourceRef,
    pub ledger: &'a Ledger,
    /// False until the goal is whole. Until then nothing is swept.
    pub has_goal: bool,
    /// Whether the goal is its source's latest, as far as is known.
    pub is_current: bool,
    pub revision: u64,
    pub facts: &'a Facts,
    pub health: &'a Health,
    pub admission: &'a Admission,
}
