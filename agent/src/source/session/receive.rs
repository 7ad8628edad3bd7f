//! The receiving half of a connection to a controller: it checks each message, and puts whole transactions in the inbox.

use std::convert::Infallible;

use southd_channel::Reader;
use southd_protocol::channel::{Down, Position, Up, VERSION, line};
use southd_protocol::diagnosis::Answer;
use southd_protocol::text::quoted;
use southd_protocol::{limits, read, size};
use tokio::io::AsyncRead;
use tokio::sync::mpsc;

use super::failure::{Failure, broken};
use crate::control::messages::{Question, Request};
use crate::source::event::Event;
use crate::source::inbox::{Inbox, Transaction};

pub(super) async fn receive_messages(
    mut reader: Reader<impl AsyncRead + Unpin>,
    mut reached: Option<Position>,
    inbox: &Inbox,
    answers: &mpsc::Sender<Up>,
    had_goal: &mut bool,
) -> Result<Infallible, Failure> {
    let mut transaction = Transaction::default();
    loop {
        let (message, bytes) = reader.next().await?;
        if matches!(message, Down::Put { .. } | Down::Delete { .. }) {
            transaction.bytes += bytes;
        }
        if transaction.bytes > limits::TRANSACTION_BYTES || transaction.changes.len() > limits::RESOURCES {
            let (mebibytes, resources) = (limits::TRANSACTION_BYTES >> 20, limits::RESOURCES);
            return Err(broken(format!(
                "it sent more than {mebibytes} MiB or {resources} resources with no commit"
            )));
        }
        match message {
            Down::Welcome { version: VERSION } | Down::KeepAlive | Down::Unknown => {}
            Down::Welcome { version } => {
                return Err(broken(format!("it speaks version {version}, not {VERSION}")));
            }
            Down::Refusal { code, message } => {
                return Err(Failure { code, message: format!("it refuses: {}", quoted(&message)) });
            }
            Down::Health { servers } => inbox.push_health(servers),
            Down::Flows(handover) => inbox.push(Event::Flows(handover)),
            Down::Ask { id, inquiry } => {
                let Ok(place) = answers.clone().try_reserve_owned() else { continue };
                let (request, awaited) = Request::new(Question::Inquiry(inquiry));
                inbox.push(Event::Asked(request));
                tokio::spawn(
                    async move { place.send(Up::Answer { id, answer: fitted(awaited.answer().await) }) },
                );
            }
            Down::Snapshot => transaction = Transaction { is_snapshot: true, ..Transaction::default() },
            Down::Put { resource } => match read::stored(resource) {
                Ok(entry) => transaction.changes.extend([(entry.reference().clone(), Some(entry))]),
                Err(problem) if problem.is_error() => {
                    return Err(broken(format!("it sent a resource whose {problem}")));
                }
                Err(_) => {}
            },
            // A reference that cannot be parsed names nothing in the goal, so it is ignored.
            Down::Delete { resource_ref } => {
                transaction.changes.extend(resource_ref.parse().map(|name| (name, None)))
            }
            Down::Commit(position) => {
                let same_store = reached.as_ref().filter(|reached| reached.store == position.store);
                if let Some(Position { revision, .. }) =
                    same_store.filter(|reached| reached.revision > position.revision)
                {
                    return Err(broken(format!(
                        "its revision {} is older than {revision}, which is in force; a restored store needs a new identity",
                        position.revision
                    )));
                }
                if !transaction.is_snapshot && (!*had_goal || same_store.is_none()) {
                    return Err(broken("it sent changes before a snapshot of their store"));
                }
                (reached, *had_goal) = (Some(position.clone()), true);
                inbox.commit(std::mem::take(&mut transaction), position);
            }
        }
    }
}

/// Replaces an error, or an answer that is too large, with `Answer::Failed`. An oversized line would end the
/// connection.
fn fitted(answer: Result<Answer, crate::Error>) -> Answer {
    let is_too_large = |text: String| {
        text.len() > limits::RESOURCE_BYTES
            || size::has_more_values(text.as_bytes(), limits::VALUES, usize::MAX)
    };
    match answer {
        Ok(answer) if is_too_large(line(&answer)) => {
            Answer::Failed { message: "the answer is too large to send".into() }
        }
        answer => answer.unwrap_or_else(|error| Answer::Failed { message: error.to_string() }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn mutated_messages_change_the_goal_only_at_a_commit() {
        use serde_json::json;
        use southd_lab::fuzz;

        let backend = json!({"resourceRef": "/loadBalancers/web", "nic": "/networkInterfaces/a", "address": "10.1.1.4"});
        let samples = [
            json!({"type": "welcome", "version": 1}),
            json!({"type": "health", "servers": {"/servers/h2": {"isLost": true, "backends": [backend]}}}),
            json!({"type": "snapshot"}),
            json!({"type": "put", "resource": fuzz::goal().0["/servers/h1"]}),
            json!({"type": "commit", "store": "s", "revision": 7}),
            json!({"type": "delete", "resourceRef": "/servers/h2"}),
            json!({"type": "commit", "store": "s", "revision": 8}),
            json!({"type": "flows", "nic": "/networkInterfaces/a", "flows": "AAAA"}),
            json!({"type": "ask", "id": "1", "inquiry": {"kind": "send", "to": {"address": "10.1.1.4"}, "protocol": "Icmp"}}),
            json!({"type": "refusal", "code": "Unknown", "message": "no"}),
        ];
        let (mutator, mut random, mut outcomes) = (fuzz::Mutator::new(&samples), fuzz::random(), [0; 3]);
        for _ in 0..fuzz::rounds(3000) {
            let (mut lines, at) =
                (samples.each_ref().map(|it| it.to_string().into_bytes()), random.usize(..samples.len()));
            lines[at] = mutator.text(&samples[at], &mut random);
            let (input, inbox) = ([lines.join(&b'\n'), b"\n".into()].concat(), Inbox::default());
            let Err(failure) = receive_messages(
                Reader::of_channel(&input[..]),
                None,
                &inbox,
                &mpsc::channel(1).0,
                &mut false,
            )
            .await;
            assert!(
                !failure.message.is_empty() && !failure.message.contains(char::is_control),
                "{:?}",
                failure.message
            );
            let commits = lines.iter().filter_map(|line| match serde_json::from_slice(line) {
                Ok(Down::Commit(position)) => Some(position),
                _ => None,
            });
            let commits: Vec<_> = commits.collect();
            let reached = inbox.take().into_iter().find_map(|event| match event {
                Event::Whole { position, .. } => position,
                Event::Delta { .. } => panic!("a snapshot comes first"),
                _ => None,
            });
            let number =
                reached.map(|reached| commits.iter().position(|it| *it == reached).expect("a commit"));
            assert!(number.is_none_or(|number| commits[0].revision <= commits[number].revision));
            outcomes[number.map_or(0, |number| 1 + number.min(1))] += 1;
        }
        assert!(outcomes.iter().all(|count| *count > 100), "{outcomes:?}");
    }
}
