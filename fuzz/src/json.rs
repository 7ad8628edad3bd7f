//! Mutates a line of JSON so that it stays JSON. libFuzzer's own mutations of bytes nearly always break the syntax.

use serde_json::Value;
use southd_lab::fuzz::{Mutator, Rng};

pub struct JsonLines(Mutator);

fn lines(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    input.split(|byte| *byte == b'\n')
}

impl JsonLines {
    /// Makes a mutator that draws keys and values from the seeds. `None` if they hold no JSON.
    pub fn new(seeds: &[Vec<u8>]) -> Option<Self> {
        let values = seeds.iter().flat_map(|seed| lines(seed)).flat_map(serde_json::from_slice::<Value>);
        let samples = Vec::from_iter(values.filter(Value::is_object));
        (!samples.is_empty()).then(|| Self(Mutator::new(&samples)))
    }

    /// Mutates one line of the input. It returns `None` for half of all values of `seed`, and if that line is not JSON.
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
