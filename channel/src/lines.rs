//! JSON Lines over a stream: one message on each line, with a size limit and an idle timeout.

use serde::de::DeserializeOwned;
use southd_protocol::channel::SILENCE;
use southd_protocol::{limits, size};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use crate::Error;

const BUFFER_BYTES: usize = 32 << 10;

/// Reads messages from a stream.
pub struct Reader<R> {
    stream: BufReader<R>,
    line: Vec<u8>,
    limit: usize,
    values: usize,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    /// `limit` is the longest line, in bytes.
    pub fn new(stream: R, limit: usize) -> Self {
        Self {
            stream: BufReader::with_capacity(BUFFER_BYTES, stream),
            line: Vec::new(),
            limit,
            values: usize::MAX,
        }
    }

    /// A reader with the limits of the channel between an agent and its controller.
    pub fn of_channel(stream: R) -> Self {
        Self { values: limits::MESSAGE_VALUES, ..Self::new(stream, limits::MESSAGE_BYTES) }
    }

    /// The next message, and the bytes that it took.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<(T, usize), Error> {
        loop {
            let available = timeout(SILENCE, self.stream.fill_buf()).await.map_err(|_| Error::Silent)??;
            if available.is_empty() {
                return Err(Error::Closed);
            }
            let end = available.iter().position(|byte| *byte == b'\n');
            let taken = end.map_or(available.len(), |end| end + 1);
            if self.line.len() + taken > self.limit {
                return Err(Error::TooLong(self.limit));
            }
            self.line.extend_from_slice(&available[..taken]);
            self.stream.consume(taken);
            if end.is_some() {
                let line = std::mem::take(&mut self.line);
                if size::has_more_values(&line, self.values, usize::MAX) {
                    return Err(Error::TooManyValues(self.values));
                }
                if !line.trim_ascii().is_empty() {
                    return serde_json::from_slice(&line)
                        .map(|message| (message, line.len()))
                        .map_err(malformed);
                }
            }
        }
    }
}

/// Parses a line that `Reader::next` returned as raw JSON.
pub fn parse<T: DeserializeOwned>(line: &serde_json::value::RawValue) -> Result<T, Error> {
    serde_json::from_str(line.get()).map_err(malformed)
}

/// The error for a line that does not parse. It is cut short, as the parser quotes the peer's text.
fn malformed(error: serde_json::Error) -> Error {
    Error::Malformed(southd_protocol::text::quoted(&error.to_string()))
}

/// Writes whole lines. It fails if the peer reads nothing for the idle timeout, `SILENCE`.
pub async fn send(stream: &mut (impl AsyncWrite + Unpin), lines: &str) -> Result<(), Error> {
    for part in lines.as_bytes().chunks(BUFFER_BYTES) {
        timeout(SILENCE, stream.write_all(part)).await.map_err(|_| Error::Silent)??;
    }
    Ok(timeout(SILENCE, stream.flush()).await.map_err(|_| Error::Silent)??)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn blank_lines_and_carriage_returns_are_skipped() {
        let mut reader = Reader::new(&b"\r\n1\r\n\n2\n3"[..], 10);
        assert_eq!(reader.next::<u8>().await.unwrap().0, 1);
        assert_eq!(reader.next::<u8>().await.unwrap().0, 2);
        assert!(matches!(reader.next::<u8>().await, Err(Error::Closed)));
    }

    #[tokio::test]
    async fn an_endless_line_is_refused_at_the_limit() {
        let mut reader = Reader::new(tokio::io::repeat(b' '), 100_000);
        assert!(matches!(reader.next::<u8>().await, Err(Error::TooLong(100_000))));
    }
}
