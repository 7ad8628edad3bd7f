//! Turns JSON input, from a goal file or a request, into typed resources.
//!
//! The reader is tolerant, because Microsoft's controller and PowerShell write the same resource in many ways. It takes
//! keys in any letter case, numbers as strings, UTF-16, and a bare item in place of a list of one.

mod added_properties;
mod encoding;
mod entry;
mod files;
mod input;
mod missing_reference;
mod one_resource;
mod spans;
pub mod survey;
mod write_back;

pub use self::entry::{Entry, Invalid, Reading};
pub use self::files::{empty_directory, file, file_bytes, list_files, paths, watched_file};
pub use self::input::{bytes, json};
pub use self::one_resource::{named, resource, stored};
pub use self::write_back::with_derived;
