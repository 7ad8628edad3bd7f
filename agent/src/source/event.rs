//! The events that a goal's source hands to the agent.

use std::collections::BTreeMap;

use southd_protocol::ResourceRef;
use southd_protocol::channel::{Handover, Position};
use southd_protocol::health::HostHealth;
use southd_protocol::read::Entry;
use southd_protocol::status::Finding;

use crate::control::messages::Request;

pub enum Event {
    /// A whole goal, which replaces the last. A goal from files has no position.
    Whole { entries: Vec<Entry>, position: Option<Position>, notes: Vec<Finding> },
    /// Changes to the goal.
    Delta { entries: Vec<Entry>, deleted: Vec<ResourceRef>, position: Position },
    /// New health reports, by the server that made each.
    Health(BTreeMap<ResourceRef, HostHealth>),
    /// The flows of a NIC that has migrated to this host.
    Flows(Handover),
    /// A request from the controller. It comes after the commits sent before it, so that it is answered under their
    /// goal.
    Asked(Request),
    /// The source has failed, for these reasons. The old goal stays in force.
    Trouble(Vec<Finding>),
}
