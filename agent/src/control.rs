//! Questions for the running agent, and the Unix socket over which commands ask them. It is private to one release.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use southd_channel::{Reader, send};
use southd_daemon::Page;
use southd_protocol::channel::{KEEP_ALIVE, line};
use southd_protocol::diagnosis::{Inquiry, Packet};
use southd_protocol::status::Report;
use southd_protocol::{Id, limits};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use crate::Error;
use crate::diagnosis::{drops, flows};

const QUESTION_BYTES: usize = 4096;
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
        cursor: Option<drops::Cursor>,
        nic: Option<Id>,
    },
    Flows(flows::Query),
    Trace(Packet),
    Surroundings,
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
enum Refusal {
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

pub struct Awaited(oneshot::Receiver<String>);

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

/// The way to the agent's loop from within its process.
#[derive(Clone)]
pub struct Desk(mpsc::Sender<Request>);

impl Desk {
    async fn submit(&self, question: Question) -> Awaited {
        let (request, awaited) = Request::new(question);
        // If the loop has ended, so has the wait.
        let _ = self.0.send(request).await;
        awaited
    }

    pub async fn page(self, page: Page) -> Result<String, String> {
        let question = match page {
            Page::Metrics => Question::Metrics,
            Page::Health => Question::Health,
            Page::Readiness => Question::Readiness,
        };
        self.submit(question).await.answer().await.map_err(|error| error.to_string())
    }
}

fn socket(run_dir: &Path) -> PathBuf {
    run_dir.join("southd.sock")
}

pub fn remove(run_dir: &Path) -> Result<(), Error> {
    crate::remove_if_there(&socket(run_dir))
}

/// The caller holds the directory's lock, so a socket that is there is a dead agent's.
pub fn listen(run_dir: &Path) -> Result<(Desk, mpsc::Receiver<Request>), Error> {
    remove(run_dir)?;
    let path = socket(run_dir);
    let listener = UnixListener::bind(&path).map_err(Error::file("listen on", &path))?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).map_err(Error::file("protect", &path))?;
    let (requests, received) = mpsc::channel(16);
    let desk = Desk(requests.clone());
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(answer(stream, Desk(requests.clone())))),
                // Out of descriptors, most likely; some will be freed.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok((desk, received))
}

async fn answer(mut stream: UnixStream, desk: Desk) -> Option<()> {
    let (question, _) = Reader::new(&mut stream, QUESTION_BYTES).next().await.ok()?;
    let is_slow = matches!(question, Question::Trace(_));
    let Awaited(mut answer) = desk.submit(question).await;
    loop {
        match timeout(KEEP_ALIVE, &mut answer).await {
            Ok(answer) => return send(&mut stream, &answer.ok()?).await.ok(),
            Err(_) if is_slow => send(&mut stream, "\n").await.ok()?,
            Err(_) => {}
        }
    }
}

pub async fn ask<T: DeserializeOwned>(run_dir: &Path, question: Question) -> Result<T, Error> {
    let path = socket(run_dir);
    let exchange = async {
        let mut stream = UnixStream::connect(&path).await?;
        send(&mut stream, &line(&question)).await?;
        Reader::new(stream, limits::TRANSACTION_BYTES).next::<Result<T, Refusal>>().await
    };
    let answer = exchange.await.map_err(|error| Error::NoAgent { path, source: io::Error::other(error) });
    Ok(answer?.0?)
}

pub async fn status(run_dir: &Path) -> Result<Report, Error> {
    ask(run_dir, Question::Status).await
}
