//! The event loop of `southd run`. An event only marks things dirty, and `Agent::reconcile` then programs the kernel.

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use southd_daemon::{Monitor, Supervisor, start_log};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep_until};

use super::node_task::NodeTask;
use super::nodes::Nodes;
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
    let (main, queue) = NodeTask::start(config).await?;
    Monitor::start(main.config.metrics, METRICS_PORT, move |page| queue.clone().page(page)).await?;
    let mut supervisor = Supervisor::find();
    tracing::info!("southd {} runs as {}", env!("CARGO_PKG_VERSION"), main.config.node);

    let mut nodes = Nodes::new(main);
    let (mut resync, mut counters, mut backoff) = (every(RESYNC), every(COUNTERS), FIRST_RETRY);
    loop {
        let is_done = nodes.reconcile().await;
        backoff = if is_done { FIRST_RETRY } else { RESYNC.min(backoff * 2) };
        let retry = Instant::now() + backoff;
        supervisor.feed();
        if !nodes.main.agent.is_waiting() {
            supervisor.tell(nodes.main.agent.summary());
        }
        nodes.answer_waiting().await;
        loop {
            tokio::select! {
                asked = nodes.next() => {
                    if let Some((request, is_for_mux)) = asked && !nodes.accept(request, is_for_mux).await {
                        continue;
                    }
                }
                _ = resync.tick() => nodes.resync(false),
                _ = hangup.recv() => {
                    supervisor.begin_reload();
                    nodes.resync(true);
                }
                () = sleep_until(retry), if !is_done => {}
                _ = counters.tick() => {
                    supervisor.feed();
                    if !nodes.tick() {
                        continue;
                    }
                }
                _ = terminate.recv() => return stop(nodes, supervisor),
                _ = interrupt.recv() => return stop(nodes, supervisor),
            }
            break;
        }
    }
}

fn stop(mut nodes: Nodes, supervisor: Supervisor) -> Result<(), Error> {
    supervisor.stop();
    nodes.main.agent.finish();
    tracing::info!("stopping; forwarding goes on until `southd cleanup`");
    let directories = &nodes.main.config.directories;
    control::remove(&directories.of_hosted_mux().run).and(control::remove(&directories.run))
}
