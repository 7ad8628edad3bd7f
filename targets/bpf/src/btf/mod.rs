//! BTF, the type information that the kernel keeps with a map.

#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod parser;

pub(crate) use parser::{Btf, Fields};
