//! The client side of the control socket: how a command asks the running agent.

use std::io;
use std::path::Path;

use serde::de::DeserializeOwned;
use southd_channel::{Reader, send};
use southd_protocol::channel::line;
use southd_protocol::limits;
use southd_protocol::status::Report;
use tokio::net::UnixStream;

use super::messages::{Question, Refusal};
use super::socket::socket;
use crate::Error;

/// Sends one question to the agent, and waits for its answer.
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
