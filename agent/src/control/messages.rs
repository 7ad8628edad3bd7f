//! The requests that the agent's event loop answers. They come from commands, from the metrics server and from the
//! controller.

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

/// Limits how many traces run at once, because each loads the programs and makes maps.
static TRACES: Semaphore = Semaphore::const_new(4);

/// What the agent is asked.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
pub enum Question {
    Status,
    Bgp,
    Routes,
    Rules {
        nic: Id,
    },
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
    /// A diagnostic request from the controller.
    Inquiry(Inquiry),
}

impl Question {
    /// Whether this question is polled. The agent answers such a question at once, and reconciles before any other.
    pub fn is_routine(&self) -> bool {
        matches!(self, Self::Counters | Self::Drops { .. } | Self::Metrics | Self::Health | Self::Readiness)
    }
}

/// An error, as it crosses the socket.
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

/// A question, with the channel for its answer.
pub struct Request {
    pub question: Question,
    pub reply: Reply,
}

/// The agent's end of the channel for one answer.
pub struct Reply(oneshot::Sender<String>);

/// The asker's end of the channel for one answer.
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

    /// Runs `trace` on a thread of its own, and sends its result.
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
