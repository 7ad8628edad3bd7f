//! The server side of the control socket: it accepts commands' questions and queues them for the event loop.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use southd_channel::{Reader, send};
use southd_daemon::Page;
use southd_protocol::channel::KEEP_ALIVE;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::messages::{Awaited, Question, Request};
use super::socket::{remove, socket};
use crate::Error;

const QUESTION_BYTES: usize = 4096;

/// The sending end of the queue of requests to the event loop.
#[derive(Clone)]
pub struct RequestQueue(mpsc::Sender<Request>);

impl RequestQueue {
    async fn submit(&self, question: Question) -> Awaited {
        let (request, awaited) = Request::new(question);
        // If the event loop has ended, the request is dropped and `awaited` reports that.
        let _ = self.0.send(request).await;
        awaited
    }

    /// Answers an HTTP request for metrics, health or readiness.
    pub async fn page(self, page: Page) -> Result<String, String> {
        let question = match page {
            Page::Metrics => Question::Metrics,
            Page::Health => Question::Health,
            Page::Readiness => Question::Readiness,
        };
        self.submit(question).await.answer().await.map_err(|error| error.to_string())
    }
}

/// Opens the control socket. The caller holds the run directory's lock, so an existing socket is a dead agent's and is
/// replaced.
pub fn listen(run_dir: &Path) -> Result<(RequestQueue, mpsc::Receiver<Request>), Error> {
    remove(run_dir)?;
    let path = socket(run_dir);
    let listener = UnixListener::bind(&path).map_err(Error::file("listen on", &path))?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).map_err(Error::file("protect", &path))?;
    let (requests, received) = mpsc::channel(16);
    let queue = RequestQueue(requests.clone());
    tokio::spawn(async move {
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                () = requests.closed() => return,
            };
            match accepted {
                Ok((stream, _)) => drop(tokio::spawn(answer(stream, RequestQueue(requests.clone())))),
                // Out of descriptors, most likely; some will be freed.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok((queue, received))
}

async fn answer(mut stream: UnixStream, queue: RequestQueue) -> Option<()> {
    let (question, _) = Reader::new(&mut stream, QUESTION_BYTES).next().await.ok()?;
    let is_slow = matches!(question, Question::Trace(_));
    let Awaited(mut answer) = queue.submit(question).await;
    loop {
        match timeout(KEEP_ALIVE, &mut answer).await {
            Ok(answer) => return send(&mut stream, &answer.ok()?).await.ok(),
            Err(_) if is_slow => send(&mut stream, "\n").await.ok()?,
            Err(_) => {}
        }
    }
}
