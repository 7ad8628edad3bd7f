//! The task that keeps charon's configuration equal to the desired one, and reports the tunnels' states.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};

use crate::connection::is_ours;
use crate::failure_reason::{self, SaFailure};
use crate::keys::Keys;
use crate::loader::{self, Loader};
use crate::progress::{ENDING, Progress};
use crate::vici::{Client, Event};
use crate::{Auth, Desired, Error, Reason, State, Summary, sa};

const EVENTS: [&str; 5] = ["log", "ike-updown", "child-updown", sa::EVENT, loader::EVENT];
const RECONNECT: Duration = Duration::from_millis(250);
/// The interval between resyncs. They are needed because no event reports a new certificate, or everything
/// that `swanctl --load-all` unloads.
const RESYNC: Duration = Duration::from_secs(5);
/// The interval while some tunnel cannot be loaded.
const RESYNC_WHILE_FAILING: Duration = Duration::from_secs(1);
/// The least time between two listings of the SAs.
const PAUSE: Duration = Duration::from_millis(25);

/// A summary, and the desired state that it is about.
#[derive(Default, PartialEq)]
pub struct Report {
    pub about: Arc<Desired>,
    pub summary: Summary,
}

struct Driver {
    socket: PathBuf,
    desired_updates: watch::Receiver<Arc<Desired>>,
    reports: watch::Sender<Report>,
    keys: Keys,
}

/// The state that lasts for one VICI connection.
#[derive(Default)]
struct Session {
    loader: Loader,
    /// For each of the caller's names, charon's name for the connection, or why it could not be loaded.
    names: BTreeMap<String, Result<String, Reason>>,
    /// The loaded tunnels, by charon's name.
    tunnels: BTreeMap<String, Watched>,
    /// The SAs that are being terminated. They are ignored, though charon may still list them.
    ending: BTreeSet<u32>,
}

#[derive(Default)]
struct Watched {
    uses_key: bool,
    progress: Progress,
}

pub async fn sweep(socket: &Path, keys: &mut Keys) -> Result<(), Error> {
    loader::sweep(&mut Client::connect(socket, &[sa::EVENT]).await?, keys).await
}

/// The task's main loop, which runs until it is aborted.
pub async fn run(
    socket: PathBuf,
    memory: Option<PathBuf>,
    mut desired_updates: watch::Receiver<Arc<Desired>>,
    reports: watch::Sender<Report>,
) {
    if desired_updates.changed().await.is_err() {
        return;
    }
    let mut driver = Driver { socket, desired_updates, reports, keys: Keys::load_from(memory) };
    loop {
        let desired = driver.desired_updates.borrow_and_update().clone();
        if desired.tunnels.is_empty() {
            driver.publish(&desired, |_| None);
            let is_done =
                matches!(sweep(&driver.socket, &mut driver.keys).await, Ok(()) | Err(Error::Connect(_)));
            tokio::select! {
                Ok(()) = driver.desired_updates.changed() => {}
                () = sleep(RESYNC), if !is_done => {}
                else => return,
            }
        } else if let Err(error) = driver.serve().await {
            let reason = Reason::NoDaemon(format!("{} ({error})", driver.socket.display()));
            let desired = driver.desired_updates.borrow().clone();
            driver.publish(&desired, |_| Some(State::Down(reason.clone())));
            sleep(RECONNECT).await;
        }
    }
}

impl Driver {
    /// Drives charon over one VICI connection, until no tunnel is desired.
    async fn serve(&mut self) -> Result<(), Error> {
        let mut client = Client::connect(&self.socket, &EVENTS).await?;
        let (mut session, mut desired, mut resync_at) = (Session::default(), Arc::default(), Instant::now());
        loop {
            let latest = self.desired_updates.borrow_and_update().clone();
            if latest.tunnels.is_empty() {
                return Ok(());
            }
            if !Arc::ptr_eq(&latest, &desired) || resync_at <= Instant::now() {
                desired = latest;
                session.load(&mut client, &desired, &mut self.keys).await?;
                resync_at = Instant::now()
                    + if session.names.values().all(Result::is_ok) { RESYNC } else { RESYNC_WHILE_FAILING };
            }
            let began = Instant::now();
            let due = session.advance(&mut client).await?;
            self.publish(&desired, |label| session.state(label));

            // Wait longer after a slow listing, so that with many tunnels charon still has time for its other
            // work.
            let earliest = Instant::now() + (2 * began.elapsed()).clamp(PAUSE, RECONNECT);
            let mut due = due.map_or(resync_at, |due| due.min(resync_at)).max(earliest);
            loop {
                tokio::select! {
                    biased;
                    Ok(()) = self.desired_updates.changed() => break,
                    () = sleep_until(due.into()) => break,
                    event = client.event() => if session.handle_event(&event?) { due = earliest },
                }
            }
        }
    }

    fn publish(&self, about: &Arc<Desired>, state: impl Fn(&str) -> Option<State>) {
        let tunnels = about.tunnels.keys().filter_map(|label| Some((label.clone(), state(label)?))).collect();
        let new = Report { about: about.clone(), summary: Summary { tunnels } };
        self.reports.send_if_modified(|report| {
            let differs = *report != new;
            *report = new;
            differs
        });
    }
}

impl Session {
    async fn load(&mut self, client: &mut Client, desired: &Desired, keys: &mut Keys) -> Result<(), Error> {
        let loaded = self.loader.load(client, desired, keys).await?;
        let mut before = std::mem::take(&mut self.tunnels);
        for (name, tunnel) in loaded.names.values().zip(desired.tunnels.values()) {
            let Ok(name) = name else { continue };
            let kept = before.remove(name).filter(|_| !loaded.renewed.contains_key(name));
            let uses_key = matches!(tunnel.auth, Auth::Key(_));
            self.tunnels.insert(name.clone(), Watched { uses_key, ..kept.unwrap_or_default() });
        }
        self.ending.extend(loaded.renewed.into_values().flatten());
        self.names = loaded.names;
        Ok(())
    }

    /// Handles an event, and returns whether the SAs should be listed again.
    fn handle_event(&mut self, Event { name, message }: &Event) -> bool {
        if name != "log" {
            return message.sections().any(|(name, _)| is_ours(name));
        }
        let Some(tunnel) = message.text("ikesa-name").and_then(|name| self.tunnels.get_mut(name)) else {
            return false;
        };
        let id = message.number("ikesa-uniqueid");
        match message.text("msg").and_then(|line| failure_reason::read(line, tunnel.uses_key)) {
            Some(SaFailure::Dead) => {
                self.ending.extend(id);
                tunnel.progress.record_failure(Reason::Silent);
            }
            Some(SaFailure::Down(reason)) => tunnel.progress.record_failure(reason),
            None => return false,
        }
        true
    }

    /// Lists the SAs, and takes each tunnel's next step. Returns when the step after that is due.
    async fn advance(&mut self, client: &mut Client) -> Result<Option<Instant>, Error> {
        while let Some(event) = client.waiting_event() {
            self.handle_event(&event);
        }
        let mut listed = sa::list(client).await?;
        let (now, clock) = (Instant::now(), SystemTime::now());
        let mut ending = BTreeSet::new();
        for (name, sas) in &mut listed {
            let is_wanted = self.tunnels.contains_key(name);
            ending
                .extend(sas.extract_if(.., |sa| !is_wanted || self.ending.contains(&sa.id)).map(|sa| sa.id));
        }
        let (mut due, mut initiating) = ((!ending.is_empty()).then_some(now + ENDING), Vec::new());
        for (name, tunnel) in &mut self.tunnels {
            let step = tunnel.progress.step(listed.get(name).map_or(&[], Vec::as_slice), now, clock);
            ending.extend(step.terminate);
            initiating.extend(step.initiate.then_some(name));
            due = due.into_iter().chain(step.due).min();
        }
        for id in &ending {
            sa::terminate(client, *id).await?;
        }
        self.ending = ending;
        for name in initiating {
            match sa::initiate(client, name).await {
                // A refusal means that something else unloaded the connection. The next resync loads it
                // again.
                Ok(()) | Err(Error::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(due)
    }

    fn state(&self, label: &str) -> Option<State> {
        match self.names.get(label)? {
            Ok(name) => self.tunnels.get(name)?.progress.state().cloned(),
            Err(reason) => Some(State::Down(reason.clone())),
        }
    }
}
