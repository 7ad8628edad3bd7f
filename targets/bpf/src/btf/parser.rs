//! Parses the BTF that the kernel keeps with a map, to find the fields of its key and value.
//!
//! aya does not expose a type's members, and btf-rs is LGPL. The format is in the kernel's
//! `Documentation/bpf/btf.rst`.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::ops::Range;

const INTEGER: u32 = 1;
const ARRAY: u32 = 3;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
const TYPEDEF: u32 = 8;
const FUNCTION_TYPE: u32 = 13;
const VARIABLE: u32 = 14;
const SECTION: u32 = 15;
const TAG: u32 = 17;
const WIDE_ENUM: u32 = 19;

/// Limits on the walk of one type, far above what any map needs. BTF types can form a cycle, and an array can
/// claim four billion items.
const MAX_DEPTH: usize = 32;
const MAX_PARTS: usize = 1 << 16;
const MAX_PATH: usize = 256;

/// The byte range of each integer field. The key is its path, type and size, such as `.way[1].packets __u64
/// 8`.
pub(crate) type Fields = BTreeMap<String, Range<usize>>;

pub(crate) struct Btf<'a> {
    /// The types, in the order of their identifiers, which start at 1. Each is its raw words: a name, a kind
    /// with a count, a size or a type, and whatever its kind adds.
    types: Vec<Vec<u32>>,
    names: &'a [u8],
}

/// The position of a type within a key or value.
struct Place<'a> {
    path: &'a str,
    at: usize,
    depth: usize,
}

fn kind_and_count(info: u32) -> (u32, usize) {
    (info >> 24 & 0x1f, (info & 0xffff) as usize)
}

impl<'a> Btf<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let [_, header, types_at, types_length, names_at, _]: [u32; 6] =
            bytemuck::try_pod_read_unaligned(bytes.get(..24)?).ok()?;
        let section = |at: u32| bytes.get(header as usize + at as usize..);
        let words = section(types_at)?.get(..types_length as usize)?.as_chunks().0;
        let (mut words, mut types) = (words.iter().copied().map(u32::from_ne_bytes), Vec::new());
        while let (Some(name), Some(info), Some(size)) = (words.next(), words.next(), words.next()) {
            let more = match kind_and_count(info) {
                (INTEGER | VARIABLE | TAG, _) => 1,
                (ARRAY, _) => 3,
                (ENUM | FUNCTION_TYPE, count) => 2 * count,
                (STRUCT | UNION | SECTION | WIDE_ENUM, count) => 3 * count,
                _ => 0,
            };
            types.push([name, info, size].into_iter().chain(words.by_ref().take(more)).collect());
        }
        Some(Self { types, names: section(names_at)? })
    }

    fn name(&self, at: u32) -> Option<&str> {
        CStr::from_bytes_until_nul(self.names.get(at as usize..)?)
            .ok()?
            .to_str()
            .ok()
            .filter(|it| it.len() <= MAX_PATH)
    }

    /// The fields of a type, without explicit padding. Returns `None` unless it is made of structs, arrays
    /// and integers.
    pub(crate) fn fields(&self, id: u32) -> Option<Fields> {
        self.layout(id).map(|(fields, _)| fields)
    }

    /// The fields of a type, and its size, within which they all lie.
    pub(super) fn layout(&self, id: u32) -> Option<(Fields, usize)> {
        let (mut fields, mut parts) = (Fields::new(), MAX_PARTS);
        let size = self.walk(id, Place { path: "", at: 0, depth: 0 }, &mut parts, &mut fields)?;
        fields.retain(|name, _| !name.contains(".unused"));
        fields.values().all(|bytes| bytes.end <= size).then_some((fields, size))
    }

    /// Adds a type's fields to `fields`, and returns its size. `parts` is the number of types that may still
    /// be visited.
    fn walk(&self, id: u32, place: Place<'_>, parts: &mut usize, fields: &mut Fields) -> Option<usize> {
        let Place { path, at, depth } = place;
        *parts = parts.checked_sub(1).filter(|_| depth < MAX_DEPTH && path.len() <= MAX_PATH)?;
        let [name, info, size_or_type, ref more @ ..] = self.types.get((id as usize).checked_sub(1)?)?[..]
        else {
            return None;
        };
        let mut enter = |id, path: &str, offset: usize, fields: &mut Fields| {
            self.walk(id, Place { path, at: at.checked_add(offset)?, depth: depth + 1 }, parts, fields)
        };
        match (kind_and_count(info).0, more) {
            // A field is recorded under its outermost type name, which tells `__be16` from `__u16`.
            (kind @ (INTEGER | TYPEDEF), _) => {
                let size = match kind {
                    INTEGER => size_or_type as usize,
                    _ => enter(size_or_type, path, 0, &mut Fields::new())?,
                };
                fields.insert(format!("{path} {} {size}", self.name(name)?), at..at.checked_add(size)?);
                Some(size)
            }
            (ARRAY, &[item, _, count]) => (0..count).try_fold(0, |size: usize, index| {
                size.checked_add(enter(item, &format!("{path}[{index}]"), size, fields)?)
            }),
            // The top bit is set for a struct with bit fields, which is not supported.
            (STRUCT, _) if info >> 31 == 0 => {
                for &[name, member, bits] in more.as_chunks().0 {
                    enter(member, &format!("{path}.{}", self.name(name)?), bits as usize / 8, fields)?;
                }
                Some(size_or_type as usize)
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTE: [u32; 4] = [1, INTEGER << 24, 1, 8];

    /// Parses these types and returns the fields of the first. The name at offset 1 is `x`.
    fn fields(types: &[&[u32]]) -> Option<Vec<(String, Range<usize>)>> {
        let length = 4 * types.concat().len() as u32;
        let words = [&[0x1eb9f, 24, 0, length, length, 3][..], &types.concat()].concat();
        let bytes = [bytemuck::cast_slice::<_, u8>(&words), b"\0x\0"].concat();
        Btf::parse(&bytes)?.fields(1).map(Vec::from_iter)
    }

    #[test]
    fn a_type_that_is_circular_huge_or_overruns_itself_has_no_fields() {
        let array = |item, count| [0, ARRAY << 24, 0, item, 0, count];
        let member_at = |bits| [0, STRUCT << 24 | 1, 2, 1, 2, bits];
        assert_eq!(fields(&[&member_at(8), &BYTE]), Some(vec![(".x x 1".into(), 1..2)]));
        assert_eq!(fields(&[&member_at(16), &BYTE]), None);
        assert_eq!(fields(&[&array(2, 3), &BYTE]).map(|it| it.len()), Some(3));
        assert_eq!(fields(&[&array(2, u32::MAX), &BYTE]), None);
        assert_eq!(fields(&[&array(1, 1)]), None);
        assert_eq!(fields(&[&[1, TYPEDEF << 24, 1]]), None);
    }
}
