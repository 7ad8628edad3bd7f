//! The controller as the goal's source. A task connects to each address in turn, and reconnects with back-off.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_channel::TlsDir;
use southd_protocol::ResourceRef;
use southd_protocol::status::{Finding, StateCode, now};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::event::Event;
use super::inbox::Inbox;
use super::session;
use super::session::report::Published;

const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct Controller {
    inbox: Arc<Inbox>,
    /// What to report to the controller. Only the latest value is kept, so a slow controller cannot make a queue grow.
    pub published: watch::Sender<Published>,
    dialler: JoinHandle<Option<()>>,
    node: ResourceRef,
    addresses: Vec<String>,
    tls_dir: PathBuf,
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.dialler.abort();
    }
}

impl Controller {
    pub fn open(node: &ResourceRef, addresses: &[String], tls_dir: &Path) -> Self {
        let inbox = Arc::<Inbox>::default();
        let (published, watched) = watch::channel(Published::default());
        let dialler =
            tokio::spawn(dial(node.clone(), addresses.to_vec(), tls_dir.to_owned(), inbox.clone(), watched));
        Self {
            inbox,
            published,
            dialler,
            node: node.clone(),
            addresses: addresses.into(),
            tls_dir: tls_dir.into(),
        }
    }

    /// Ends the session, and dials again once the next report is published. What is still queued is dropped.
    pub fn reconnect(&mut self) {
        self.dialler.abort();
        self.inbox = Arc::default();
        let (inbox, watched) = (self.inbox.clone(), self.published.subscribe());
        self.dialler = tokio::spawn(dial(
            self.node.clone(),
            self.addresses.clone(),
            self.tls_dir.clone(),
            inbox,
            watched,
        ));
    }

    pub async fn next(&mut self) -> Vec<Event> {
        self.inbox.next().await
    }
}

/// Keeps a session with one of the controllers open, for as long as the agent runs.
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
