//! Runs the TCP, HTTP and HTTPS health checks of a host's load balancer back ends.
//!
//! They are sent from the service namespace. Tenants' addresses overlap, so each guest address has a unique alias
//! there.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use nix::libc::{EMFILE, ENFILE, ENOMEM};
use southd_kernel::ServiceNetns;
use southd_protocol::health::Check;
use southd_protocol::resources::Probe;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::probe_attempt::attempt;

/// A silent back end is marked down this long after its interval times its count. The other half of a second is left
/// for reporting that.
const LEEWAY: Duration = Duration::from_millis(500);
/// The timeout of the first check, which a new back end waits for. It allows for one lost SYN.
const FIRST_TIMEOUT: Duration = Duration::from_millis(1500);

/// A health check's settings, and the alias address to send it to.
#[derive(Clone, PartialEq)]
pub struct Target {
    pub probe: Probe,
    pub alias: IpAddr,
}

/// The result of a health check: why the back end is down, or `None` if it is healthy.
pub type Failure = Option<String>;

struct Running {
    target: Target,
    /// The latest result. It is `None` until the first attempt ends.
    result: watch::Receiver<Option<Failure>>,
    task: JoinHandle<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The health checks that are running, one task each.
#[derive(Default)]
pub struct Prober {
    netns: Option<Arc<ServiceNetns>>,
    running: BTreeMap<Check, Running>,
    changed: Arc<Notify>,
}

impl Prober {
    /// Runs exactly these health checks. A check whose settings change keeps its result until it has a new one.
    ///
    /// A back end that `was_passing` before a restart stays healthy until it has failed its full count.
    pub fn apply(
        &mut self,
        netns: Option<&Arc<ServiceNetns>>,
        targets: BTreeMap<Check, Target>,
        was_passing: impl Fn(&Check) -> bool,
    ) {
        let is_same_netns = netns.map(Arc::as_ptr) == self.netns.as_ref().map(Arc::as_ptr);
        self.netns = netns.cloned();
        self.running.retain(|check, _| netns.is_some() && targets.contains_key(check));
        let Some(netns) = netns else { return };
        for (check, target) in targets {
            let before = self.running.get(&check);
            if !is_same_netns || before.is_none_or(|before| before.target != target) {
                let (sender, result) = watch::channel(before.map_or_else(
                    || was_passing(&check).then_some(None),
                    |before| before.result.borrow().clone(),
                ));
                let (netns, address, own) = (netns.clone(), check.address, target.clone());
                let attempt = move || attempt(netns.clone(), address, own.alias, own.probe.clone());
                let task = tokio::spawn(run(target.probe.clone(), attempt, sender, self.changed.clone()));
                self.running.insert(check, Running { target, result, task });
            }
        }
    }

    /// A check's latest result, or `None` if it has none yet.
    pub fn result(&self, check: &Check) -> Option<Failure> {
        self.running.get(check)?.result.borrow().clone()
    }

    /// Waits until some result changes. It is cancel safe.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }
}

/// Makes an `attempt` in each interval, keeps `result` up to date, and notifies `changed` when it changes.
async fn run<F: Future<Output = io::Result<()>>>(
    probe: Probe,
    attempt: impl Fn() -> F,
    result: watch::Sender<Option<Failure>>,
    changed: Arc<Notify>,
) {
    let (mut passed_at, mut failures) = (Instant::now(), 0);
    loop {
        let (started, before) = (Instant::now(), result.borrow().clone());
        let deadline = match &before {
            None => started + FIRST_TIMEOUT,
            // The attempt that decides is cut short, but always has its chance, even if this agent was held up.
            Some(None) if failures + 1 >= probe.count => {
                (passed_at + probe.interval * probe.count).max(started) + LEEWAY
            }
            _ => started + probe.interval,
        };
        let outcome = timeout_at(deadline, attempt()).await;
        let after = match outcome.unwrap_or_else(|_| Err(io::Error::other("no answer in time"))) {
            Ok(()) => {
                (passed_at, failures) = (Instant::now(), 0);
                None
            }
            // This host ran out of sockets or memory, which says nothing about the back end.
            Err(error)
                if before.is_some() && matches!(error.raw_os_error(), Some(EMFILE | ENFILE | ENOMEM)) =>
            {
                before.flatten()
            }
            Err(error) => {
                failures = failures.saturating_add(1);
                let protocol =
                    probe.path.as_ref().map_or("TCP", |_| if probe.http.uses_tls { "HTTPS" } else { "HTTP" });
                let failure = format!(
                    "the probe {:?} ({protocol}, port {}) fails: {error}",
                    probe.id.as_str(),
                    probe.port
                );
                (before != Some(None) || failures >= probe.count).then_some(failure)
            }
        };
        if result.send_replace(Some(after.clone())) != Some(after) {
            changed.notify_one();
        }
        sleep_until(started + probe.interval).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(5);

    /// When a back end is given up that answers after `delay` until `fault`, and is then silent or refuses.
    async fn given_up_at(count: u32, delay: Duration, fault: Duration, is_silent: bool) -> Duration {
        let (start, (sender, mut result)) = (Instant::now(), watch::channel(None));
        let attempt = move || async move {
            tokio::time::sleep(delay).await;
            match start.elapsed() < fault {
                true => Ok(()),
                false if is_silent => std::future::pending().await,
                false => Err(io::ErrorKind::ConnectionRefused.into()),
            }
        };
        let probe = Probe {
            id: "p".parse().unwrap(),
            port: 1,
            path: None,
            interval: INTERVAL,
            count,
            http: Default::default(),
        };
        let task = tokio::spawn(run(probe, attempt, sender, Arc::default()));
        result.wait_for(|result| matches!(result, Some(Some(_)))).await.unwrap();
        task.abort();
        start.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_back_end_is_given_up_after_its_count_and_within_its_time() {
        for (count, delay, is_silent) in
            [1, 2, 3].into_iter().flat_map(|count| [(count, 0, true), (count, 0, false), (count, 1200, true)])
        {
            for fault in (10_001..15_000).step_by(499).map(Duration::from_millis) {
                let took = given_up_at(count, Duration::from_millis(delay), fault, is_silent).await - fault;
                let allowed = INTERVAL * (count - 1)..=INTERVAL * count + LEEWAY;
                assert!(allowed.contains(&took), "{count} {delay} {is_silent} {fault:?}: {took:?}");
            }
        }
    }
}
