//! The agent's half of the fuzz target `channel`.

use tokio::sync::watch;

use super::event::Event;
use super::inbox::Inbox;
use super::session;

/// Runs a session in which the controller sends `input`. Returns whether the agent was handed anything.
pub fn channel(input: &[u8]) -> bool {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().expect("a runtime");
    let (inbox, (_agent, mut published)) =
        (Inbox::default(), watch::channel(session::report::Published::default()));
    let (stream, node) = (tokio::io::join(input, tokio::io::sink()), "/servers/h1".parse().expect("a name"));
    let Err(failure) = runtime.block_on(session::run(stream, &node, &inbox, &mut published, &mut false));
    assert!(
        !failure.message.is_empty() && !failure.message.contains(char::is_control),
        "{:?}",
        failure.message
    );

    let events = [inbox.take(), inbox.take()];
    // Nothing was taken in between, so all changes must have been merged into a snapshot.
    assert!(!events.iter().flatten().any(|event| matches!(event, Event::Delta { .. })));
    !events[0].is_empty()
}
