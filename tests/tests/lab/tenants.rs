//! Tests that one tenant cannot starve another on a shared node: whatever red does, blue keeps what it has, and has
//! room for a little more. This file has what those tests share.

mod admission;
mod bursts;
mod each_table;
mod fillers;
mod traffic;

use southd_lab::*;

use crate::monitoring::fetch;

/// A node's metrics at one moment. Empty while no agent answers.
pub struct Metrics(String);

impl Metrics {
    pub fn of(node: &Host) -> Self {
        Self(fetch(node, "127.0.0.1:7641/metrics"))
    }

    /// The sample that begins like this, or 0.
    pub fn value(&self, series: &str) -> u64 {
        let sample = self.0.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        sample.map_or(0, |value| value.parse::<f64>().unwrap() as u64)
    }

    /// One of the metrics `southd_table_*` that have a network.
    fn of_network(&self, metric: &str, table: &str, network: &str) -> u64 {
        self.value(&format!(
            r#"southd_table_{metric}{{table="{table}",network="/virtualNetworks/{network}"}}"#
        ))
    }
}

/// Waits until a node has refused red some room in a table.
#[track_caller]
fn await_refusal(node: &Host, table: &str) {
    eventually(&format!("{} refuses red in {table}", node.node()), || {
        Metrics::of(node).of_network("refusals_total", table, "red") > 0
    });
}

/// `red1` and `blue1` on h1 at 10.1.1.4, and `red2` and `blue2` on it at 10.1.2.4, each pair in a network of its own.
fn one_host_goal() -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    for (network, vni) in [("red", 5000), ("blue", 6000)] {
        goal.network(network, vni, &["10.1.1.0/24", "10.1.2.0/24"]);
        goal.nic(&format!("{network}1"), "h1", network, &["10.1.1.4"]);
        goal.nic(&format!("{network}2"), "h1", network, &["10.1.2.4"]);
    }
    goal
}

/// Rules that allow one port each, from 8000 on.
fn allowing(ports: usize) -> Vec<String> {
    (0..ports).map(|n| format!("r{n} {} Inbound Allow TCP * * {}", 100 + n, 8000 + n)).collect()
}

/// Routes to nowhere, for addresses in 100.64.0.0/10 that no test uses.
fn unused_routes(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("100.64.{}.{}/32 None", n >> 7, 2 * (n & 127))).collect()
}

fn as_strs(texts: &[String]) -> Vec<&str> {
    texts.iter().map(String::as_str).collect()
}
