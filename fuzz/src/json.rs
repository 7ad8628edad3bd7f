//! Changes to inputs that have lines of JSON. Nearly every change of bytes leaves such a line unreadable.

use serde_json::Value;
use southd_lab::fuzz::{Mutator, Rng};

pub struct JsonLines(Mutator);

fn lines(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    input.split(|byte| *byte == b'\n')
}

impl JsonLines {
    /// It takes its keys and values from the seeds. `None` if they have no JSON.
    pub fn new(seeds: &[Vec<u8>]) -> Option<Self> {
        let values = seeds.iter().flat_map(|seed| lines(seed)).flat_map(serde_json::from_slice::<Value>);
        let samples = Vec::from_iter(values.filter(Value::is_object));
        (!samples.is_empty()).then(|| Self(Mutator::new(&samples)))
    }

    /// `None` for half of all seeds, and if the line that it picks is not JSON.
    pub fn mutate(&self, input: &[u8], seed: u32) -> Option<Vec<u8>> {
        let (mut random, mut lines) = (Rng::with_seed(seed.into()), Vec::from_iter(lines(input)));
        let line =
            random.choice(lines.iter_mut().filter(|line| line.starts_with(b"{")).collect::<Vec<_>>())?;
        let mut value: Value = serde_json::from_slice(Some(*line).filter(|_| random.bool())?).ok()?;
        self.0.change(&mut value, &mut random);
        let text = value.to_string();
        *line = text.as_bytes();
        Some(lines.join(&b'\n'))
    }
}
