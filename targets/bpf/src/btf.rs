//! The fields of a map's key or value, from the BTF that the kernel keeps with the map.
//!
//! aya does not show a type's members, and btf-rs is LGPL. The format is in the kernel's `Documentation/bpf/btf.rst`.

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

/// The bytes of each integer, by a name such as `.way[1].packets __u64`.
pub(crate) type Fields = BTreeMap<String, Range<usize>>;

pub(crate) struct Btf<'a> {
    /// By identifier, from 1. Each is a name, a kind with a count, a size or a type, and what its kind adds.
    types: Vec<Vec<u32>>,
    names: &'a [u8],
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
        CStr::from_bytes_until_nul(self.names.get(at as usize..)?).ok()?.to_str().ok()
    }

    /// `None` for a type that is not made of structs, arrays and integers. Padding is left out.
    pub(crate) fn fields(&self, id: u32) -> Option<Fields> {
        let mut fields = Fields::new();
        self.walk(id, "", 0, &mut fields)?;
        fields.retain(|name, _| !name.contains(".unused"));
        Some(fields)
    }

    /// Gives the type's size.
    fn walk(&self, id: u32, path: &str, at: usize, fields: &mut Fields) -> Option<usize> {
        let [name, info, size_or_type, ref more @ ..] = self.types.get((id as usize).checked_sub(1)?)?[..]
        else {
            return None;
        };
        match (kind_and_count(info).0, more) {
            // The outermost name tells `__be16` from `__u16`.
            (kind @ (INTEGER | TYPEDEF), _) => {
                let size = match kind {
                    INTEGER => size_or_type as usize,
                    _ => self.walk(size_or_type, path, at, &mut Fields::new())?,
                };
                fields.insert(format!("{path} {}", self.name(name)?), at..at + size);
                Some(size)
            }
            (ARRAY, &[item, _, count]) => (0..count).try_fold(0, |size, index| {
                Some(size + self.walk(item, &format!("{path}[{index}]"), at + size, fields)?)
            }),
            // The top bit is that of a struct with bit fields.
            (STRUCT, _) if info >> 31 == 0 => {
                for &[name, member, bits] in more.as_chunks().0 {
                    self.walk(
                        member,
                        &format!("{path}.{}", self.name(name)?),
                        at + bits as usize / 8,
                        fields,
                    )?;
                }
                Some(size_or_type as usize)
            }
            _ => None,
        }
    }
}
