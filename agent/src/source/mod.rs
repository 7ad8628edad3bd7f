//! The source of the goal, which is either watched files or a controller. It hands the agent events, and knows nothing
//! of what the agent does with them.

mod controller;
pub mod event;
pub mod files;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod inbox;
pub mod session;
mod watcher;

use southd_protocol::goal::Goal;
use tokio::sync::watch;

use self::controller::Controller;
use self::event::Event;
use self::files::Files;
use self::session::report::Published;
use crate::Error;
use crate::config::{Config, Origin};

pub use self::files::follow_files;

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

    /// Waits for the events of the agent's next step. It is cancel safe.
    pub async fn next(&mut self) -> Vec<Event> {
        match self {
            Self::Files(files) => vec![files.next().await],
            Self::Controller(controller) => controller.next().await,
        }
    }

    /// Checks the files for a change that inotify did not report.
    pub fn look(&mut self) {
        if let Self::Files(files) = self {
            files.look();
        }
    }

    /// Ends the session with a controller and begins another, which brings the whole goal.
    pub fn reconnect(&mut self) {
        if let Self::Controller(controller) = self {
            controller.reconnect();
        }
    }

    /// Whether a newer goal is known to be coming.
    pub fn is_behind(&self) -> bool {
        matches!(self, Self::Files(files) if files.is_behind())
    }

    /// Where to put what a controller should be told. Files have nobody to tell.
    pub fn reports(&self) -> Option<watch::Sender<Published>> {
        match self {
            Self::Files(_) => None,
            Self::Controller(controller) => Some(controller.published.clone()),
        }
    }

    /// Saves memory by making the source's cache point to the goal's copy of each resource.
    pub fn share(&mut self, goal: &Goal) {
        if let Self::Files(files) = self {
            files.share(goal);
        }
    }
}
