//! The queue between the controller's session and the agent.
//!
//! The session never waits for the agent. Commits that are waiting are merged, so the agent applies them all in one
//! step, and a health report never waits behind a long queue.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use southd_protocol::ResourceRef;
use southd_protocol::channel::Position;
use southd_protocol::health::HostHealth;
use southd_protocol::read::Entry;
use tokio::sync::Notify;

use super::event::Event;

/// Health reports are handed over before a waiting change of more resources than this.
const BULK: usize = 256;

/// The changes since the last commit. Of two changes to one resource, the later wins.
#[derive(Default)]
pub struct Transaction {
    pub is_snapshot: bool,
    pub changes: BTreeMap<ResourceRef, Option<Entry>>,
    pub bytes: usize,
}

impl Transaction {
    fn into_event(self, position: Position) -> Event {
        let (mut entries, mut deleted) = (Vec::new(), Vec::new());
        for (reference, entry) in self.changes {
            match entry {
                Some(entry) => entries.push(entry),
                None => deleted.push(reference),
            }
        }
        match self.is_snapshot {
            true => Event::Whole { entries, position: Some(position), notes: Vec::new() },
            false => Event::Delta { entries, deleted, position },
        }
    }
}

#[derive(Default)]
struct Waiting {
    goal: Option<(Transaction, Position)>,
    health: BTreeMap<ResourceRef, HostHealth>,
    /// The other events, in the order that they came. They are handed over after the goal.
    others: Vec<Event>,
    /// Whether health reports have already been handed over ahead of this goal. That happens only once, so they cannot
    /// starve it.
    was_overtaken: bool,
}

#[derive(Default)]
pub struct Inbox {
    waiting: Mutex<Waiting>,
    has_news: Notify,
}

impl Inbox {
    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn commit(&self, mut transaction: Transaction, position: Position) {
        let mut waiting = self.lock();
        waiting.health.retain(|server, _| !matches!(transaction.changes.get(server), Some(None)));
        waiting.others.retain(|event| !matches!(event, Event::Trouble(_)));
        if let Some((mut earlier, _)) = waiting.goal.take().filter(|_| !transaction.is_snapshot) {
            earlier.changes.extend(transaction.changes);
            transaction = earlier;
        }
        waiting.goal = Some((transaction, position));
        self.has_news.notify_one();
    }

    pub fn push_health(&self, servers: BTreeMap<ResourceRef, HostHealth>) {
        let mut waiting = self.lock();
        for (server, mut health) in servers {
            // A report with no list of back ends keeps the list of the report before it.
            health.backends = health.backends.or(waiting.health.remove(&server).and_then(|it| it.backends));
            waiting.health.insert(server, health);
        }
        self.has_news.notify_one();
    }

    pub fn push(&self, event: Event) {
        self.lock().others.push(event);
        self.has_news.notify_one();
    }

    /// The events of the agent's next step, if there are any.
    pub fn take(&self) -> Vec<Event> {
        let mut waiting = self.lock();
        let health = Some(std::mem::take(&mut waiting.health)).filter(|it| !it.is_empty()).map(Event::Health);
        let is_bulk = waiting.goal.as_ref().is_some_and(|(transaction, _)| transaction.changes.len() > BULK);
        waiting.was_overtaken = is_bulk && health.is_some() && !waiting.was_overtaken;
        if waiting.was_overtaken {
            return health.into_iter().collect();
        }
        let goal = waiting.goal.take().map(|(transaction, position)| transaction.into_event(position));
        goal.into_iter().chain(health).chain(waiting.others.drain(..)).collect()
    }

    /// Waits until there are events. It is cancel safe.
    pub async fn next(&self) -> Vec<Event> {
        loop {
            match self.take() {
                events if events.is_empty() => self.has_news.notified().await,
                events => return events,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use southd_protocol::read;

    use super::*;

    /// Puts ACLs, and deletes those whose name has a minus before it.
    fn commit(inbox: &Inbox, revision: u64, is_snapshot: bool, ids: &[impl AsRef<str>]) {
        let change = |id: &str| {
            let path = format!("/accessControlLists/{}", id.trim_start_matches('-'));
            let entry = read::named(serde_json::json!({"resourceRef": path}), None).unwrap();
            (entry.reference().clone(), (!id.starts_with('-')).then_some(entry))
        };
        let changes = ids.iter().map(|id| change(id.as_ref())).collect();
        inbox
            .commit(Transaction { is_snapshot, changes, bytes: 0 }, Position { store: "s".into(), revision });
    }

    fn push_health(inbox: &Inbox, is_lost: bool, backends: Option<Vec<southd_protocol::health::Verdict>>) {
        inbox.push_health([("/servers/h1".parse().unwrap(), HostHealth { is_lost, backends })].into());
    }

    fn step(inbox: &Inbox) -> Vec<String> {
        let describe = |event| match event {
            Event::Whole { entries, position, .. } => {
                format!("all {} at {}", entries.len(), position.unwrap().revision)
            }
            Event::Delta { entries, deleted, position } => {
                format!("+{} -{} at {}", entries.len(), deleted.len(), position.revision)
            }
            Event::Health(servers) => {
                servers.values().map(|it| format!("{} {:?}", it.is_lost, it.backends)).collect()
            }
            Event::Trouble(_) => "trouble".into(),
            _ => unreachable!(),
        };
        inbox.take().into_iter().map(describe).collect()
    }

    #[test]
    fn all_commits_that_wait_are_one_step() {
        let inbox = Inbox::default();
        commit(&inbox, 1, true, &["a", "b"]);
        commit(&inbox, 2, false, &["-a", "c", "d"]);
        assert_eq!(step(&inbox), ["all 3 at 2"]);
        commit(&inbox, 3, false, &["-b", "e"]);
        push_health(&inbox, false, Some(Vec::new()));
        commit(&inbox, 4, false, &["b", "-c"]);
        push_health(&inbox, true, None);
        assert_eq!(step(&inbox), ["+2 -1 at 4", "true Some([])"]);
        assert_eq!(step(&inbox), [""; 0]);
    }

    #[test]
    fn a_snapshot_replaces_what_waits_from_a_lost_connection() {
        let inbox = Inbox::default();
        commit(&inbox, 1, false, &["a", "b"]);
        inbox.push(Event::Trouble(Vec::new()));
        commit(&inbox, 2, true, &["c"]);
        assert_eq!(step(&inbox), ["all 1 at 2"]);
        commit(&inbox, 3, false, &["d"]);
        inbox.push(Event::Trouble(Vec::new()));
        assert_eq!(step(&inbox), ["+1 -0 at 3", "trouble"]);
    }

    #[test]
    fn health_overtakes_a_bulk_change_but_cannot_starve_it() {
        let inbox = Inbox::default();
        commit(&inbox, 1, false, &Vec::from_iter((0..1000).map(|id| id.to_string())));
        push_health(&inbox, true, None);
        assert_eq!(step(&inbox), ["true None"]);
        push_health(&inbox, false, None);
        assert_eq!(step(&inbox), ["+1000 -0 at 1", "false None"]);
    }
}
