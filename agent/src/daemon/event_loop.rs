//! The event loop of `southd run`. An event only marks things dirty, and `Agent::reconcile` then programs the kernel.

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use southd_daemon::{Monitor, Supervisor, start_log};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep_until};

use super::process::Process;
use super::runner::Runner;
use crate::config::Config;
use crate::store::lock::Lock;
use crate::{Error, control};

/// The time between two resyncs, which read the kernel back and repair what others have changed.
const RESYNC: Duration = Duration::from_secs(10);
const COUNTERS: Duration = Duration::from_secs(1);
const METRICS_PORT: u16 = 7641;
const FIRST_RETRY: Duration = Duration::from_millis(100);

fn every(period: Duration) -> Interval {
    let mut interval = interval_at(Instant::now() + period, period);
    interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
    interval
}

pub async fn run(config: Config) -> Result<(), Error> {
    start_log(config.logs_json);
    // Each probe holds a socket, and all may be under way at once.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    let _lock = Lock::take(&config.directories).await?;
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let (main, queue) = Runner::start(config).await?;
    Monitor::start(main.config.metrics, METRICS_PORT, move |page| queue.clone().page(page)).await?;
    let mut supervisor = Supervisor::find();
    tracing::info!("southd {} runs as {}", env!("CARGO_PKG_VERSION"), main.config.node);

    let mut process = Process::new(main);
    let (mut resync, mut counters, mut backoff) = (every(RESYNC), every(COUNTERS), FIRST_RETRY);
    loop {
        let is_done = process.reconcile().await;
        backoff = if is_done { FIRST_RETRY } else { RESYNC.min(backoff * 2) };
        let retry = Instant::now() + backoff;
        supervisor.feed();
        if !process.main.agent.is_waiting() {
            supervisor.tell(process.main.agent.summary());
        }
        process.answer_waiting().await;
        loop {
            tokio::select! {
                asked = process.next() => {
                    if let Some((request, is_for_mux)) = asked && !process.accept(request, is_for_mux).await {
                        continue;
                    }
                }
                _ = resync.tick() => process.resync(false),
                _ = hangup.recv() => {
                    supervisor.begin_reload();
                    process.resync(true);
                }
                () = sleep_until(retry), if !is_done => {}
                _ = counters.tick() => {
                    supervisor.feed();
                    if !process.tick() {
                        continue;
                    }
                }
                _ = terminate.recv() => return stop(process, supervisor),
                _ = interrupt.recv() => return stop(process, supervisor),
            }
            break;
        }
    }
}

fn stop(mut process: Process, supervisor: Supervisor) -> Result<(), Error> {
    supervisor.stop();
    process.main.agent.finish();
    tracing::info!("stopping; forwarding goes on until `southd cleanup`");
    let directories = &process.main.config.directories;
    control::remove(&directories.of_hosted_mux().run).and(control::remove(&directories.run))
}
