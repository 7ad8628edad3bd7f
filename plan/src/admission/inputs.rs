//! The inputs from which admission control makes a plan: the goal, the machine's facts and the back ends' health.

use southd_protocol::ResourceRef;
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::health::Health;

use crate::Facts;

/// What a plan is made from. Admission may take resources out of the goal, and sets the black holes in the facts.
pub struct Inputs<'a> {
    pub node: &'a ResourceRef,
    pub validated: &'a mut ValidatedGoal,
    pub facts: &'a mut Facts,
    pub health: &'a Health,
}
