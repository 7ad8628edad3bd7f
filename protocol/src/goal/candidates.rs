//! The order in which the allocator tries the values of a pool.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use super::claims::number;

/// The numbers of `range`, from a place that `seed` picks to the end, and then from the start.
///
/// It jumps over runs of numbers that are taken, so a full pool costs no more than an empty one. For a number in such
/// a run, `end_of_run` gives the run's last number. It need not know of every taken number: callers check each candidate.
pub(super) fn numbers(
    range: RangeInclusive<u128>,
    seed: u64,
    end_of_run: impl Fn(u128) -> Option<u128> + Copy,
) -> impl Iterator<Item = u128> {
    let (start, end) = range.into_inner();
    let first = start + u128::from(seed) % (end - start).saturating_add(1);
    let parts = [Some((first, end)), (first > start).then(|| (start, first - 1))];
    parts.into_iter().flatten().flat_map(move |(from, to)| {
        let skip = move |mut number: u128| {
            while number <= to {
                let Some(last) = end_of_run(number) else { return Some(number) };
                number = last.checked_add(1)?;
            }
            None
        };
        std::iter::successors(skip(from), move |number| skip(number.checked_add(1)?))
    })
}

/// The same for a pool of addresses.
pub(super) fn addresses<F: Fn(u128) -> Option<u128> + Copy>(
    pool: &RangeInclusive<IpAddr>,
    seed: u64,
    end_of_run: F,
) -> impl Iterator<Item = IpAddr> + use<F> {
    let is_ipv4 = pool.start().is_ipv4();
    numbers(number(pool.start())..=number(pool.end()), seed, end_of_run).map(move |number| match is_ipv4 {
        true => Ipv4Addr::from_bits(number as u32).into(),
        false => Ipv6Addr::from_bits(number).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_left_out_and_the_order_stays() {
        let runs = [8..=11, 14..=15, 16..=17, 20..=30];
        let end_of_run = |number| runs.iter().find(|run| run.contains(&number)).map(|run| *run.end());
        for seed in 0..12 {
            let first = 10 + u128::from(seed);
            let free = (first..=21).chain(10..first).filter(|number| end_of_run(*number).is_none());
            assert_eq!(Vec::from_iter(numbers(10..=21, seed, end_of_run)), Vec::from_iter(free));
        }
        assert_eq!(numbers(0..=u128::MAX, 7, |_| Some(u128::MAX)).next(), None);
    }
}
