//! One reading of a daemon's figures, as Prometheus takes them.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::Path;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use southd_protocol::ResourceRef;
use southd_protocol::status::Status;

use crate::Validity;

type Labels<'a> = &'a [(&'static str, &'a dyn Display)];

#[derive(Debug)]
struct Family {
    help: &'static str,
    kind: MetricType,
    samples: BTreeMap<Vec<(&'static str, String)>, f64>,
}

/// A value for labels that already have one is added to it.
#[derive(Debug, Default)]
pub struct Metrics(BTreeMap<&'static str, Family>);

impl Metrics {
    /// With the figures of this process. `name` is that of its `_build_info`.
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

    /// Its name gets `_total`.
    pub fn counter(&mut self, name: &'static str, help: &'static str, labels: Labels<'_>, value: u64) {
        self.add(MetricType::Counter, name, help, labels, value as f64);
    }

    /// A counter of time.
    pub fn seconds(&mut self, name: &'static str, help: &'static str, time: std::time::Duration) {
        self.add(MetricType::Counter, name, help, &[], time.as_secs_f64());
    }

    /// Counts a resource by its type and status. Each status of its type then has a sample, if only 0.
    pub fn resource(&mut self, name: &'static str, reference: &ResourceRef, status: Status) {
        use Status::*;
        for each in [Success, Uninitialized, Warning, InProgress, Failure] {
            let labels: Labels<'_> = &[("kind", &reference.kind.name()), ("status", &each)];
            self.gauge(name, "Resources by type and status.", labels, (each == status).into());
        }
    }

    pub fn certificates(&mut self, tls_dir: &Path) {
        for file in ["ca.pem", "cert.pem"] {
            if let Ok(validity) = Validity::read(tls_dir, file) {
                let (name, help) =
                    ("southd_certificate_expiry_timestamp_seconds", "When a certificate expires.");
                self.gauge(name, help, &[("file", &file)], validity.not_after.max(0).unsigned_abs());
            }
        }
    }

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
