//! Coverage-guided fuzzing of the parsers. docs/internals/testing.md says how to run it.
//!
//! A target's body is a plain function, so tests/replay.rs runs it with no instrumented build. A body that needs
//! a crate's private items is in that crate, behind its feature `fuzzing`. No product crate may depend on this one.

pub mod btf;
pub mod channel;
pub mod dhcp;
pub mod goal;
pub mod rest;
pub mod saved_state;

mod controller;
mod json;
mod target;

pub use target::Target;

/// Turns a file of fuzz_targets/ into a libFuzzer program or, within tests/replay.rs, into a test.
#[macro_export]
macro_rules! target {
    ($target:expr) => {
        const TARGET: $crate::Target = $target;

        #[cfg(not(test))]
        libfuzzer_sys::fuzz_target!(init: TARGET.prepare(), |input: &[u8]| {
            (TARGET.body)(input);
        });

        #[cfg(not(test))]
        libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
            TARGET.mutate(data, size, most, seed).unwrap_or_else(|| libfuzzer_sys::fuzzer_mutate(data, size, most))
        });

        #[test]
        fn takes_its_seeds_and_survives_its_findings() {
            TARGET.replay();
        }
    };
}
