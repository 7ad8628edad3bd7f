//! The speaker's thread. One task polls every socket in turn, so nothing is queued between tasks.

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::sync::{mpsc, oneshot, watch};

use crate::best_paths::BestPaths;
use crate::local::Local;
use crate::neighbor::Neighbor;
use crate::net::{Closing, Ports};
use crate::publisher::Publisher;
use crate::rib::Snapshot;
use crate::{Summary, wire};

/// The most that is read from one connection in a turn.
const READ: usize = 16 * 1024;
const MAX_CLOSING: usize = 256;
/// How long the end waits for peers that were just removed to take their notifications.
const PARTING: Duration = Duration::from_millis(500);

pub type Query = oneshot::Sender<Snapshot>;

struct Engine {
    own: Arc<Local>,
    /// What is wrong with `own`.
    problems: Vec<String>,
    neighbors: BTreeMap<IpAddr, Neighbor>,
    ports: Ports,
    closing: Vec<Closing>,
    best_paths: BestPaths,
    publisher: Publisher,
    /// Empty until there is a peer.
    buffer: Vec<u8>,
}

/// Runs until the sender of `desired` is dropped.
pub async fn run(
    mut desired: watch::Receiver<Arc<Local>>,
    mut queries: mpsc::Receiver<Query>,
    summary: watch::Sender<Summary>,
) {
    let mut engine = Engine {
        own: Arc::default(),
        problems: Vec::new(),
        neighbors: BTreeMap::new(),
        ports: Ports::default(),
        closing: Vec::new(),
        best_paths: BestPaths::default(),
        publisher: Publisher::new(summary),
        buffer: Vec::new(),
    };
    loop {
        tokio::select! {
            // The engine has a turn after each change, so the last one is acted on before the end.
            biased;
            () = engine.work(|_| false) => {}
            change = desired.changed() => {
                if change.is_err() {
                    break;
                }
                let latest = desired.borrow_and_update().clone();
                engine.apply(latest, Instant::now());
            }
            Some(query) = queries.recv() => {
                let _ = query.send(snapshot(&engine.own, &engine.neighbors));
            }
        }
    }
    let _ = tokio::time::timeout(PARTING, engine.work(|engine| engine.closing.is_empty())).await;
    // The connections close after this, with no notification, which peers take for a graceful restart.
    for neighbor in engine.neighbors.values_mut() {
        drop(neighbor.end_bfd());
    }
}

fn snapshot(own: &Arc<Local>, neighbors: &BTreeMap<IpAddr, Neighbor>) -> Snapshot {
    Snapshot {
        own: own.clone(),
        learned: neighbors.values().map(|neighbor| neighbor.peer.learned()).collect(),
    }
}

impl Engine {
    /// Takes the prefixes that cannot be announced out of `asked`, and names them.
    fn usable(&mut self, asked: Arc<Local>) -> Arc<Local> {
        let is_unusable = |prefix: &IpNet| *prefix != prefix.trunc() || !wire::is_unicast(prefix);
        let new = asked.prefixes.difference(Some(&self.own.prefixes)).map(|(prefix, ())| *prefix);
        let unusable: BTreeSet<_> = new.filter(is_unusable).collect();
        let problem = |prefix| format!("{prefix} is not announced: it is not a unicast prefix");
        self.problems = unusable.iter().map(problem).collect();
        let mut usable = asked;
        unusable.iter().for_each(|prefix| _ = Arc::make_mut(&mut usable).prefixes.remove(prefix));
        usable
    }

    fn apply(&mut self, asked: Arc<Local>, now: Instant) {
        let desired = self.usable(asked);
        let mut old = std::mem::take(&mut self.neighbors);
        for config in &desired.peers {
            if self.neighbors.contains_key(&config.address) {
                self.problems.push(format!("the peer {} is given twice; the first is used", config.address));
                continue;
            }
            let mut neighbor =
                old.remove(&config.address).unwrap_or_else(|| Neighbor::new(config, &desired, now));
            neighbor.configure(config, &desired, now);
            self.neighbors.insert(config.address, neighbor);
        }
        if !self.neighbors.is_empty() {
            self.buffer.resize(READ, 0);
        }
        if desired.resolvable != self.own.resolvable || (desired.resolvable.is_some() && !old.is_empty()) {
            self.best_paths.outdate();
        }
        for neighbor in old.into_values() {
            neighbor.remove(&mut self.closing, now);
        }
        let usable: Vec<_> = self.neighbors.values().filter_map(|neighbor| neighbor.peer.config()).collect();
        self.ports.configure(&usable, now);
        self.own = desired;
    }

    /// It may be cancelled at any time.
    async fn work(&mut self, is_done: impl Fn(&Self) -> bool) {
        let mut timer = pin!(tokio::time::sleep_until(Instant::now().into()));
        let turns = poll_fn(|context| {
            if let Some(deadline) = self.turn(context, Instant::now()) {
                timer.as_mut().reset(deadline.into());
                if timer.as_mut().poll(context).is_ready() {
                    context.waker().wake_by_ref();
                }
            }
            if is_done(self) { Poll::Ready(()) } else { Poll::Pending }
        });
        // A turn bounds its own work. tokio's budget would hide waiting packets from the last peers' timers.
        tokio::task::coop::unconstrained(turns).await
    }

    /// Gives the time by which the next turn is due.
    fn turn(&mut self, context: &mut Context, now: Instant) -> Option<Instant> {
        let Self { own, neighbors, ports, closing, best_paths, buffer, .. } = self;
        ports.bind(now);
        ports.receive(context, buffer, |packet, from| {
            if let Some(neighbor) = neighbors.get_mut(&from) {
                neighbor.receive_bfd(packet, now);
            }
        });
        ports.accept(context, now, |stream, from| {
            if let Some(neighbor) = neighbors.get_mut(&from) {
                neighbor.accept(stream, now);
            }
        });
        for neighbor in neighbors.values_mut() {
            neighbor.turn(context, buffer, closing, now);
            if neighbor.peer.take_news() && own.resolvable.is_some() {
                best_paths.outdate();
            }
        }
        closing.retain_mut(|link| link.linger(context, buffer, now));
        closing.drain(..closing.len().saturating_sub(MAX_CLOSING));

        let are_warm = neighbors.values().all(|neighbor| neighbor.peer.is_warm());
        let choose = || if own.resolvable.is_some() { snapshot(own, neighbors).best() } else { Vec::new() };
        let choice_at = best_paths.turn(are_warm, now, choose);

        let errors =
            ports.problems().map(ToString::to_string).chain(neighbors.values().flat_map(Neighbor::problems));
        let summary = Summary {
            peers: neighbors.values().map(Neighbor::summary).collect(),
            problems: errors.chain(self.problems.iter().cloned()).collect(),
            best: best_paths.best.clone(),
            is_warm: best_paths.is_warm,
        };
        let held_until = self.publisher.offer(summary, now);
        let timers =
            neighbors.values().map(Neighbor::deadline).chain([ports.deadline(), held_until, choice_at]);
        timers.flatten().chain(closing.iter().map(|link| link.deadline)).min()
    }
}
