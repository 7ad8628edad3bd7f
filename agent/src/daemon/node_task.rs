//! `NodeTask` joins one node's agent to its goal's source and its control socket. A process has one for its own node, and
//! another for a hosted MUX.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::agent::Agent;
use super::publisher::Publisher;
use crate::config::Config;
use crate::control::RequestQueue;
use crate::control::messages::Request;
use crate::source::Source;
use crate::source::event::Event;
use crate::{Error, control};

/// How long the source has to give a goal before the saved one is used.
const SOURCE_WAIT: Duration = Duration::from_secs(2);

pub struct NodeTask {
    pub config: Config,
    pub agent: Agent,
    source: Source,
    source_deadline: Instant,
    publisher: Option<Publisher>,
    requests: mpsc::Receiver<Request>,
    /// The requests to answer after the next `reconcile`.
    pub unanswered: Vec<Request>,
}

impl NodeTask {
    /// Starts the node, and also returns the queue that its control socket feeds.
    pub async fn start(config: Config) -> Result<(Self, RequestQueue), Error> {
        let source = Source::open(&config)?;
        let publisher = source.reports().map(Publisher::new);
        let agent = Agent::start(&config).await?;
        let (queue, requests) = control::listen(&config.directories.run)?;
        let source_deadline = Instant::now() + SOURCE_WAIT;
        Ok((
            Self { config, agent, source, source_deadline, publisher, requests, unanswered: Vec::new() },
            queue,
        ))
    }

    /// Makes the kernel match the goal, and tells the controller. Returns false if work remains.
    pub async fn reconcile(&mut self) -> bool {
        let is_done = self.agent.reconcile(self.source.is_behind()).await;
        if self.agent.role.take_goal_request() {
            self.agent.stop_waiting();
            self.source.reconnect();
        }
        self.publisher.iter().for_each(|it| it.publish(&mut self.agent));
        is_done
    }

    /// Waits for a request on the control socket, or with `None` for anything that needs a `reconcile`. It is cancel
    /// safe.
    pub async fn next(&mut self) -> Option<Request> {
        let Self { agent, source, .. } = self;
        tokio::select! {
            events = source.next() => {
                // Pending flow logs are written first, so that they get the rule names of the goal they were made under.
                agent.tick();
                for event in events {
                    match event {
                        Event::Asked(request) => self.unanswered.push(request),
                        event => agent.take(event),
                    }
                }
                source.share(agent.goal());
            }
            () = agent.changed() => {}
            () = sleep_until(self.source_deadline), if agent.is_waiting() => agent.stop_waiting(),
            Some(request) = self.requests.recv() => return Some(request),
        }
        None
    }

    /// Makes the next `reconcile` see the goal's files and the links as they are now.
    pub fn look(&mut self) {
        self.source.look();
        self.agent.reread_links();
    }

    pub fn resync(&mut self, thorough: bool) {
        self.source.look();
        self.agent.resync(thorough);
    }

    /// Does the work of each second. Returns whether a `reconcile` is needed.
    pub fn tick(&mut self) -> bool {
        self.agent.tick();
        self.publisher.iter_mut().for_each(|it| it.publish_counters(&mut self.agent));
        self.agent.check_for_drift()
    }
}
