//! Questions for the running agent, and the Unix socket over which commands ask them. It is private to one release.

use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use southd_protocol::Id;
use southd_protocol::channel::line;
use southd_protocol::diagnosis::{Inquiry, Packet};
use tokio::sync::{Semaphore, oneshot};

use super::reports::drops::Cursor;
use super::reports::flows::Query;
use crate::Error;

/// Each trace loads the programs and makes maps.
static TRACES: Semaphore = Semaphore::const_new(4);

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
pub enum Question {
    Status,
    Bgp,
    Routes,
    Drain {
        undo: bool,
    },
    Ports,
    Counters,
    Drops {
        cursor: Option<Cursor>,
        nic: Option<Id>,
    },
    Flows(Query),
    Trace(Packet),
    #[serde(rename = "surroundings")]
    UnderlayInfo,
    Goal,
    Metrics,
    Health,
    Readiness,
    /// The controller's.
    Inquiry(Inquiry),
}

impl Question {
    /// Those that are asked again and again do not make the agent look at the kernel first.
    pub fn is_routine(&self) -> bool {
        matches!(self, Self::Counters | Self::Drops { .. } | Self::Metrics | Self::Health | Self::Readiness)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Refusal {
    Failure(String),
    Usage { usage: String },
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Failure(message) => Self::Incomplete(message),
            Refusal::Usage { usage } => Self::Usage(usage),
        }
    }
}

pub struct Request {
    pub question: Question,
    pub reply: Reply,
}

pub struct Reply(oneshot::Sender<String>);

pub struct Awaited(pub(super) oneshot::Receiver<String>);

impl Request {
    pub fn new(question: Question) -> (Self, Awaited) {
        let (sender, receiver) = oneshot::channel();
        (Self { question, reply: Reply(sender) }, Awaited(receiver))
    }
}

impl Reply {
    pub fn send(self, answer: Result<impl Serialize, Error>) {
        let answer = answer.map_err(|error| match error {
            Error::Usage(usage) => Refusal::Usage { usage },
            error => Refusal::Failure(error.to_string()),
        });
        // The asker may have gone.
        let _ = self.0.send(line(&answer));
    }

    /// Sends what `trace` gives on another thread.
    pub fn send_later<T: Serialize>(self, trace: impl FnOnce() -> Result<T, Error> + Send + 'static) {
        tokio::spawn(async move {
            let turn = TRACES.acquire().await;
            if !self.0.is_closed() {
                // Unlike a task, a thread does not hold up the agent's exit.
                let _ = std::thread::Builder::new().spawn(move || (self.send(trace()), turn));
            }
        });
    }
}

impl Awaited {
    pub async fn answer<T: DeserializeOwned>(self) -> Result<T, Error> {
        let line = self.0.await.map_err(|_| Error::Incomplete("the agent is stopping".into()))?;
        Ok(serde_json::from_str::<Result<T, Refusal>>(&line).map_err(io::Error::from)??)
    }
}
