//! The task that keeps one HAProxy running on its desired configuration, and reports on it.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use southd_tables::proxy::Proxy;
use tokio::process::Child;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use crate::config::{Config, KEEP_ALIVE_SECONDS, STATE_FILE, pool_name, server_name};
use crate::directory::{Directory, NAMESPACE};
use crate::launcher::{Settings, user};
use crate::master::{Master, Processes};
use crate::report::{Worker, WorkerTotals};
use crate::{Error, Report, access_log};

const READINGS: Duration = Duration::from_secs(1);
/// The least time between two reloads, each of which leaves a process behind for a while.
const RELOAD_GAP: Duration = Duration::from_millis(500);
/// How long HAProxy may take to load a configuration.
const LOAD_TIME: Duration = Duration::from_secs(30);
/// When a failure is tried again: while HAProxy serves an earlier configuration, and while it does not run. The first doubles
/// with each failure, as failed reloads count towards those after which the serving worker is ended.
const RETRY_WHILE_RUNNING: Duration = Duration::from_secs(30);
const RETRY_WHILE_DOWN: Duration = Duration::from_secs(3);
const MAX_ERRORS_BYTES: u64 = 1 << 20;
const MAX_SERVERS: usize = 4096;

pub(crate) struct Instance {
    name: String,
    settings: Arc<Settings>,
    directory: Directory,
    master: Master,
    /// The current worker, and the version that it has loaded.
    loaded: Option<(u32, String)>,
    /// The version that could not be loaded, when that was, and why.
    failure: Option<(String, Instant, String)>,
    /// The failures since the last success.
    failures: u32,
    /// The version that the directory is known to keep as the last good one.
    kept: Option<String>,
    reloaded_at: Instant,
    totals: WorkerTotals,
}

impl Instance {
    pub fn new(name: &str, settings: &Arc<Settings>) -> Self {
        Self {
            name: name.into(),
            settings: settings.clone(),
            directory: settings.directory(name),
            master: settings.master(name),
            loaded: None,
            failure: None,
            failures: 0,
            kept: None,
            reloaded_at: Instant::now(),
            totals: WorkerTotals::default(),
        }
    }

    pub async fn run(
        mut self,
        mut desired: watch::Receiver<Arc<Proxy>>,
        reports: watch::Sender<Report>,
        changed: Arc<Notify>,
    ) {
        loop {
            let proxy = desired.borrow_and_update().clone();
            let config = Config::of(&proxy);
            loop {
                let report = self.step(&proxy, &config).await;
                if report.differs_from(&reports.send_replace(report.clone())) {
                    changed.notify_one();
                }
                match timeout(READINGS, desired.changed()).await {
                    Ok(Ok(())) => break,
                    Ok(Err(_)) => return,
                    Err(_) => {}
                }
            }
            tokio::time::sleep_until(self.reloaded_at + RELOAD_GAP).await;
        }
    }

    async fn step(&mut self, proxy: &Arc<Proxy>, config: &Config) -> Report {
        let mut processes = self.observe().await;
        let retry = if processes.is_some() {
            RETRY_WHILE_RUNNING * (1 << self.failures.min(16))
        } else {
            RETRY_WHILE_DOWN
        };
        self.failure.take_if(|(version, at, _)| *version != config.version || at.elapsed() > retry);
        if self.has_loaded(config) {
            (self.failure, self.failures) = (None, 0);
            self.keep(config).unwrap_or_else(|error| tracing::warn!("{error}"));
        } else if self.failure.is_none() {
            // What the worker has counted is read now, as it may end at once.
            self.read(proxy, processes.as_ref()).await;
            let outcome = self.load(proxy, config, processes.as_ref()).await;
            self.failures += u32::from(outcome.is_err() && processes.is_some());
            self.failure =
                outcome.err().map(|error| (config.version.clone(), Instant::now(), error.to_string()));
            processes = self.observe().await;
        }
        self.tidy().await;
        let failure = self.failure.as_ref().map(|(.., cause)| cause.clone());
        Report { tried: Some(proxy.clone()), failure, ..self.read(proxy, processes.as_ref()).await }
    }

    /// Makes the loaded configuration the last good one, once. An agent that was killed in a reload may not have.
    fn keep(&mut self, config: &Config) -> Result<(), Error> {
        if self.kept.replace(config.version.clone()).as_ref() != Some(&config.version) {
            self.directory.stage(config, user()?.gid.as_raw())?;
            self.directory.conclude(true)?;
        }
        Ok(())
    }

    fn has_loaded(&self, config: &Config) -> bool {
        self.loaded.as_ref().is_some_and(|(_, version)| *version == config.version)
    }

    fn namespace_id(&self) -> String {
        std::fs::metadata(self.settings.namespaces.join(&self.name)).map_or(0, |it| it.ino()).to_string()
    }

    /// HAProxy's processes, if it serves in the right namespace. It updates `loaded`.
    async fn observe(&mut self) -> Option<Processes> {
        let is_at_home = std::fs::read_to_string(self.directory.0.join(NAMESPACE))
            .is_ok_and(|id| id == self.namespace_id());
        let before = self.loaded.take();
        if !is_at_home {
            return None;
        }
        // A master is briefly deaf whenever it executes itself again, and a busy one must not be taken for dead.
        for _ in 0..20 {
            if let Ok(processes) = self.master.processes().await
                && let Some(worker) = processes.worker
            {
                let known = before.clone().filter(|(known, _)| *known == worker);
                self.loaded = match known {
                    Some(known) => Some(known),
                    None => self.master.version_of(worker).await.ok().map(|version| (worker, version)),
                };
                if self.loaded.is_some() {
                    return Some(processes);
                }
            }
            sleep(Duration::from_millis(50)).await;
        }
        None
    }

    /// Puts a configuration in force. After a failure, the last good one is.
    async fn load(
        &mut self,
        proxy: &Proxy,
        config: &Config,
        running: Option<&Processes>,
    ) -> Result<(), Error> {
        let (group, servers) =
            (user()?.gid.as_raw(), proxy.pools.values().map(|pool| pool.servers.len()).sum());
        let staged = match servers > MAX_SERVERS {
            true => Err(Error::TooManyServers(servers, MAX_SERVERS)),
            false => self.directory.stage(config, group),
        };
        let outcome = match (staged, running) {
            (Err(error), _) => Err(error),
            (Ok(()), Some(before)) => self.reload(proxy, config, before, group).await,
            (Ok(()), None) => self.start(group).await,
        };
        let has_good = self.directory.conclude(outcome.is_ok());
        if outcome.is_ok() && has_good.is_ok() {
            self.kept = Some(config.version.clone());
        }
        if outcome.is_err() && running.is_none() && matches!(has_good, Ok(true)) {
            self.start(group).await?;
        }
        outcome.and(has_good.map(drop))
    }

    async fn start(&mut self, group: u32) -> Result<(), Error> {
        self.settings.stop(&self.name).await?;
        self.directory.trim_errors(0)?;
        self.directory.write(STATE_FILE, group, "1\n")?;
        self.directory.write(NAMESPACE, group, &self.namespace_id())?;
        let mut child = self
            .settings
            .start(&self.name)
            .await
            .map_err(|error| self.directory.alert().map_or(error, Error::Refused))?;
        let deadline = Instant::now() + LOAD_TIME;
        while self.observe().await.is_none() {
            let ended = child.as_mut().map(Child::try_wait).and_then(|it| it.ok().flatten());
            if ended.is_some() || Instant::now() > deadline {
                let cause =
                    ended.map_or("it does not answer".into(), |status| format!("it ends with {status}"));
                return Err(self
                    .directory
                    .alert()
                    .map_or(Error::Process { action: "start", cause }, Error::Refused));
            }
        }
        Ok(())
    }

    /// Makes the master start a new worker, which gets the listening sockets and the servers' health from the old one.
    async fn reload(
        &mut self,
        proxy: &Proxy,
        config: &Config,
        before: &Processes,
        group: u32,
    ) -> Result<(), Error> {
        let state = self.master.ask("@1 show servers state").await.map_err(Error::Silent)?;
        self.directory.write(STATE_FILE, group, &state)?;
        self.directory.trim_errors(0)?;
        // An old worker takes no more commands, and would go on sending its clients' next requests to a draining server.
        self.set_draining_weights(proxy, "0").await;
        // The master closes the connection when it executes itself again, so the outcome is read afterwards.
        let _ = self.master.ask("reload").await;
        let deadline = Instant::now() + LOAD_TIME;
        loop {
            let now = self.observe().await;
            if self.has_loaded(config) {
                self.reloaded_at = Instant::now();
                return Ok(());
            }
            if now.is_some_and(|now| now.reloads > before.reloads && now.has_failed)
                || Instant::now() > deadline
            {
                self.set_draining_weights(proxy, "100%").await;
                return Err(Error::Refused(
                    self.directory.alert().unwrap_or_else(|| "it gives no reason".into()),
                ));
            }
            sleep(Duration::from_millis(20)).await;
        }
    }

    async fn set_draining_weights(&self, proxy: &Proxy, weight: &str) {
        for (key, pool) in &proxy.pools {
            for (address, _) in pool.servers.iter().filter(|(_, weight)| **weight == 0) {
                // The worker may not have that server. If it has and this fails, the server is not reported as drained.
                let _ = self
                    .master
                    .ask(&format!(
                        "@1 set weight {}/{} {weight}",
                        pool_name(*key),
                        server_name(pool, *address)
                    ))
                    .await;
            }
        }
    }

    async fn read(&mut self, proxy: &Proxy, processes: Option<&Processes>) -> Report {
        let mut report = Report { is_running: processes.is_some(), ..Report::default() };
        let is_recent = self.reloaded_at.elapsed() < Duration::from_secs(KEEP_ALIVE_SECONDS) + READINGS;
        let old = if is_recent { Worker::Leaving } else { Worker::Finishing };
        let workers = processes.into_iter().flat_map(|it| {
            it.worker
                .map(|pid| (pid, Worker::Current))
                .into_iter()
                .chain(it.old_workers.iter().map(|pid| (*pid, old)))
        });
        let workers = Vec::from_iter(workers);
        let servers = proxy.pools.values().flat_map(|pool| &pool.servers);
        report.drained =
            servers.filter(|(_, weight)| **weight == 0).map(|(address, _)| address.ip()).collect();
        for worker in &workers {
            match self.master.statistics(worker.0).await {
                Ok(statistics) => report.add(proxy, *worker, &statistics, &mut self.totals),
                Err(_) => report.drained.clear(),
            }
        }
        self.totals.keep_only(&Vec::from_iter(workers.iter().map(|(pid, _)| *pid)));
        Report { totals: self.totals.sum(), ..report }
    }

    /// Keeps HAProxy's output within its bounds.
    async fn tidy(&self) {
        let log = self.settings.access_log(&self.name);
        if let Err(error) = self.directory.trim_errors(MAX_ERRORS_BYTES) {
            tracing::warn!("{error}");
        }
        if access_log::is_full(&log)
            && let Ok(Err(error)) = tokio::task::spawn_blocking(move || access_log::rotate(&log)).await
        {
            tracing::warn!("cannot rotate the access log of {}: {error}", self.name);
        }
    }
}
