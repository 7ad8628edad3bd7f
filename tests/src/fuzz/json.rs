//! Random changes to JSON. Most leave it well formed, so that they get past the parser.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Rng, mutate, pick};

/// Replaces parts of a JSON value with parts of some samples, or with odd values.
pub struct Mutator {
    /// The values that the samples have under each key.
    by_key: BTreeMap<String, Vec<Value>>,
    odd: Vec<Value>,
}

/// Adds to `found` the JSON pointer of each value within this one, with the last key on the way to it.
fn places(value: &Value, pointer: &str, key: &str, found: &mut Vec<(String, String)>) {
    let members =
        value.as_object().into_iter().flatten().map(|(key, inner)| (key.clone(), key.as_str(), inner));
    let items =
        value.as_array().into_iter().flatten().enumerate().map(|(at, item)| (at.to_string(), key, item));
    for (step, key, inner) in members.chain(items) {
        let pointer = format!("{pointer}/{}", step.replace('~', "~0").replace('/', "~1"));
        places(inner, &pointer, key, found);
        found.push((pointer, key.into()));
    }
}

impl Mutator {
    pub fn new<'a>(samples: impl IntoIterator<Item = &'a Value>) -> Self {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for sample in samples {
            let mut found = Vec::new();
            places(sample, "", "", &mut found);
            for (pointer, key) in found {
                by_key.entry(key).or_default().extend(sample.pointer(&pointer).cloned());
            }
        }
        let numbers =
            [0, 1, 7, 8, 31, 32, 33, 127, 128, 129, 255, 4095, 4096, 65_535, 65_536, 1 << 24, 1 << 32];
        let texts = "* - . .. / \u{0} é\u{202e}\n\"\\ İ 0-0 9-1 65535-65535 1.65536 0.0.0.0 255.255.255.255 :: ff02::1 \
            ::ffff:10.1.1.4 fe80::1 0.0.0.0/0 ::/0 10.1.1.0/31 10.1.1.4/32 10.0.0.0/8 255.255.255.252/30 fd00:1::/127 \
            ffff:ffff:ffff:ffff:ffff:ffff:ffff:fff0/124 FFFFFFFFFFFF 000000000000 Dynamic Unmanaged All INTERNET";
        let odd = [
            json!(null),
            json!(true),
            json!(false),
            json!([]),
            json!({}),
            json!(""),
            json!(-1),
            json!(1e300),
        ];
        let odd = odd.into_iter().chain([u64::MAX].into_iter().chain(numbers).map(Value::from));
        Self {
            by_key,
            odd: odd.chain(texts.split(' ').map(Value::from)).chain(["x".repeat(300).into()]).collect(),
        }
    }

    pub fn change(&self, value: &mut Value, random: &mut Rng) {
        let mut found = Vec::new();
        places(value, "", "", &mut found);
        let Some((pointer, key)) = random.choice(found) else { return };
        let (key, (other, others)) = (&key, random.choice(&self.by_key).expect("samples"));
        match (random.u8(..8), value.pointer_mut(&pointer).expect("a place")) {
            (0..3, Value::Array(items)) if !items.is_empty() => items.push(pick(random, items)),
            (0..3, Value::Object(members)) => drop(members.insert(other.clone(), pick(random, others))),
            (0, Value::String(text)) if !text.is_empty() => {
                let mut bytes = std::mem::take(text).into_bytes();
                mutate(&mut bytes, random);
                *text = String::from_utf8_lossy(&bytes).into();
            }
            (..5, place) => *place = pick(random, self.by_key.get(key).unwrap_or(others)),
            (_, place) => *place = pick(random, &self.odd),
        }
    }

    /// The text of a changed copy of `sample`. Now and then it is not JSON.
    pub fn text(&self, sample: &Value, random: &mut Rng) -> Vec<u8> {
        let mut value = sample.clone();
        (0..random.u8(1..3)).for_each(|_| self.change(&mut value, random));
        let mut text = value.to_string().into_bytes();
        if random.u8(..10) == 0 {
            mutate(&mut text, random);
        }
        text
    }
}
