//! The body of the fuzz target `btf`.

use super::Btf;

/// The input is BTF, and then a byte that picks a type. Says whether that type has fields.
pub fn btf(input: &[u8]) -> bool {
    let Some((&id, bytes)) = input.split_last() else { return false };
    let Some((fields, size)) = Btf::parse(bytes).and_then(|btf| btf.layout(id.into())) else { return false };
    // They are used as indexes into keys and values of that size.
    assert!(fields.values().all(|bytes| bytes.start <= bytes.end && bytes.end <= size), "{fields:?} {size}");
    !fields.is_empty()
}
