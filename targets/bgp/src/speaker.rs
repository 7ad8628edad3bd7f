//! The handle to the speaker's thread.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use ipnet::IpNet;
use southd_tables::ShardedMap;
use tokio::sync::{mpsc, oneshot, watch};

use crate::engine::{self, Query};
use crate::local::Local;
use crate::{Desired, Route, Summary};

/// Nothing on the thread recurses, and a gateway has a speaker for each tenant.
const STACK: usize = 256 * 1024;
/// tokio makes room for this many up front, and a speaker has few sockets.
const EVENTS: usize = 32;

/// It has a thread of its own, so that a busy owner cannot delay keep-alives or BFD.
///
/// Dropping it turns BFD off and closes the sessions with no notification, so peers that do graceful restart keep
/// our routes. To have them removed, first apply a `Desired` with no peers.
pub struct Speaker {
    desired: watch::Sender<Arc<Local>>,
    queries: mpsc::Sender<Query>,
    summary: watch::Receiver<Summary>,
    /// Last, as fields are dropped in order and it is dropping `desired` that ends the thread.
    _thread: Joined,
}

struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        let _ = self.0.take().map(JoinHandle::join);
    }
}

impl Speaker {
    /// Its sockets will be in the network namespace of the calling thread. None is opened before `apply`.
    pub fn start() -> io::Result<Self> {
        let (desired, wishes) = watch::channel(Arc::default());
        let (queries, questions) = mpsc::channel(1);
        let (reports, summary) = watch::channel(Summary { is_warm: true, ..Summary::default() });
        let (started, outcome) = std::sync::mpsc::channel();
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_all().max_io_events_per_tick(EVENTS);
        // The runtime is made on its thread: dropping one inside the caller's own would panic.
        let run = move || match builder.build() {
            Ok(runtime) => {
                let _ = started.send(Ok(()));
                runtime.block_on(engine::run(wishes, questions, reports));
            }
            Err(error) => drop(started.send(Err(error))),
        };
        let thread = std::thread::Builder::new().name("bgp".into()).stack_size(STACK).spawn(run)?;
        outcome.recv().map_err(io::Error::other)??;
        Ok(Self { desired, queries, summary, _thread: Joined(Some(thread)) })
    }

    /// Does not block, and the latest wins. Only a session whose own parameters change is reset.
    pub fn apply(&self, desired: Desired) {
        self.apply_sharded(desired, ShardedMap::default());
    }

    /// The same, and it announces `prefixes` too. Of those, only the ones that came or went cost any time.
    pub fn apply_sharded(&self, desired: Desired, prefixes: ShardedMap<IpNet, ()>) {
        let local = Local::new(desired, prefixes);
        if **self.desired.borrow() != local {
            self.desired.send_replace(Arc::new(local));
        }
    }

    /// Waits until the summary has changed since this last returned. It is safe to cancel.
    pub async fn changed(&mut self) {
        if self.summary.changed().await.is_err() {
            std::future::pending().await
        }
    }

    pub fn summary(&self) -> Summary {
        let mut summary = self.summary.borrow().clone();
        // The thread may not have seen the last `apply` yet, and is warm while it has no peers.
        let is_known = |address| summary.peers.binary_search_by_key(&address, |peer| peer.address).is_ok();
        summary.is_warm &= self.desired.borrow().peers.iter().all(|peer| is_known(peer.address));
        summary
    }

    /// Our own routes and the accepted learned ones after policy, by prefix, and the best of each prefix first.
    pub async fn routes(&self) -> Vec<Route> {
        let (query, answer) = oneshot::channel();
        let _ = self.queries.send(query).await;
        answer.await.unwrap_or_default().routes()
    }
}
