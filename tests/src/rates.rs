//! Measurements of throughput by iperf3, and of outages by ping.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::{Namespace, eventually};

/// How long `mbps_to` measures.
pub(crate) const MEASURED: Duration = Duration::from_secs(3);
/// How much `bulk_mbps` sends.
pub(crate) const BULK_BYTES: u64 = 16 << 20;

impl Namespace {
    /// The Mbit/s of TCP payload that `server` gets at `address`. It measures for three seconds, after one in which TCP
    /// settles.
    pub fn mbps_to(&self, server: &Self, address: &str, port: u16) -> f64 {
        self.iperf(server, address, port, &format!("-t {} -O 1", MEASURED.as_secs()))
    }

    /// The Mbit/s of one transfer of 16 MiB, for a path that is not shaped.
    pub fn bulk_mbps(&self, server: &Self, address: &str) -> f64 {
        self.iperf(server, address, 5200, &format!("-n {BULK_BYTES}"))
    }

    fn iperf(&self, server: &Self, address: &str, port: u16, extent: &str) -> f64 {
        let running =
            server.spawn(server.command("iperf3").args(["-s", "-p", &port.to_string()]), "iperf.txt");
        eventually("iperf3 listens", || {
            server.run(&format!("ss -Hltn sport {port}")).stdout().contains("LISTEN")
        });
        let report = self
            .run(&format!("timeout 60 iperf3 -J -C cubic -l 16K -c {address} -p {port} {extent}"))
            .stdout();
        running.stop(Signal::SIGKILL);
        let report: serde_json::Value = serde_json::from_str(&report).expect("JSON");
        report["end"]["sum_received"]["bits_per_second"].as_f64().unwrap_or_else(|| panic!("{report}")) / 1e6
    }

    /// Pings every 10 ms while `event` happens, until answers come again. Gives the longest time between two answers.
    pub fn pause_in_pings(&self, address: &str, event: impl FnOnce()) -> Duration {
        let log = self.lab.write("pings.txt", "");
        // ping gets a count, because with a deadline it would end at the first ICMP error.
        let ping =
            self.spawn(self.command("ping").args(["-nD", "-i", "0.01", "-c", "6000", address]), "pings.txt");
        let times = || -> Vec<f64> {
            let text = std::fs::read_to_string(&log).expect("ping's output");
            let answers = text.lines().filter(|line| line.contains("bytes from"));
            answers.filter_map(|line| line.strip_prefix('[')?.split(']').next()?.parse().ok()).collect()
        };
        eventually("pings are answered", || !times().is_empty());
        event();
        let before = times().len();
        eventually("pings are answered again", || times().len() > before + 5);
        ping.stop(Signal::SIGINT);
        Duration::from_secs_f64(times().array_windows().map(|[one, next]| next - one).fold(0.0, f64::max))
    }
}
