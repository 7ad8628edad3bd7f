//! Runs the contenders of a benchmark in alternating rounds, and prints the results as rows of a table.

use std::time::{Duration, Instant};

use southd_lab::{Host, Process, TIMEOUT};

pub const ROUNDS: usize = 41;

/// The lower quartile, the median and the upper quartile.
pub fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[(values.len() - 1) * quarter / 4])
}

pub fn heading(rival: &str) {
    println!("{:<32} {:>8} {rival:>8} {:>7}   middle half of the ratios", "", "southd", "ratio");
}

/// Prints a row, and gives its two figures.
pub fn compare(name: &str, southd: impl FnMut() -> f64, rival: impl FnMut() -> f64) -> [f64; 2] {
    compare_in(name, ROUNDS, southd, rival)
}

/// The same with another number of rounds.
pub fn compare_in(
    name: &str,
    rounds: usize,
    southd: impl FnMut() -> f64,
    rival: impl FnMut() -> f64,
) -> [f64; 2] {
    row(name, rounds, |ours, theirs| ours / theirs, southd, rival)
}

/// The same for times in milliseconds. The ratio says how many times faster the first is.
pub fn race(
    name: &str,
    rounds: usize,
    mut southd: impl FnMut() -> Duration,
    mut rival: impl FnMut() -> Duration,
) {
    let milliseconds = |time: Duration| time.as_secs_f64() * 1e3;
    row(name, rounds, |ours, theirs| theirs / ours, || milliseconds(southd()), || milliseconds(rival()));
}

/// A warm-up comes before the rounds.
fn row(
    name: &str,
    rounds: usize,
    ratio: fn(f64, f64) -> f64,
    mut southd: impl FnMut() -> f64,
    mut rival: impl FnMut() -> f64,
) -> [f64; 2] {
    let round = |index: usize| match index % 2 {
        0 => (southd(), rival()),
        _ => {
            let first = rival();
            (southd(), first)
        }
    };
    let rounds = Vec::from_iter((0..=rounds).map(round)).split_off(1);
    let [_, ours, _] = quartiles(rounds.iter().map(|round| round.0));
    let [_, theirs, _] = quartiles(rounds.iter().map(|round| round.1));
    let [low, ratio, high] = quartiles(rounds.iter().map(|(ours, theirs)| ratio(*ours, *theirs)));
    println!("{name:<32} {ours:>8.2} {theirs:>8.2} {ratio:>7.2}   {low:.2} to {high:.2}");
    [ours, theirs]
}

/// Like `eventually`, for a condition that is cheap and must be seen soon.
#[track_caller]
pub fn watch(what: &str, pause: Duration, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < 2 * TIMEOUT, "timed out waiting until {what}");
        std::thread::sleep(pause);
    }
}

/// Prints the CPU time of an idle agent, measured over the longest time between two full resyncs.
pub fn idle(node: &Host) {
    const SECONDS: u64 = 60;
    let before = node.with_agent(Process::ticks);
    std::thread::sleep(Duration::from_secs(SECONDS));
    let ticks = node.with_agent(Process::ticks) - before;
    println!("Idle, it takes {:.2}% of a core", ticks as f64 / SECONDS as f64);
}

/// Prints the memory of a node's agent.
pub fn resident(name: &str, node: &Host) {
    let [now, own, peak] = ["VmRSS", "RssAnon", "VmHWM"]
        .map(|figure| node.with_agent(|agent| agent.kibibytes(figure)) as f64 / 1024.0);
    println!("{name:<60} {now:>5.1} MiB resident, {own:.1} of them not from files, {peak:.1} at its peak");
}
