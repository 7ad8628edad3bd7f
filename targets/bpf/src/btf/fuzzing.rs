//! The body of the fuzz target `btf`.

use super::Btf;

/// Parses the input as BTF followed by one byte that selects a type. Returns whether that type has fields.
pub fn btf(input: &[u8]) -> bool {
    let Some((&id, bytes)) = input.split_last() else { return false };
    let Some((fields, size)) = Btf::parse(bytes).and_then(|btf| btf.layout(id.into())) else { return false };
    // Callers use these ranges to index keys and values of that size.
    assert!(fields.values().all(|bytes| bytes.start <= bytes.end && bytes.end <= size), "{fields:?} {size}");
    !fields.is_empty()
}
