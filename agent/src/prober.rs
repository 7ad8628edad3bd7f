//! Health probes. They leave from the annex, where each guest's address has an alias of its own.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use southd_kernel::Annex;
use southd_protocol::health::Check;
use southd_protocol::resources::Probe;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpSocket;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout_at};

/// How long after its interval times its count a silent back end is given up. The rest of a second is for the news.
const LEEWAY: Duration = Duration::from_millis(500);
/// For the first attempt, which a new back end and a restarted agent wait for. It allows for one lost SYN.
const FIRST_PATIENCE: Duration = Duration::from_millis(1500);
const STATUS_LINE_BYTES: u64 = 1024;

#[derive(Clone, PartialEq)]
pub struct Target {
    pub probe: Probe,
    pub alias: IpAddr,
}

/// Why a back end is out, or nothing.
pub type Failure = Option<String>;

struct Running {
    target: Target,
    /// Absent until the first attempt ends.
    result: watch::Receiver<Option<Failure>>,
    task: JoinHandle<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[derive(Default)]
pub struct Prober {
    annex: Option<Arc<Annex>>,
    running: BTreeMap<Check, Running>,
    changed: Arc<Notify>,
}

impl Prober {
    /// Runs just these probes. One that only changes keeps its result until it has a new one.
    pub fn apply(&mut self, annex: Option<&Arc<Annex>>, targets: BTreeMap<Check, Target>) {
        let is_same_annex = annex.map(Arc::as_ptr) == self.annex.as_ref().map(Arc::as_ptr);
        self.annex = annex.cloned();
        self.running.retain(|check, _| annex.is_some() && targets.contains_key(check));
        let Some(annex) = annex else { return };
        for (check, target) in targets {
            let before = self.running.get(&check);
            if !is_same_annex || before.is_none_or(|before| before.target != target) {
                let (sender, result) =
                    watch::channel(before.and_then(|before| before.result.borrow().clone()));
                let task = tokio::spawn(run(
                    annex.clone(),
                    check.address,
                    target.clone(),
                    sender,
                    self.changed.clone(),
                ));
                self.running.insert(check, Running { target, result, task });
            }
        }
    }

    /// Absent until there is one.
    pub fn result(&self, check: &Check) -> Option<Failure> {
        self.running.get(check)?.result.borrow().clone()
    }

    /// Nothing is lost if the wait is given up.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }
}

async fn run(
    annex: Arc<Annex>,
    address: IpAddr,
    target: Target,
    result: watch::Sender<Option<Failure>>,
    changed: Arc<Notify>,
) {
    let probe = &target.probe;
    let (mut passed_at, mut failures) = (Instant::now(), 0);
    loop {
        let (started, before) = (Instant::now(), result.borrow().clone());
        let deadline = match &before {
            None => started + FIRST_PATIENCE,
            // The attempt that decides is cut short, but always has its chance, even if this agent was held up.
            Some(None) if failures + 1 >= probe.count => {
                (passed_at + probe.interval * probe.count).max(started) + LEEWAY
            }
            _ => started + probe.interval,
        };
        let outcome = timeout_at(deadline, attempt(&annex, address, &target)).await;
        let after = match outcome.unwrap_or_else(|_| Err(io::Error::other("no answer in time"))) {
            Ok(()) => {
                (passed_at, failures) = (Instant::now(), 0);
                None
            }
            Err(error) => {
                failures = failures.saturating_add(1);
                let protocol = if probe.path.is_some() { "HTTP" } else { "TCP" };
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

async fn attempt(annex: &Annex, address: IpAddr, Target { probe, alias }: &Target) -> io::Result<()> {
    let socket = annex.within(if alias.is_ipv4() { TcpSocket::new_v4 } else { TcpSocket::new_v6 })??;
    let mut stream = socket.connect(SocketAddr::new(*alias, probe.port)).await?;
    let Some(path) = &probe.path else { return Ok(()) };
    let host = SocketAddr::new(address, probe.port);
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: southd-probe\r\nConnection: close\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await?;
    let mut line = Vec::new();
    BufReader::new(stream.take(STATUS_LINE_BYTES)).read_until(b'\n', &mut line).await?;
    // Nothing that a guest wrote goes into status, but for a number.
    let line = String::from_utf8_lossy(&line);
    let code =
        line.strip_prefix("HTTP/1.").and_then(|rest| rest.split_whitespace().nth(1)?.parse::<u16>().ok());
    match code {
        Some(200) => Ok(()),
        Some(code) => Err(io::Error::other(format!("it answers {code}"))),
        None => Err(io::Error::other("its answer is not HTTP")),
    }
}
