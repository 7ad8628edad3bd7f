//! Reads the properties of one JSON object into Rust values, and collects an error for each bad one.
//!
//! Each type in [`crate::resources`] reads itself through [`Fields`]. This module knows no type of resource.

mod effect;
mod envelope;
mod read_only;
mod reader;
mod references;
mod scalar;
mod unenforced;
mod values;

pub use self::effect::Effect;
pub(crate) use self::effect::Survey;
pub(crate) use self::read_only::strip_read_only;
pub(crate) use self::reader::{Fields, is_given};
pub(crate) use self::scalar::{AddressOrPrefix, Scalar, word};
