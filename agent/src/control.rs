//! The Unix socket over which commands ask the running agent. It is private to one release.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use southd_channel::{Reader, send};
use southd_protocol::channel::line;
use southd_protocol::limits;
use southd_protocol::status::Report;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};

use crate::Error;

const QUESTION_BYTES: usize = 4096;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
pub enum Question {
    Status,
    Bgp,
    Routes,
    Drain { undo: bool },
}

pub struct Request {
    pub question: Question,
    line: oneshot::Sender<String>,
}

impl Request {
    pub fn answer(self, answer: Result<impl Serialize, Error>) {
        // The asker may have gone.
        let _ = self.line.send(line(&answer.map_err(|error| error.to_string())));
    }
}

fn socket(run_dir: &Path) -> PathBuf {
    run_dir.join("southd.sock")
}

pub fn remove(run_dir: &Path) -> Result<(), Error> {
    crate::remove_if_there(&socket(run_dir))
}

/// The caller holds the directory's lock, so a socket that is there is a dead agent's.
pub fn listen(run_dir: &Path) -> Result<mpsc::Receiver<Request>, Error> {
    remove(run_dir)?;
    let path = socket(run_dir);
    let listener = UnixListener::bind(&path).map_err(Error::file("listen on", &path))?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).map_err(Error::file("protect", &path))?;
    let (requests, received) = mpsc::channel(16);
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(answer(stream, requests.clone()))),
                // Out of descriptors, most likely; some will be freed.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(received)
}

async fn answer(mut stream: UnixStream, requests: mpsc::Sender<Request>) -> Option<()> {
    let (question, _) = Reader::new(&mut stream, QUESTION_BYTES).next().await.ok()?;
    let (line, answer) = oneshot::channel();
    requests.send(Request { question, line }).await.ok()?;
    send(&mut stream, &answer.await.ok()?).await.ok()
}

pub async fn ask<T: DeserializeOwned>(run_dir: &Path, question: Question) -> Result<T, Error> {
    let path = socket(run_dir);
    let exchange = async {
        let mut stream = UnixStream::connect(&path).await?;
        send(&mut stream, &line(&question)).await?;
        Reader::new(stream, limits::TRANSACTION_BYTES).next::<Result<T, String>>().await
    };
    let answer = exchange.await.map_err(|error| Error::NoAgent { path, source: io::Error::other(error) });
    answer?.0.map_err(Error::Incomplete)
}

pub async fn status(run_dir: &Path) -> Result<Report, Error> {
    ask(run_dir, Question::Status).await
}
