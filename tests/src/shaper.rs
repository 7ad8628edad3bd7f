//! Checks of rate limits, by the counters of the kernel's HTB queues.
//!
//! A check that a rate is not too high holds on any machine. A check that it is not too low leaves out the time that
//! the machine was stalled, as a [`Stopwatch`] measures it.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::rates::{BULK_BYTES, MEASURED};
use crate::{Namespace, Outcome, Stopwatch, enter};

/// What a queue may send beyond its rate: 10 ms of it at once, and a packet that offload has joined.
const BURST_BYTES: f64 = 200e3;

/// The HTB queues of some devices in one namespace.
pub struct Shaper {
    namespace_file: PathBuf,
    device_prefix: String,
}

/// A TCP stream, and the rate that it should get.
#[derive(Clone, Copy)]
pub struct ShapedStream<'a> {
    pub from: &'a Namespace,
    pub to: &'a Namespace,
    pub address: &'a str,
    pub mbps: f64,
}

impl Shaper {
    /// The queues of the devices whose names begin with `device_prefix`.
    pub fn new(namespace_file: impl Into<PathBuf>, device_prefix: &str) -> Self {
        Self { namespace_file: namespace_file.into(), device_prefix: device_prefix.into() }
    }

    /// The bytes that the queues have sent, and how often they have held a packet back. Both are 0 if there is none.
    fn counters(&self) -> [u64; 2] {
        let list = || Outcome::of(Command::new("tc").args(["-s", "-j", "qdisc", "show"])).stdout();
        let mut queues: Vec<Value> = serde_json::from_str(&enter(&self.namespace_file, list)).expect("JSON");
        queues.retain(|queue| {
            queue["kind"] == "htb"
                && queue["dev"].as_str().is_some_and(|it| it.starts_with(&self.device_prefix))
        });
        ["bytes", "overlimits"].map(|name| queues.iter().filter_map(|queue| queue[name].as_u64()).sum())
    }

    /// Runs the streams at once. Asserts that this shaper holds them to `limit_mbps` in all, and that each is within
    /// a tenth of its own rate. They use the ports from `first_port` on.
    #[track_caller]
    pub fn assert_limits(&self, limit_mbps: f64, first_port: u16, streams: &[ShapedStream<'_>]) {
        let (watch, [sent_before, held_before]) = (Stopwatch::start(), self.counters());
        let rates: Vec<_> = std::thread::scope(|scope| {
            let running: Vec<_> = (first_port..)
                .zip(streams)
                .map(|(port, it)| scope.spawn(move || it.from.mbps_to(it.to, it.address, port)))
                .collect();
            running.into_iter().map(|stream| stream.join().expect("iperf3")).collect()
        });
        let [sent, held] = self.counters();
        let (sent, stalled) = ((sent - sent_before) as f64, watch.stalled());
        let most = limit_mbps * 125e3 * watch.elapsed().as_secs_f64() + BURST_BYTES;
        let received = rates.iter().sum::<f64>() * 125e3 * MEASURED.as_secs_f64();
        assert!(held > held_before, "the shaper has held no packet back");
        assert!((received..most).contains(&sent), "it has sent {sent} bytes, not {received} to {most}");
        let unstalled = MEASURED.saturating_sub(stalled).div_duration_f64(MEASURED);
        for (rate, ShapedStream { address, mbps, .. }) in rates.into_iter().zip(streams) {
            println!("to {address}: {rate:.1} of {mbps:.1} Mbit/s, with {stalled:?} of stalls");
            assert!(rate > 0.9 * mbps * unstalled, "the stream to {address} is too slow");
            assert!(rate * unstalled < 1.1 * mbps, "the stream to {address} is too fast");
        }
    }

    /// Asserts that a bulk transfer goes past this shaper, and faster than the stream's rate.
    #[track_caller]
    pub fn assert_spares(&self, ShapedStream { from, to, address, mbps }: ShapedStream<'_>) {
        let (watch, [before, _]) = (Stopwatch::start(), self.counters());
        let seconds_at = |mbps: f64| BULK_BYTES as f64 / (mbps * 125e3);
        let taken = seconds_at(from.bulk_mbps(to, address));
        // Its acknowledgements may be shaped.
        assert!(self.counters()[0] - before < BULK_BYTES / 10, "the stream to {address} is shaped");
        assert!(taken - watch.stalled().as_secs_f64() < seconds_at(mbps), "to {address} it took {taken} s");
    }
}
