//! Maglev hashing (Eisenbud et al., NSDI 2016). Every node and every release must compute the same table.
//!
//! All tables have the same number of slots, because changing it would move nearly every flow. A slot has
//! only enough bits to number the back ends, so a small pool still has a small table.

use std::collections::HashMap;

use southd_tables::balancer::{self, SLOTS, maglev_width as width};

use crate::layout;

const _: () = assert!(SLOTS == layout::SLOTS && balancer::CHUNK_WORDS == layout::CHUNK_WORDS);

const EMPTY: u16 = u16::MAX;

/// SplitMix64's finalizer.
fn scramble(mut number: u64) -> u64 {
    number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

/// Builds a table, in which each slot has an index into `backends`. The back ends take turns to claim their
/// next free slot. `backends` must not be empty.
fn table(backends: &[u64]) -> Vec<u16> {
    // The size is prime, so a walk with any step visits every slot.
    let walk = |hash: u64| (hash as u32 % SLOTS, 1 + (hash >> 32) as u32 % (SLOTS - 1));
    let mut walks: Vec<_> = backends.iter().map(|id| walk(scramble(*id))).collect();
    let mut slots = vec![EMPTY; SLOTS as usize];
    for index in (0..walks.len()).cycle().take(slots.len()) {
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
fn packed(backends: &[u64]) -> (u32, Vec<u64>) {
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
    pub(crate) fn packed(&mut self, key: u64, backends: &[u64]) -> (u32, Vec<u64>) {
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

    fn backends(count: u64) -> Vec<u64> {
        (1..=count).map(|number| count << 32 | number).collect()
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
            let owners = |backends: &[u64]| -> Vec<_> {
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
