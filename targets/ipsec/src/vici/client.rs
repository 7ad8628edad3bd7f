//! The VICI client: one connection to charon, for both commands and events.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::Message;
use super::packet::{self, Event, Packet};
use crate::Error;

/// The timeout for each packet of an answer.
const TIMEOUT: Duration = Duration::from_secs(15);
/// The most events that are queued. Dropping the oldest is safe, as events only speed up or explain what a
/// listing shows.
const MAX_WAITING: usize = 8192;

/// A connection to charon. It is unusable after any error but `Refused`. Only `event` is cancel-safe.
pub struct Client {
    stream: UnixStream,
    received: Vec<u8>,
    /// The events that arrived during a command.
    waiting: VecDeque<Event>,
}

impl Client {
    /// Connects, and registers for `events`.
    pub async fn connect(socket: &Path, events: &[&'static str]) -> Result<Self, Error> {
        let mut client = Self::over(UnixStream::connect(socket).await.map_err(Error::Connect)?);
        for event in events {
            client.exchange(packet::REGISTER, event, &Message::default(), Some).await?;
        }
        Ok(client)
    }

    pub(super) fn over(stream: UnixStream) -> Self {
        Self { stream, received: Vec::new(), waiting: VecDeque::new() }
    }

    pub async fn call(&mut self, command: &'static str, request: &Message) -> Result<Message, Error> {
        let answer = self.exchange(packet::REQUEST, command, request, Some).await?;
        if answer.text("success") == Some("no") {
            return Err(Error::Refused(answer.text("errmsg").unwrap_or(command).into()));
        }
        Ok(answer)
    }

    /// Runs a command that answers with a series of `event`, and calls `each` for them. The event must have
    /// been registered.
    pub async fn list(
        &mut self,
        command: &'static str,
        event: &str,
        mut each: impl FnMut(&Message),
    ) -> Result<(), Error> {
        let filter = |it: Event| {
            if it.name != event {
                return Some(it);
            }
            each(&it.message);
            None
        };
        self.exchange(packet::REQUEST, command, &Message::default(), filter).await.map(drop)
    }

    pub fn waiting_event(&mut self) -> Option<Event> {
        self.waiting.pop_front()
    }

    pub async fn event(&mut self) -> Result<Event, Error> {
        if let Some(event) = self.waiting_event() {
            return Ok(event);
        }
        match self.packet().await? {
            Packet::Event(event) => Ok(event),
            _ => Err(Error::Malformed("an answer came to no question")),
        }
    }

    /// Sends a request and waits for its answer. Events that arrive meanwhile go to `filter`, which returns
    /// those to queue.
    async fn exchange(
        &mut self,
        kind: u8,
        name: &'static str,
        request: &Message,
        mut filter: impl FnMut(Event) -> Option<Event>,
    ) -> Result<Message, Error> {
        let frame = packet::frame(kind, name, request)?;
        timeout(TIMEOUT, self.stream.write_all(&frame)).await.map_err(|_| Error::Timeout)??;
        loop {
            match timeout(TIMEOUT, self.packet()).await.map_err(|_| Error::Timeout)?? {
                Packet::Answer(answer) => return Ok(answer),
                Packet::Unknown => return Err(Error::Unknown(name)),
                Packet::Event(event) => self.waiting.extend(filter(event)),
            }
            if self.waiting.len() > MAX_WAITING {
                self.waiting.pop_front();
            }
        }
    }

    async fn packet(&mut self) -> Result<Packet, Error> {
        loop {
            if let Some(packet) = packet::take(&mut self.received)? {
                return Ok(packet);
            }
            self.received.reserve(4096);
            if self.stream.read_buf(&mut self.received).await? == 0 {
                return Err(Error::Closed);
            }
        }
    }
}
