//! The Prometheus metrics of the tables that networks share: capacity, use, quotas and refusals.

use std::fmt::Display;

use southd_daemon::Metrics;
use southd_protocol::ResourceRef;
use southd_shares::{Limits, Usage};

use crate::node::shares::{Networks, Reading};
use crate::node::step::Step;

fn add_limits(metrics: &mut Metrics, table: &str, limits: Limits) {
    let labels: &[(_, &dyn Display)] = &[("table", &table)];
    metrics.gauge(
        "southd_table_capacity",
        "The size of a table that networks share.",
        labels,
        limits.capacity,
    );
    metrics.gauge(
        "southd_table_guaranteed",
        "What each network may always use of it.",
        labels,
        limits.guaranteed,
    );
}

/// Adds one network's use of one table. A network that has never used the table gets no series.
fn add_usage(metrics: &mut Metrics, table: &str, network: &ResourceRef, usage: Usage) {
    if usage != Usage::default() {
        let labels: &[(_, &dyn Display)] = &[("table", &table), ("network", network)];
        metrics.gauge("southd_table_used", "What a network uses of a table.", labels, usage.used);
        metrics.counter(
            "southd_table_refusals",
            "How often a network found no room in it.",
            labels,
            usage.refused,
        );
    }
}

pub fn add_metrics(metrics: &mut Metrics, step: &Step<'_>, networks: &Networks, reading: &Reading) {
    let admission = step.admission;
    let planned = admission.limits(step.validated.goal()).map(|(table, limits)| (table.into(), limits));
    for (table, limits) in planned.chain(reading.limits.iter().copied()) {
        add_limits(metrics, table, limits);
    }
    for (network, entries) in admission.used() {
        for (table, used) in entries.iter() {
            add_usage(metrics, table.into(), network, Usage { used: used.into(), refused: 0 });
        }
    }
    for ((network, table), refused) in admission.refusals() {
        add_usage(metrics, table.into(), network, Usage { used: 0, refused: *refused });
    }
    for (table, network, usage) in &reading.usage {
        networks.name(*network).into_iter().for_each(|network| add_usage(metrics, table, network, *usage));
    }
    for shortage in admission.withheld().values().map(|withheld| &withheld.shortage) {
        let labels: &[(_, &dyn Display)] = &[("table", &shortage.table), ("network", &shortage.network)];
        metrics.gauge(
            "southd_table_withheld",
            "A network's resources that do not fit in a table.",
            labels,
            1,
        );
    }
    for (network, quotas) in networks.quotas() {
        for (table, quota) in quotas {
            let labels: &[(_, &dyn Display)] = &[("table", table), ("network", network)];
            metrics.gauge(
                "southd_table_quota",
                "The most that a network may use of a table.",
                labels,
                (*quota).into(),
            );
        }
    }
}
