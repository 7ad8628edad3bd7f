//! Maglev hashing (Eisenbud et al., NSDI 2016). Every node and every release must compute the same table.
//!
//! All tables have the same number of slots, because changing it would move nearly every flow. A slot has
//! only enough bits to number the back ends, so a small pool still has a small table.

use std::collections::HashMap;

use southd_tables::balancer::{self, SLOTS, maglev_width as width};

use crate::layout;

const _: () = assert!(
    SLOTS == layout::SLOTS
        && balancer::CHUNK_WORDS == layout::CHUNK_WORDS
        && balancer::FEW_MEMBERS == layout::FEW_MEMBERS as usize
);

const EMPTY: u16 = u16::MAX;

/// SplitMix64's finalizer.
fn scramble(mut number: u64) -> u64 {
    number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

/// A back end's ID and its weight, which is not 0.
pub(crate) type Weighted = (u64, u16);

/// The first slot and the step of a back end's permutation. The size is prime, so any step visits every slot.
fn permutation(backend: u64) -> (u32, u32) {
    let hash = scramble(backend);
    (hash as u32 % SLOTS, 1 + (hash >> 32) as u32 % (SLOTS - 1))
}

/// A back end's word in a list of candidates, from which a program can tell how early a slot comes in its permutation.
pub(crate) fn candidate(backend: u64, is_lost: bool) -> u64 {
    let (first, step) = permutation(backend);
    // By Fermat's little theorem, the inverse is the step to the power of SLOTS - 2.
    let square_and_multiply =
        |power: u32, bit: u32| power * power % SLOTS * step.pow((SLOTS - 2) >> bit & 1) % SLOTS;
    let inverse = (0..u16::BITS).rev().fold(1, square_and_multiply);
    u64::from(first) | u64::from(inverse) << 16 | u64::from(is_lost) << 32
}

/// Builds a table, in which each slot has an index into `backends`. The back ends take turns to claim their
/// next free slot, and a lighter one sits some rounds out. `backends` must not be empty.
fn table(backends: &[Weighted]) -> Vec<u16> {
    let heaviest = backends.iter().map(|(_, weight)| u32::from(*weight)).max().unwrap_or(0);
    let mut walks: Vec<_> = backends.iter().map(|(id, _)| permutation(*id)).collect();
    let mut credits = vec![heaviest / 2; backends.len()];
    let has_turn = |index: &usize| {
        let credit = credits[*index] + u32::from(backends[*index].1);
        credits[*index] = credit.checked_sub(heaviest).unwrap_or(credit);
        credit >= heaviest
    };
    let mut slots = vec![EMPTY; SLOTS as usize];
    for index in (0..walks.len()).cycle().filter(has_turn).take(slots.len()) {
        let (next, step) = &mut walks[index];
        while slots[*next as usize] != EMPTY {
            *next += *step;
            *next -= if *next >= SLOTS { SLOTS } else { 0 };
        }
        slots[*next as usize] = index as u16;
    }
    slots
}

/// Builds a table, and returns the bits per slot and the slots, packed into words from the lowest bit up.
fn packed(backends: &[Weighted]) -> (u32, Vec<u64>) {
    let width = width(backends.len());
    if width == 0 {
        return (0, Vec::new());
    }
    let word = |slots: &[u16]| slots.iter().rev().fold(0, |word, slot| word << width | u64::from(*slot));
    (width, table(backends).chunks((u64::BITS / width) as usize).map(word).collect())
}

/// A cache of recent tables. Each takes about a millisecond to build, and every resync needs them all.
#[derive(Default)]
pub(crate) struct Cache(HashMap<u64, (Vec<u64>, u32, bool)>);

impl Cache {
    /// Like `packed`, but cached. `key` must identify `backends`.
    pub(crate) fn packed(&mut self, key: u64, backends: &[Weighted]) -> (u32, Vec<u64>) {
        let (words, width, is_used) = self.0.entry(key).or_insert_with(|| {
            let (width, words) = packed(backends);
            (words, width, true)
        });
        *is_used = true;
        (*width, words.clone())
    }

    /// Evicts the tables that have not been used since the last call.
    pub(crate) fn trim(&mut self) {
        self.0.retain(|_, (.., is_used)| std::mem::take(is_used));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn backends(count: u64) -> Vec<Weighted> {
        (1..=count).map(|number| (count << 32 | number, balancer::DEFAULT_WEIGHT)).collect()
    }

    #[test]
    fn shares_are_within_two_slots_of_the_weights() {
        for weights in [&[1, 1000][..], &[100, 200, 700], &[1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 1000]] {
            let slots = table(&Vec::from_iter((1..).zip(weights.iter().copied())));
            for (index, weight) in (0..).zip(weights) {
                let due = f64::from(SLOTS) * f64::from(*weight) / f64::from(weights.iter().sum::<u16>());
                let has = slots.iter().filter(|slot| **slot == index).count();
                assert!((has as f64 - due).abs() <= 2.0, "{weight} of {weights:?} has {has}, not {due}");
            }
        }
    }

    #[test]
    fn a_candidate_gives_the_position_of_each_slot_in_its_permutation() {
        for (backend, _) in backends(50) {
            let ((first, step), word) = (permutation(backend), candidate(backend, false));
            let slot = (first + 1234 * step) % SLOTS;
            assert_eq!((slot + SLOTS - u32::from(word as u16)) * (word >> 16) as u32 % SLOTS, 1234);
        }
    }

    #[test]
    fn shares_differ_by_one_slot_at_most() {
        for count in [2, 3, 17, 1000] {
            let mut shares = vec![0; count as usize];
            table(&backends(count)).into_iter().for_each(|index| shares[usize::from(index)] += 1);
            assert!(
                shares.iter().all(|share| (SLOTS / count as u32..=SLOTS / count as u32 + 1).contains(share))
            );
        }
    }

    #[test]
    fn memory_follows_the_back_ends() {
        let bytes = [1, 2, 4, 16, 256, 1000].map(|count| packed(&backends(count)).1.len() * 8);
        assert_eq!(bytes, [0, 4096, 8192, 16_376, 32_752, 65_504]);
    }

    #[test]
    fn removing_a_back_end_moves_little_more_than_its_own_share() {
        for (count, tolerance) in [(3, 0.005), (5, 0.005), (17, 0.01), (100, 0.01), (1000, 0.01)] {
            let all = backends(count);
            let owners = |backends: &[Weighted]| -> Vec<_> {
                table(backends).into_iter().map(|index| backends[usize::from(index)]).collect()
            };
            for gone in [0, all.len() / 2, all.len() - 1] {
                let after = owners(&[&all[..gone], &all[gone + 1..]].concat());
                let moved = owners(&all).into_iter().zip(after).filter(|(a, b)| a != b).count();
                let beyond = moved as f64 / f64::from(SLOTS) - 1.0 / count as f64;
                assert!(beyond.abs() < tolerance, "{count}: {beyond} beyond its share");
            }
        }
    }

    #[test]
    fn every_release_computes_this_table() {
        let digest = packed(&backends(20)).1.into_iter().fold(0, |digest, word| scramble(digest ^ word));
        assert_eq!(digest, 6_112_670_121_967_294_976);
    }
}
