//! The events that a goal's source hands to the agent.

use std::collections::BTreeMap;

use southd_protocol::ResourceRef;
use southd_protocol::channel::{Handover, Position};
use southd_protocol::health::HostHealth;
use southd_protocol::read::Entry;
use southd_protocol::status::Finding;

use crate::control::messages::Request;

pub enum Event {
    /// The whole goal. Files have no position.
    Whole {
        entries: Vec<Entry>,
        position: Option<Position>,
        notes: Vec<Finding>,
    },
    Delta {
        entries: Vec<Entry>,
        deleted: Vec<ResourceRef>,
        position: Position,
    },
    /// What is now known of the back ends on each of these servers.
    Health(BTreeMap<ResourceRef, HostHealth>),
    Flows(Handover),
    /// It follows the commits that were sent before it, so that it is answered under their goal.
    Asked(Request),
    /// Why there is no new goal. The old one stays in force.
    Trouble(Vec<Finding>),
}
