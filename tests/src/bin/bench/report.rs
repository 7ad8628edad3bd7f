//! Rounds that alternate, and the rows that they give.

use southd_lab::Host;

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

/// Prints a row, and gives its two figures. The first round is a warm-up.
pub fn compare(name: &str, mut southd: impl FnMut() -> f64, mut rival: impl FnMut() -> f64) -> [f64; 2] {
    let round = |index: usize| match index % 2 {
        0 => (southd(), rival()),
        _ => {
            let first = rival();
            (southd(), first)
        }
    };
    let rounds = Vec::from_iter((0..=ROUNDS).map(round)).split_off(1);
    let [_, ours, _] = quartiles(rounds.iter().map(|round| round.0));
    let [_, theirs, _] = quartiles(rounds.iter().map(|round| round.1));
    let [low, ratio, high] = quartiles(rounds.iter().map(|(ours, theirs)| ours / theirs));
    println!("{name:<32} {ours:>8.2} {theirs:>8.2} {ratio:>7.2}   {low:.2} to {high:.2}");
    [ours, theirs]
}

/// Prints the memory of a node's agent.
pub fn resident(name: &str, node: &Host) {
    let [now, peak] =
        ["VmRSS", "VmHWM"].map(|figure| node.with_agent(|agent| agent.kibibytes(figure)) as f64 / 1024.0);
    println!("{name:<60} {now:>5.1} MiB resident, {peak:.1} at its peak");
}
