//! The event loop of `southd run`. An event only marks things dirty, and `Agent::reconcile` then programs the kernel.

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use southd_daemon::{Monitor, Supervisor, start_log};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep_until};

use super::agent::Agent;
use super::publisher::Publisher;
use crate::config::Config;
use crate::source::Source;
use crate::source::event::Event;
use crate::store::lock::Lock;
use crate::{Error, control};

/// The time between two resyncs, which read the kernel back and repair what others have changed.
const RESYNC: Duration = Duration::from_secs(10);
const COUNTERS: Duration = Duration::from_secs(1);
/// How long the source has to give a goal before the saved one is used.
const SOURCE_WAIT: Duration = Duration::from_secs(2);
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
    let mut source = Source::open(&config)?;
    let mut publisher = source.reports().map(Publisher::new);
    let mut agent = Agent::start(&config).await?;
    let (queue, mut requests) = control::listen(&config.directories.run)?;
    Monitor::start(config.metrics, METRICS_PORT, move |page| queue.clone().page(page)).await?;
    let mut supervisor = Supervisor::find();
    tracing::info!("southd {} runs as {}", env!("CARGO_PKG_VERSION"), config.node);

    let (mut resync, mut counters) = (every(RESYNC), every(COUNTERS));
    let source_deadline = Instant::now() + SOURCE_WAIT;
    let (mut unanswered, mut backoff) = (Vec::new(), FIRST_RETRY);
    loop {
        let is_done = agent.reconcile(source.is_behind()).await;
        backoff = if is_done { FIRST_RETRY } else { RESYNC.min(backoff * 2) };
        let retry = Instant::now() + backoff;
        publisher.iter().for_each(|it| it.publish(&mut agent));
        supervisor.feed();
        if !agent.is_waiting() {
            supervisor.tell(agent.summary());
        }
        for request in std::mem::take(&mut unanswered) {
            agent.answer(request, &config).await;
        }
        loop {
            tokio::select! {
                events = source.next() => {
                    // Pending flow logs are written first, so that they get the rule names of the goal they were made
                    // under.
                    agent.tick();
                    for event in events {
                        match event {
                            Event::Asked(request) => unanswered.push(request),
                            event => agent.take(event),
                        }
                    }
                    source.share(agent.goal());
                }
                () = agent.changed() => {}
                Some(asked) = requests.recv() => {
                    if asked.question.is_routine() {
                        agent.answer(asked, &config).await;
                        continue;
                    }
                    unanswered.extend(agent.prepare_for(asked));
                    source.look();
                    agent.reread_links();
                }
                _ = resync.tick() => {
                    source.look();
                    agent.resync(false);
                }
                _ = hangup.recv() => {
                    supervisor.begin_reload();
                    source.look();
                    agent.resync(true);
                }
                () = sleep_until(source_deadline), if agent.is_waiting() => agent.stop_waiting(),
                () = sleep_until(retry), if !is_done => {}
                _ = counters.tick() => {
                    agent.tick();
                    supervisor.feed();
                    publisher.iter_mut().for_each(|it| it.publish_counters(&mut agent));
                    if !agent.check_for_drift() {
                        continue;
                    }
                }
                _ = terminate.recv() => return stop(&config, agent, supervisor),
                _ = interrupt.recv() => return stop(&config, agent, supervisor),
            }
            break;
        }
    }
}

fn stop(config: &Config, mut agent: Agent, supervisor: Supervisor) -> Result<(), Error> {
    supervisor.stop();
    agent.finish();
    tracing::info!("stopping; forwarding goes on until `southd cleanup`");
    control::remove(&config.directories.run)
}
