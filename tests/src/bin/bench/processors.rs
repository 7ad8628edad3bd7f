//! Pins the benchmarks' senders and receivers to processors, so that each measurement has the same ones.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::time::Instant;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use southd_lab::{Namespace, Outcome, TAP_THREAD};

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The first two processors that this thread may use.
pub fn processors() -> [usize; 2] {
    let allowed = sched_getaffinity(THIS_THREAD).expect("this thread's processors");
    let mut all = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true));
    let first = all.next().expect("a processor");
    [first, all.next().unwrap_or(first)]
}

fn confine(thread: Pid, cpu: usize) {
    let mut set = CpuSet::new();
    set.set(cpu).and_then(|()| sched_setaffinity(thread, &set)).expect("a processor");
}

pub fn pin(cpu: usize) {
    confine(THIS_THREAD, cpu);
}

/// The threads in a directory of `/proc` whose names begin with `prefix`.
fn threads(directory: &str, prefix: &str) -> BTreeSet<Pid> {
    let entries = fs::read_dir(directory).expect("/proc").flatten();
    entries
        .filter(|entry| {
            fs::read_to_string(entry.path().join("comm")).is_ok_and(|name| name.starts_with(prefix))
        })
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid::from_raw))
        .collect()
}

fn napi_threads(interface: &str) -> BTreeSet<Pid> {
    threads("/proc", &format!("napi/{interface}-"))
}

/// Pins the threads that stand in for hypervisors.
pub fn pin_tap_threads(cpu: usize) {
    let relays = threads("/proc/self/task", TAP_THREAD);
    assert!(!relays.is_empty(), "no guest has a tap");
    relays.into_iter().for_each(|thread| confine(thread, cpu));
}

/// The kernel thread that receives for a link.
pub struct Receiver(Pid);

impl Receiver {
    /// Has a veth with XDP or GRO receive on `cpu`. Otherwise it does so on the sender's processor.
    pub fn on(namespace: &Namespace, interface: &str, cpu: usize) -> Self {
        let before = napi_threads(interface);
        // Only `ip netns exec` mounts the namespace's own /sys.
        let switch = format!("echo 1 >/sys/class/net/{interface}/threaded");
        Outcome::of(Command::new("ip").args(["netns", "exec", &namespace.name, "sh", "-c", &switch]))
            .stdout();
        let started = Vec::from_iter(&napi_threads(interface) - &before);
        let [thread] = started[..] else {
            panic!(
                "{interface} has the NAPI threads {started:?}, not one; a PID namespace hides the kernel's threads"
            )
        };
        confine(thread, cpu);
        Self(thread)
    }

    fn nanoseconds(&self) -> f64 {
        let times = fs::read_to_string(format!("/proc/{}/schedstat", self.0)).expect("the thread's times");
        times.split(' ').next().and_then(|time| time.parse().ok()).expect("a time")
    }

    /// Also gives the share of the time of `work` for which the thread ran.
    pub fn busy_share<T>(&self, work: impl FnOnce() -> T) -> (T, f64) {
        let (started, before, result) = (Instant::now(), self.nanoseconds(), work());
        (result, (self.nanoseconds() - before) / started.elapsed().as_nanos() as f64)
    }
}

/// Has a link receive on `cpu`, by RPS.
pub fn steer(namespace: &Namespace, interface: &str, cpu: usize) {
    let steer = format!(
        "for queue in /sys/class/net/{interface}/queues/rx-*; do echo {:x} >$queue/rps_cpus; done",
        1u64 << cpu
    );
    Outcome::of(Command::new("ip").args(["netns", "exec", &namespace.name, "sh", "-ec", &steer])).stdout();
}

/// Also gives the seconds of `work` for which a processor was not idle.
pub fn busy_seconds<T>(cpu: usize, work: impl FnOnce() -> T) -> (T, f64) {
    let idle = || {
        let times = fs::read_to_string("/proc/stat").expect("the processors' times");
        let own =
            times.lines().find_map(|line| line.strip_prefix(&format!("cpu{cpu} "))).expect("the processor");
        own.split(' ').skip(3).take(2).filter_map(|ticks| ticks.parse::<f64>().ok()).sum::<f64>() / 100.0
    };
    let (started, before, result) = (Instant::now(), idle(), work());
    (result, started.elapsed().as_secs_f64() - (idle() - before))
}
