//! A stopwatch that can leave out the time spent waiting for a processor or a disk, so that a test's time limit also
//! holds on a busy machine.

use std::time::{Duration, Instant};

/// Measures elapsed time, and how much of it some task on this machine has spent waiting for a processor or a disk.
pub struct Stopwatch {
    started: Instant,
    stalled_before: Option<Duration>,
}

/// The kernel's pressure stall totals since boot. A kernel may be built or booted without them.
fn total_stall() -> Option<Duration> {
    let total = |resource| {
        let text = std::fs::read_to_string(format!("/proc/pressure/{resource}")).ok()?;
        text.lines().next()?.rsplit_once("total=")?.1.parse().ok().map(Duration::from_micros)
    };
    Some(total("cpu")? + total("io")?)
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { started: Instant::now(), stalled_before: total_stall() }
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// The most that load can have delayed anything since the start. If the kernel does not tell, it is all the time.
    pub fn stalled(&self) -> Duration {
        total_stall().zip(self.stalled_before).map_or_else(|| self.elapsed(), |(now, before)| now - before)
    }
}
