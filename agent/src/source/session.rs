//! One connection to a controller. It receives the goal and sends reports at the same time, until either fails.

mod failure;
mod receive;
pub mod report;

use std::convert::Infallible;

use southd_channel::Reader;
use southd_protocol::ResourceRef;
use southd_protocol::channel::KEEP_ALIVE;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{mpsc, watch};

use self::failure::Failure;
use self::receive::receive_messages;
use self::report::{Published, send_reports};
use super::inbox::Inbox;

/// The most inquiries that may wait for their answers. Any more are ignored.
const INQUIRIES: usize = 64;

/// Runs until the connection fails. `had_goal` is set once a goal has come over it.
pub async fn run(
    stream: impl AsyncRead + AsyncWrite,
    node: &ResourceRef,
    inbox: &Inbox,
    published: &mut watch::Receiver<Published>,
    had_goal: &mut bool,
) -> Result<Infallible, Failure> {
    let (reader, writer) = tokio::io::split(stream);
    let applied = published.borrow().applied.clone();
    let (answers, answered) = mpsc::channel(INQUIRIES);
    let send_reports = async {
        // If the controller hung up, what it said before that is the better explanation.
        let failed = send_reports(writer, node, published, answered).await;
        tokio::time::sleep(KEEP_ALIVE).await;
        failed
    };
    tokio::select! {
        failed = receive_messages(Reader::of_channel(reader), applied, inbox, &answers, had_goal) => failed,
        failed = send_reports => failed,
    }
}
