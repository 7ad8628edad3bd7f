//! One connection to a controller.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use southd_channel::{Reader, send};
use southd_protocol::channel::{Down, Facts, Handover, KEEP_ALIVE, Position, Up, VERSION, line};
use southd_protocol::counters::Counts;
use southd_protocol::diagnosis::Answer;
use southd_protocol::egress::Meters;
use southd_protocol::health::Verdict;
use southd_protocol::read;
use southd_protocol::status::{ConfigurationState, StateCode};
use southd_protocol::tenant_state::{LearnedRoutes, TenantState};
use southd_protocol::text::quoted;
use southd_protocol::{ResourceRef, limits, size};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::Event;
use super::inbox::{Inbox, Transaction};
use crate::control::{Question, Request};
use crate::counters::Counters;
use crate::status::BriefStates;

/// Every controller reads the counters of every node, so a busy node sends them less often.
const PAUSE_PER_RESOURCE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Inquiries that may wait for their answers. One more gets none.
const INQUIRIES: usize = 64;

/// What the controller should know.
#[derive(Default)]
pub struct Published {
    pub facts: Facts,
    pub applied: Option<Position>,
    /// Absent until this connection's goal is in force.
    pub states: Option<BriefStates>,
    pub counters: Counters,
    pub verdicts: Option<Vec<Verdict>>,
    pub meters: Option<Meters>,
    pub tenants: BTreeMap<ResourceRef, TenantState>,
    /// Only those that the goal does not have yet.
    pub routes: BTreeMap<ResourceRef, Arc<LearnedRoutes>>,
    /// Each is taken out when it is sent.
    pub handovers: Mutex<Vec<Handover>>,
}

pub struct Failure {
    pub code: StateCode,
    pub message: String,
}

impl From<southd_channel::Error> for Failure {
    fn from(error: southd_channel::Error) -> Self {
        Self { code: error.code(), message: error.to_string() }
    }
}

fn broken(message: impl Into<String>) -> Failure {
    Failure { code: StateCode::PolicyConfigurationFailure, message: message.into() }
}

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
    let speak = async {
        // If the controller hung up, what it said before that is the better explanation.
        let failed = speak(writer, node, published, answered).await;
        tokio::time::sleep(KEEP_ALIVE).await;
        failed
    };
    tokio::select! {
        failed = listen(Reader::of_channel(reader), applied, inbox, &answers, had_goal) => failed,
        failed = speak => failed,
    }
}

async fn listen(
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
            Down::Health { servers } => inbox.hear(servers),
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
            Down::Put { resource } => match read::named(resource, None) {
                Ok(entry) => transaction.changes.extend([(entry.reference().clone(), Some(entry))]),
                Err(problem) if problem.is_error() => {
                    return Err(broken(format!("it sent a resource whose {problem}")));
                }
                Err(_) => {}
            },
            // A name that cannot be read is of nothing that could have been put.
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

/// A line past the limits would end the connection.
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

async fn speak(
    mut writer: impl AsyncWrite + Unpin,
    node: &ResourceRef,
    published: &mut watch::Receiver<Published>,
    mut answered: mpsc::Receiver<Up>,
) -> Result<Infallible, Failure> {
    let mut sent = Published { facts: published.borrow().facts.clone(), ..Published::default() };
    let mut lines = line(&Up::Hello {
        node: node.clone(),
        versions: vec![VERSION],
        release: env!("CARGO_PKG_VERSION").into(),
        applied: published.borrow().applied.clone(),
        facts: sent.facts.clone(),
    });
    let (mut counters_due, mut is_owed) = (Instant::now(), false);
    loop {
        send(&mut writer, &lines).await?;
        let deadline = Instant::now() + KEEP_ALIVE;
        lines = loop {
            tokio::select! {
                () = sleep_until(deadline) => break line(&Up::KeepAlive),
                Some(answer) = answered.recv() => break line(&answer),
                () = sleep_until(counters_due), if is_owed => {}
                changed = published.changed() => changed.map_err(|_| broken("the agent is stopping"))?,
            }
            let latest = published.borrow_and_update();
            let mut news = sent.catch_up(&latest);
            let now = Instant::now();
            is_owed = now < counters_due;
            news.extend(sent.catch_up_on_counters(&latest, &mut counters_due, now));
            if !news.is_empty() {
                break news.iter().map(line).collect();
            }
        };
    }
}

impl Published {
    /// Becomes `latest`, and gives the messages that tell of the difference.
    fn catch_up(&mut self, latest: &Self) -> Vec<Up> {
        let mut news = Vec::new();
        if self.facts != latest.facts {
            self.facts = latest.facts.clone();
            news.push(Up::Facts(latest.facts.clone()));
        }
        let (Some(applied), Some(latest_states)) = (&latest.applied, &latest.states) else { return news };
        news.extend(latest.handovers.lock().unwrap_or_else(PoisonError::into_inner).drain(..).map(Up::Flows));
        if let Some(all) = &latest.meters {
            let (is_whole, sent) = (self.meters.is_none(), self.meters.get_or_insert_default());
            let meters = adopt(sent, all);
            news.extend((is_whole || !meters.is_empty()).then_some(Up::Egress { meters, is_whole }));
        }
        if self.verdicts != latest.verdicts {
            self.verdicts = latest.verdicts.clone();
            news.extend(latest.verdicts.clone().map(|backends| Up::Health { backends }));
        }
        let virtual_gateways = adopt(&mut self.tenants, &latest.tenants);
        news.extend(
            size::batches(virtual_gateways)
                .into_iter()
                .map(|virtual_gateways| Up::Tenants { virtual_gateways }),
        );
        for (virtual_gateway, routes) in adopt(&mut self.routes, &latest.routes) {
            news.push(Up::Routes { virtual_gateway, routes: Arc::unwrap_or_clone(routes) });
        }
        let sent = self.states.replace(latest_states.clone()).unwrap_or_default();
        // A state that has changed is in both differences, and the later entry stands.
        let withdrawn = sent.difference(Some(latest_states)).map(|(reference, _)| (reference.clone(), None));
        let new = latest_states.difference(Some(&sent));
        let mut states: BTreeMap<_, _> = withdrawn.collect();
        states.extend(
            new.map(|(reference, state)| (reference.clone(), Some(ConfigurationState::clone(state)))),
        );
        if self.applied != latest.applied || !states.is_empty() {
            // The new revision is claimed only with the last of its states.
            let before = std::mem::replace(&mut self.applied, latest.applied.clone());
            let before = before.unwrap_or_else(|| Position { revision: 0, ..applied.clone() });
            let mut batches = size::batches(states);
            let last = Up::Status { applied: applied.clone(), states: batches.pop().unwrap_or_default() };
            news.extend(
                batches
                    .into_iter()
                    .map(|states| Up::Status { applied: before.clone(), states })
                    .chain([last]),
            );
        }
        news
    }

    fn catch_up_on_counters(&mut self, latest: &Self, due: &mut Instant, now: Instant) -> Vec<Up> {
        // The controller forgets those of a resource that has left, and it may be back before they are due.
        let outdated = self.counters.difference(Some(&latest.counters)).map(|(reference, _)| reference);
        let gone: Vec<_> =
            outdated.filter(|reference| latest.counters.get(*reference).is_none()).cloned().collect();
        gone.iter().for_each(|reference| _ = self.counters.remove(reference));
        if now < *due {
            return Vec::new();
        }
        let sent = std::mem::replace(&mut self.counters, latest.counters.clone());
        let new = latest.counters.difference(Some(&sent));
        let counters: BTreeMap<_, _> =
            new.map(|(reference, counts)| (reference.clone(), Counts::clone(counts))).collect();
        *due = now + LONGEST_PAUSE.min(PAUSE_PER_RESOURCE * counters.len() as u32);
        size::batches(counters).into_iter().map(|counters| Up::Counters { counters }).collect()
    }
}

/// Makes `sent` the same as `latest`, and returns the entries that it lacked.
fn adopt<K: Clone + Ord, T: Clone + PartialEq>(
    sent: &mut BTreeMap<K, T>,
    latest: &BTreeMap<K, T>,
) -> BTreeMap<K, T> {
    sent.retain(|name, _| latest.contains_key(name));
    let differing = latest.iter().filter(|(reference, value)| sent.get(reference) != Some(value));
    let differing: BTreeMap<_, _> =
        differing.map(|(reference, value)| (reference.clone(), value.clone())).collect();
    sent.extend(differing.clone());
    differing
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
            let Err(failure) =
                listen(Reader::of_channel(&input[..]), None, &inbox, &mpsc::channel(1).0, &mut false).await;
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

    #[test]
    fn a_report_that_is_larger_than_a_line_takes_several() {
        let names =
            || (0..300).map(|nic| format!("/networkInterfaces/{nic}").parse::<ResourceRef>().unwrap());
        let long = "x".repeat(1 << 16);
        let finding = southd_protocol::status::Finding::note(&long);
        let state = ConfigurationState::new(southd_protocol::Kind::Servers, None, vec![finding]);
        let latest = Published {
            applied: Some(Position { store: "s".into(), revision: 7 }),
            states: Some(names().map(|name| (name, Arc::new(state.clone()))).collect()),
            counters: names().map(|name| (name, Arc::new(Counts::from([(long.clone(), 1)])))).collect(),
            ..Published::default()
        };
        let (mut sent, now) = (Published::default(), Instant::now());
        let news = [sent.catch_up(&latest), sent.catch_up_on_counters(&latest, &mut { now }, now)].concat();
        let (mut revisions, mut entries) = (Vec::new(), 0);
        for message in news {
            assert!(size::bytes(&message) < limits::MESSAGE_BYTES);
            match message {
                Up::Status { applied, states } => {
                    (revisions, entries) =
                        ([revisions, vec![applied.revision]].concat(), entries + states.len())
                }
                Up::Counters { counters } => entries += counters.len(),
                other => panic!("{other:?}"),
            }
        }
        assert_eq!((revisions, entries), (vec![0, 0, 0, 0, 7], 600));
    }

    #[test]
    fn the_more_counters_change_the_less_often_they_are_sent() {
        for (nics, period) in [(3, 1), (50, 5), (1000, 10)] {
            let (mut sent, start) = (Published::default(), Instant::now());
            let mut due = start;
            let times = (0..20).filter(|second| {
                let counts = Counts::from([("TotalPacketsIn".into(), *second)]);
                let name = |nic| format!("/networkInterfaces/{nic}").parse().unwrap();
                let counters = (0..nics).map(|nic| (name(nic), Arc::new(counts.clone()))).collect();
                let latest = Published { counters, ..Published::default() };
                !sent.catch_up_on_counters(&latest, &mut due, start + Duration::from_secs(*second)).is_empty()
            });
            assert_eq!(Vec::from_iter(times), Vec::from_iter((0..20).step_by(period)));
        }
    }
}
