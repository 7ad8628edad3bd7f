//! `Fault`, the error that one validation check returns. It becomes a `Problem` once its resource is added.

use crate::Code;

/// An error's code, property and message.
pub(super) type Fault = (Code, String, String);
