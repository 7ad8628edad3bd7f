//! The result of one check, before it is tied to its resource as a `Problem`.

use crate::Code;

/// An error's code, property and message.
pub(super) type Fault = (Code, String, String);
