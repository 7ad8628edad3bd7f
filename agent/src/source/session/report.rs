//! The sending half of a connection to a controller: it reports what has changed in this node's facts, states and counters.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use southd_channel::send;
use southd_protocol::channel::{Facts, Handover, KEEP_ALIVE, Position, Up, VERSION, line};
use southd_protocol::counters::Counts;
use southd_protocol::health::Verdict;
use southd_protocol::metering::Meters;
use southd_protocol::status::ConfigurationState;
use southd_protocol::tenant_state::{LearnedRoutes, TenantState};
use southd_protocol::{ResourceRef, size};
use tokio::io::AsyncWrite;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::failure::{Failure, broken};
use crate::node::counters::Counters;
use crate::status::BriefStates;

/// The pause after sending counters, for each resource sent. Every controller reads every node's counters, so a busy
/// node sends them less often.
const PAUSE_PER_RESOURCE: Duration = Duration::from_millis(100);

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// All that the agent reports to a controller.
#[derive(Default)]
pub struct Published {
    pub facts: Facts,
    pub applied: Option<Position>,
    /// The resources' states. They are `None` until this connection's goal is in force.
    pub states: Option<BriefStates>,
    pub counters: Counters,
    pub verdicts: Option<Vec<Verdict>>,
    pub meters: Option<Meters>,
    pub tenants: BTreeMap<ResourceRef, TenantState>,
    /// The learned routes that the goal does not have yet, by virtual gateway.
    pub routes: BTreeMap<ResourceRef, Arc<LearnedRoutes>>,
    /// The flows of NICs that have migrated away. Each is removed when it is sent.
    pub handovers: Mutex<Vec<Handover>>,
}

pub(super) async fn send_reports(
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
    /// Updates this record of what was sent to `latest`, and returns the messages that carry the difference.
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
        // The controller forgets the counters of a resource that has left. Forget them here too, so that they are sent
        // again if it returns.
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
    use southd_protocol::limits;

    use super::*;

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
