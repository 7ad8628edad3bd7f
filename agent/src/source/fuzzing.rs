//! The agent's half of the fuzz target `channel`.

use southd_protocol::channel::Position;
use tokio::sync::{mpsc, watch};

use super::{Event, session};

/// Runs a session in which the controller sends `input`. Says whether the agent was handed anything.
pub fn channel(input: &[u8]) -> bool {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().expect("a runtime");
    let ((sender, mut events), (_agent, mut published)) =
        (mpsc::channel(input.len() + 1), watch::channel(session::Published::default()));
    let (stream, node) = (tokio::io::join(input, tokio::io::sink()), "/servers/h1".parse().expect("a name"));
    let Err(failure) = runtime.block_on(session::run(stream, &node, &sender, &mut published, &mut false));
    assert!(
        !failure.message.is_empty() && !failure.message.contains(char::is_control),
        "{:?}",
        failure.message
    );

    let (has_events, mut reached) = (!events.is_empty(), None::<Position>);
    while let Ok(event) = events.try_recv() {
        match event {
            Event::Whole { position, .. } => reached = position,
            Event::Delta { position, .. } => {
                let last = reached.expect("a snapshot comes before any change");
                assert!(last.store == position.store && last.revision <= position.revision);
                reached = Some(position);
            }
            _ => {}
        }
    }
    has_events
}
