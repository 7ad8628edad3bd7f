//! Logs only the first failure of work that is retried, so that the retries do not flood the log.

use crate::Error;

/// Logs the first of a series of failures, and stays quiet until the work has succeeded again.
#[derive(Default)]
pub struct FailureLog {
    is_failing: bool,
}

impl FailureLog {
    pub fn record(&mut self, what: &str, result: Result<(), Error>) {
        if let (false, Err(error)) = (std::mem::replace(&mut self.is_failing, result.is_err()), result) {
            tracing::warn!("{what}: {error}");
        }
    }

    /// Ends the series, so that the next failure is logged.
    pub fn reset(&mut self) {
        self.is_failing = false;
    }
}
