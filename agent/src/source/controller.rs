//! A goal from a controller: dialling, and dialling again with back-off.

use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use southd_channel::TlsDir;
use southd_protocol::ResourceRef;
use southd_protocol::status::{Finding, StateCode, now};
use tokio::sync::watch;

use super::Event;
use super::inbox::Inbox;
use super::session::{self, Published};
use crate::agent::Agent;
use crate::role::Activity;

const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// The last packet may have been under way while the counters were read.
const RECOUNT: Duration = Duration::from_secs(60);

pub struct Controller {
    inbox: Arc<Inbox>,
    /// Only the latest is kept, so a slow controller cannot make a queue grow.
    published: watch::Sender<Published>,
    /// That of the counters in it, and when those were read.
    activity: Option<Activity>,
    counted_at: Instant,
}

impl Controller {
    pub fn open(node: &ResourceRef, addresses: &[String], tls_dir: &Path) -> Self {
        let inbox = Arc::<Inbox>::default();
        let (published, watched) = watch::channel(Published::default());
        tokio::spawn(dial(node.clone(), addresses.to_vec(), tls_dir.to_owned(), inbox.clone(), watched));
        Self { inbox, published, activity: None, counted_at: Instant::now() }
    }

    pub async fn next(&mut self) -> Vec<Event> {
        self.inbox.next().await
    }

    pub fn tell(&self, agent: &mut Agent) {
        self.published.send_modify(|published| {
            published.facts = agent.facts().for_controller();
            published.applied = agent.position().cloned();
            published.states = agent.brief_states().filter(|_| agent.is_current()).cloned();
            (published.tenants, published.routes) = (agent.tenant_states(), agent.route_news());
            published.verdicts = agent.verdicts().map(<[_]>::to_vec);
            published.meters = agent.meters().cloned();
            // They are of use only at once.
            let handovers = agent.take_handovers().into_iter().filter(|_| agent.is_current());
            published.handovers.get_mut().unwrap_or_else(PoisonError::into_inner).extend(handovers);
        });
    }

    pub fn tell_counters(&mut self, agent: &mut Agent) {
        if !agent.is_current() {
            return;
        }
        let before = std::mem::replace(&mut self.activity, agent.activity());
        let has_counted = before.is_none() || before != self.activity || self.counted_at.elapsed() > RECOUNT;
        self.published.send_if_modified(|published| {
            if has_counted {
                self.counted_at = Instant::now();
                published.counters = agent.counters();
                // There are none if they could not be read.
                self.activity.take_if(|_| published.counters.is_empty());
                published.meters = agent.meters().cloned();
            }
            std::mem::replace(&mut published.tenants, agent.tenant_states()) != published.tenants
                || has_counted
        });
    }
}

async fn dial(
    node: ResourceRef,
    mut addresses: Vec<String>,
    tls_dir: PathBuf,
    inbox: Arc<Inbox>,
    mut published: watch::Receiver<Published>,
) -> Option<()> {
    // The hello carries the facts, so it waits for the first.
    published.changed().await.ok()?;
    // Agents that share a list of controllers spread over them.
    fastrand::shuffle(&mut addresses);
    let (mut wait, mut since) = (FIRST_WAIT, now());
    let mut failures = vec![None; addresses.len()];
    for (index, address) in addresses.iter().enumerate().cycle() {
        let (started, mut had_goal) = (Instant::now(), false);
        let session = async {
            let stream = TlsDir::read(&tls_dir)?.connect(address).await?;
            session::run(stream, &node, &inbox, &mut published, &mut had_goal).await
        };
        let Err(failure) = session.await;
        if had_goal {
            since = now();
            failures.fill(None);
            // A controller that keeps dropping the channel is not dialled ever faster.
            if started.elapsed() > LONGEST_WAIT {
                wait = FIRST_WAIT;
            }
        }
        failures[index] =
            Some(Finding::warning(failure.code, format!("the controller {address:?}: {}", failure.message)));
        if had_goal || index + 1 == addresses.len() {
            let away = Finding::warning(
                StateCode::HostNotConnectedToController,
                format!("no controller since {since}"),
            );
            let findings = [away].into_iter().chain(failures.iter().flatten().cloned());
            inbox.push(Event::Trouble(findings.collect()));
            tokio::time::sleep(wait.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            wait = LONGEST_WAIT.min(wait * 2);
        }
    }
    None
}
