//! Measures JSON without parsing or copying it, so that limits can be checked cheaply.

use std::io::{self, Write};

use serde::Serialize;

/// Whether the arrays and objects of a text have more than `limit` members, down to a `depth` of nesting.
///
/// Call this before parsing. A parsed object can take a hundred times the memory of its text, so each counts as three
/// more members.
pub fn has_more_values(text: &[u8], limit: usize, depth: usize) -> bool {
    let (mut values, mut level, mut bytes) = (0, 0usize, text.iter());
    while text.len() > limit
        && let Some(byte) = bytes.next()
    {
        match byte {
            b'"' => loop {
                match bytes.next() {
                    Some(b'"') | None => break,
                    Some(b'\\') => _ = bytes.next(),
                    _ => {}
                }
            },
            b']' | b'}' => level = level.saturating_sub(1),
            b'[' | b'{' | b',' => {
                level += usize::from(*byte != b',');
                values += if level > depth {
                    0
                } else if *byte == b'{' {
                    4
                } else {
                    1
                };
                if values > limit {
                    return true;
                }
            }
            _ => {}
        }
    }
    false
}

/// The length of a value as JSON.
pub fn bytes(value: &impl Serialize) -> usize {
    struct Count(usize);
    impl Write for Count {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut count = Count(0);
    // A value that is not JSON is never sent, so its length does not matter.
    let _ = serde_json::to_writer(&mut count, value);
    count.0
}

/// Splits items into batches that each fit a line of the channel with room to spare. No batch is empty.
pub fn batches<T: Serialize, B: Default + Extend<T>>(items: impl IntoIterator<Item = T>) -> Vec<B> {
    let (mut batches, mut filled) = (Vec::<B>::new(), 0);
    for item in items {
        let size = bytes(&item);
        if batches.is_empty() || filled + size > crate::limits::MESSAGE_BYTES / 4 {
            batches.push(B::default());
            filled = 0;
        }
        filled += size;
        if let Some(batch) = batches.last_mut() {
            batch.extend([item]);
        }
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_counted_outside_strings_and_down_to_a_depth() {
        let text = br#"[1, {"a,\"[": [2, 3]}, "\\", 4]"#;
        let count = |depth| (0..).find(|limit| !has_more_values(text, *limit, depth));
        assert_eq!([1, 2, 3].map(count), [4, 8, 10].map(Some));
    }
}
