//! What is known of a running proxy: its servers' health, its connections and its counters.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use southd_tables::proxy::Proxy;

use crate::config::{frontend_name, pool_name, server_name};
use crate::master::Statistics;

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The last desired state that HAProxy has been given, whether it took it or not.
    pub tried: Option<Arc<Proxy>>,
    /// Why that is not in force.
    pub failure: Option<String>,
    /// Whether HAProxy serves, with that or an earlier configuration.
    pub is_running: bool,
    /// The servers that fail their checks, by pool, each with the cause.
    pub down: BTreeMap<(u64, SocketAddr), String>,
    /// The desired front ends that HAProxy listens on. After a failure they may not be all.
    pub listening: BTreeSet<SocketAddr>,
    pub totals: Totals,
    pub client_connections: u64,
    /// The connections to each server that are in use.
    pub connections: BTreeMap<IpAddr, u64>,
    /// The servers that are draining, and to which no process will send a new client.
    pub drained: BTreeSet<IpAddr>,
}

/// The counters of all front ends, in the order of [`Totals::NAMES`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals(pub [u64; 8]);

impl Totals {
    pub const NAMES: [&str; 8] = [
        "TotalConnections",
        "TotalRequests",
        "ClientBytesIn",
        "ClientBytesOut",
        "Responses2xx",
        "Responses3xx",
        "Responses4xx",
        "Responses5xx",
    ];
    const COLUMNS: [&str; 8] =
        ["stot", "req_tot", "bin", "bout", "hrsp_2xx", "hrsp_3xx", "hrsp_4xx", "hrsp_5xx"];

    fn add(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum = sum.saturating_add(count));
    }
}

/// Adds up the counters of workers that come and go, as each begins at zero.
#[derive(Default)]
pub(crate) struct WorkerTotals {
    ended: Totals,
    running: HashMap<u32, Totals>,
}

impl WorkerTotals {
    pub fn keep_only(&mut self, workers: &[u32]) {
        self.running
            .extract_if(|worker, _| !workers.contains(worker))
            .for_each(|(_, last)| self.ended.add(last));
    }

    pub fn sum(&self) -> Totals {
        let mut sum = self.ended;
        self.running.values().for_each(|totals| sum.add(*totals));
        sum
    }
}

/// The cause of a failed check, from HAProxy's code for it. No text from a server gets into it.
fn cause(status: &str, code: u64) -> String {
    match status.trim_start_matches("* ") {
        "L4CON" => "it refuses connections".into(),
        "L4TOUT" | "L6TOUT" | "L7TOUT" => "it gives no answer in time".into(),
        "L6RSP" => "its TLS handshake fails, or its certificate is not trusted".into(),
        "L7STS" => format!("it answers {code}"),
        "L7RSP" => "its answer is not HTTP".into(),
        _ => "its last check failed".into(),
    }
}

/// The part that a worker has now.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Worker {
    Current,
    /// It has been replaced, but a client that it still has may send it one more request.
    Leaving,
    /// It only finishes what it has begun.
    Finishing,
}

impl Report {
    /// Adds one worker's statistics. `drained` must first have all that are draining.
    pub(crate) fn add(
        &mut self,
        proxy: &Proxy,
        (pid, worker): (u32, Worker),
        statistics: &Statistics,
        all: &mut WorkerTotals,
    ) {
        let servers = proxy.pools.iter().flat_map(|(key, pool)| {
            pool.servers
                .keys()
                .map(move |address| ((pool_name(*key), server_name(pool, *address)), (*key, *address)))
        });
        let (servers, mut totals): (HashMap<_, _>, _) = (servers.collect(), Totals::default());
        statistics.for_each(|row| {
            if row.text("svname") == "FRONTEND" {
                totals.add(Totals(Totals::COLUMNS.map(|column| row.number(column))));
                self.client_connections += row.number("scur");
                let is_this = |address: &&SocketAddr| {
                    worker == Worker::Current && frontend_name(**address) == row.text("pxname")
                };
                self.listening.extend(proxy.frontends.keys().find(is_this));
            }
            let Some((pool, address)) = servers.get(&(row.text("pxname").into(), row.text("svname").into()))
            else {
                return;
            };
            *self.connections.entry(address.ip()).or_default() += row.number("scur");
            if row.number("weight") > 0 && worker != Worker::Finishing {
                self.drained.remove(&address.ip());
            }
            if row.text("status").starts_with("DOWN") && worker == Worker::Current {
                self.down
                    .insert((*pool, *address), cause(row.text("check_status"), row.number("check_code")));
            }
        });
        all.running.insert(pid, totals);
    }

    /// Whether the two differ in more than their counts.
    pub(crate) fn differs_from(&self, other: &Self) -> bool {
        self.tried.as_ref().map(Arc::as_ptr) != other.tried.as_ref().map(Arc::as_ptr)
            || (&self.failure, self.is_running, &self.down) != (&other.failure, other.is_running, &other.down)
    }
}
