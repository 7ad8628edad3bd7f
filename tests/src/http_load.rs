//! Constant HTTP load from curl, which counts the requests that fail.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use crate::{Namespace, TIMEOUT, eventually};

#[derive(Default)]
struct Progress {
    stop: AtomicBool,
    /// The names of the [`WebServer`](crate::WebServer)s that have answered.
    servers: Mutex<BTreeSet<String>>,
    failures: Mutex<Vec<String>>,
}

/// Clients that each run curl again and again. Each run asks for several pages over one connection, and never retries.
pub struct HttpLoad(Arc<Progress>, Vec<JoinHandle<()>>);

impl HttpLoad {
    /// Starts a client for each of `sites`, which is a namespace and curl's arguments, ending in a URL with no path.
    pub fn start(sites: &[(&Namespace, String)]) -> Self {
        let (progress, deadline) = (Arc::new(Progress::default()), Instant::now() + 8 * TIMEOUT);
        let clients = sites.iter().map(|(client, site)| {
            let (client, progress) = ((*client).clone(), progress.clone());
            let curl =
                format!("curl -sS --fail --fail-early --max-time {} {site}/{{a,slow,b}}", TIMEOUT.as_secs());
            thread::spawn(move || {
                while !progress.stop.load(Ordering::Relaxed) && Instant::now() < deadline {
                    let outcome = client.run(&curl);
                    let names =
                        outcome.out.split_terminator("\r\n\r\n").filter_map(|page| page.lines().next());
                    progress.servers.lock().expect("the servers").extend(names.map(String::from));
                    let failure = (!outcome.succeeded()).then(|| format!("{curl}: {}", outcome.err));
                    progress.failures.lock().expect("the failures").extend(failure);
                }
            })
        });
        let clients = clients.collect();
        Self(progress, clients)
    }

    /// Waits until a server of this name has answered.
    #[track_caller]
    pub fn await_server(&self, name: &str) {
        eventually(&format!("{name} answers"), || self.0.servers.lock().expect("the servers").contains(name));
    }

    /// Stops the clients, and gives the errors of the requests that failed.
    pub fn finish(self) -> Vec<String> {
        self.0.stop.store(true, Ordering::Relaxed);
        self.1.into_iter().for_each(|client| client.join().expect("a client"));
        std::mem::take(&mut self.0.failures.lock().expect("the failures"))
    }
}
