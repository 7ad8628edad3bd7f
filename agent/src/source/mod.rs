//! Where the goal comes from: watched files, or a controller.

mod controller;
mod files;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod inbox;
mod session;
mod watcher;

use std::collections::BTreeMap;

use southd_protocol::ResourceRef;
use southd_protocol::channel::{Handover, Position};
use southd_protocol::goal::Goal;
use southd_protocol::health::HostHealth;
use southd_protocol::read::Entry;
use southd_protocol::status::Finding;

use self::controller::Controller;
use self::files::Files;
pub use self::files::follow_files;
use crate::Error;
use crate::agent::Agent;
use crate::config::{Config, Origin};
use crate::control::Request;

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

pub enum Source {
    Files(Box<Files>),
    Controller(Controller),
}

impl Source {
    pub fn open(config: &Config) -> Result<Self, Error> {
        match &config.origin {
            Origin::Files(path) => Files::open(path).map(Box::new).map(Self::Files),
            Origin::Controller { addresses, tls_dir } => {
                Ok(Self::Controller(Controller::open(&config.node, addresses, tls_dir)))
            }
        }
    }

    /// The events of one step. Nothing is lost if the wait is given up.
    pub async fn next(&mut self) -> Vec<Event> {
        match self {
            Self::Files(files) => vec![files.next().await],
            Self::Controller(controller) => controller.next().await,
        }
    }

    /// Looks for a change that no event has announced.
    pub fn look(&mut self) {
        if let Self::Files(files) = self {
            files.look();
        }
    }

    /// Whether a newer goal is known to be coming.
    pub fn is_behind(&self) -> bool {
        matches!(self, Self::Files(files) if files.is_behind())
    }

    /// Lets the source refer to the goal's copy of a resource, and drop its own.
    pub fn share(&mut self, goal: &Goal) {
        if let Self::Files(files) = self {
            files.share(goal);
        }
    }

    /// Passes facts and status on to whoever wants them.
    pub fn tell(&self, agent: &mut Agent) {
        if let Self::Controller(controller) = self {
            controller.tell(agent);
        }
    }

    pub fn tell_counters(&mut self, agent: &mut Agent) {
        if let Self::Controller(controller) = self {
            controller.tell_counters(agent);
        }
    }
}
