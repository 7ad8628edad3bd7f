//! Seeded random changes for the mutation tests, which have `mutated` in their names. `make fuzz` runs those for
//! longer, and with a new seed.

mod frames;
mod goal;
mod json;
mod messages;

pub use fastrand::Rng;

pub use self::frames::{Frames, MARKER};
pub use self::goal::goal;
pub use self::json::Mutator;
pub use self::messages::node_messages;

fn setting(name: &str) -> u64 {
    let number = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} is not a number"));
    std::env::var(name).map_or(1, number)
}

/// A random generator whose seed is `SOUTHD_SEED`, or 1.
pub fn random() -> Rng {
    Rng::with_seed(setting("SOUTHD_SEED"))
}

/// How many rounds a test should run: its `usual` number, times `SOUTHD_SCALE`.
pub fn rounds(usual: usize) -> usize {
    usual * setting("SOUTHD_SCALE") as usize
}

pub fn pick<T: Clone>(random: &mut Rng, items: &[T]) -> T {
    items[random.usize(..items.len())].clone()
}

/// Makes a few small random changes to some bytes.
pub fn mutate(bytes: &mut Vec<u8>, random: &mut Rng) {
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        match (random.u8(..8), bytes.get_mut(at)) {
            (0, _) => bytes.truncate(at),
            (1, Some(_)) => drop(bytes.remove(at)),
            (2, _) => bytes.extend_from_within(at..),
            (3, Some(byte)) => *byte ^= 1 << random.u8(..8),
            (4, Some(byte)) => *byte = byte.wrapping_add(pick(random, &[1, 255])),
            (5, Some(byte)) => {
                *byte = pick(random, &[0, 1, 2, 3, 4, 5, 6, 14, 15, 16, 32, 33, 128, 129, 255])
            }
            (6, Some(byte)) => *byte = random.u8(..),
            _ => bytes.insert(at, random.u8(..)),
        }
    }
}
