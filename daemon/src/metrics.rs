//! A daemon's metrics, collected afresh for each Prometheus scrape.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use southd_protocol::ResourceRef;
use southd_protocol::status::Status;

type Labels<'a> = &'a [(&'static str, &'a dyn Display)];

/// All samples of one metric name, by their labels.
#[derive(Debug)]
struct Family {
    help: &'static str,
    kind: MetricType,
    samples: BTreeMap<Vec<(&'static str, String)>, f64>,
}

/// The samples of one scrape. Two values with the same name and labels are summed.
#[derive(Debug, Default)]
pub struct Metrics(BTreeMap<&'static str, Family>);

impl Metrics {
    /// Begins a scrape with this process's version, memory and CPU time. `name` is its `_build_info` metric.
    pub fn of_process(name: &'static str, labels: Labels<'_>) -> Self {
        let mut metrics = Self::default();
        let version: Labels<'_> = &[("version", &env!("CARGO_PKG_VERSION"))];
        metrics.gauge(name, "Always 1.", &[version, labels].concat(), 1);
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
        if let Some(kibibytes) = resident.and_then(|it| it.parse::<u64>().ok()) {
            metrics.gauge(
                "process_resident_memory_bytes",
                "Memory in use, without BPF maps.",
                &[],
                kibibytes << 10,
            );
        }
        if let Ok(used) = nix::time::ClockId::CLOCK_PROCESS_CPUTIME_ID.now() {
            metrics.seconds("process_cpu_seconds", "Processor time used.", used.into());
        }
        metrics
    }

    fn add(
        &mut self,
        kind: MetricType,
        name: &'static str,
        help: &'static str,
        labels: Labels<'_>,
        value: f64,
    ) {
        let family = self.0.entry(name).or_insert(Family { help, kind, samples: BTreeMap::new() });
        *family
            .samples
            .entry(labels.iter().map(|(name, it)| (*name, it.to_string())).collect())
            .or_default() += value;
    }

    pub fn gauge(&mut self, name: &'static str, help: &'static str, labels: Labels<'_>, value: u64) {
        self.add(MetricType::Gauge, name, help, labels, value as f64);
    }

    /// Adds to a counter. The encoder appends `_total` to its name.
    pub fn counter(&mut self, name: &'static str, help: &'static str, labels: Labels<'_>, value: u64) {
        self.add(MetricType::Counter, name, help, labels, value as f64);
    }

    /// Adds to a counter of seconds.
    pub fn seconds(&mut self, name: &'static str, help: &'static str, time: std::time::Duration) {
        self.add(MetricType::Counter, name, help, &[], time.as_secs_f64());
    }

    /// Counts a resource by its type and status. The type's other statuses get a sample of 0, so no series vanishes.
    pub fn resource(&mut self, name: &'static str, reference: &ResourceRef, status: Status) {
        use Status::*;
        for each in [Success, Uninitialized, Warning, InProgress, Failure] {
            let labels: Labels<'_> = &[("kind", &reference.kind.name()), ("status", &each)];
            self.gauge(name, "Resources by type and status.", labels, (each == status).into());
        }
    }

    /// Adds when certificates expire: each file's name, with a time in seconds since 1970.
    pub fn certificates(&mut self, expiries: impl IntoIterator<Item = (&'static str, i64)>) {
        let (name, help) = ("southd_certificate_expiry_timestamp_seconds", "When a certificate expires.");
        for (file, not_after) in expiries {
            self.gauge(name, help, &[("file", &file)], not_after.max(0).unsigned_abs());
        }
    }

    /// The page in Prometheus's text format.
    pub fn encode(self) -> String {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
        text
    }
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for (name, Family { help, kind, samples }) in &self.0 {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, value) in samples {
                let sample = family.encode_family(labels)?;
                match kind {
                    MetricType::Counter => ConstCounter::new(*value).encode(sample),
                    _ => ConstGauge::new(*value).encode(sample),
                }?;
            }
        }
        Ok(())
    }
}
