//! A resource that admission keeps out of the goal, because it does not fit.

use std::sync::Arc;

use southd_protocol::{Code, Document, Problem};

use super::select::Shortage;

/// A resource whose latest version does not fit.
pub struct Withheld {
    pub document: Arc<Document>,
    pub shortage: Shortage,
    /// Whether the version before it stays in force.
    pub has_last_good: bool,
}

impl Withheld {
    pub(super) fn problem(&self) -> Problem {
        Problem::error(Code::OperationNotSupported, "", self.shortage.to_string())
    }
}
