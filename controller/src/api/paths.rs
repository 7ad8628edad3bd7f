//! The paths that the server and the command-line client both know.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub const APPLY: &str = "/southd/v1/apply";
/// Like `APPLY`, but it refuses any query parameter that it does not know.
pub const RECONCILE: &str = "/southd/v2/apply";
pub const STATUS: &str = "/southd/v1/status";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

pub fn escaped(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, ESCAPED)
}

/// The path at which a `resourceRef` is served.
pub fn path_of(reference: &str) -> String {
    format!("/networking/v1/{}", escaped(reference.trim_start_matches('/')))
}
