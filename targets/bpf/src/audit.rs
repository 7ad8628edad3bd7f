//! When a target next reads its maps back, and what that has found.

use crate::{Error, Object};

/// Rows are read back at each audit if there are no more than this, at every second if twice as many, and so on.
const ROWS_PER_AUDIT: usize = 5000;
const LONGEST_WAIT: usize = 6;

#[derive(Default)]
pub struct Audit {
    /// Makes the next `apply` look for what others have changed and the flows that have expired.
    pub is_due: bool,
    /// How many entries and pins had been changed by others, and were put right.
    pub repairs: u64,
    /// Why the last audit could not renew the pins or remove old flows. It keeps no entry from the kernel.
    pub failure: Option<String>,
    /// The audits since rows were last read.
    waited: usize,
    /// Whether a map has been found emptied, and every audit since has had rows to repair.
    is_recovering: bool,
}

impl Audit {
    /// One whose first `apply` is an audit.
    pub fn due() -> Self {
        Self { is_due: true, ..Self::default() }
    }

    /// A `thorough` one reads the rows back however many they are.
    pub fn make_due(&mut self, thorough: bool) {
        self.is_due = true;
        if thorough {
            self.waited = LONGEST_WAIT;
        }
    }

    /// Says whether this `apply` reads back the maps, which have so many `rows`.
    pub fn begin(&mut self, rows: usize) -> bool {
        self.waited += usize::from(self.is_due);
        let reads = self.is_due && self.waited >= rows.div_ceil(ROWS_PER_AUDIT).min(LONGEST_WAIT);
        if reads {
            self.waited = 0;
        }
        reads
    }

    /// Says whether the maps should be read back now. Whoever emptied one may still be at it, so that goes on
    /// until they are found in order.
    pub fn is_urgent(&mut self, is_flushed: bool) -> bool {
        self.is_recovering |= is_flushed;
        self.is_recovering
    }

    /// Notes what an `apply` has found changed by others, and whether it `has_read` the maps back.
    pub fn count(&mut self, repairs: u64, has_read: bool) {
        self.repairs += repairs;
        self.is_recovering &= !has_read || repairs > 0;
    }

    /// Ends an audit that is due with the part that is not about rows: the pins, and what the target must `tend`.
    pub fn finish(&mut self, object: &Object, tend: impl FnOnce() -> Result<(), Error>) {
        if std::mem::take(&mut self.is_due) {
            let repinned = object.repin().map(|pins| self.repairs += pins);
            self.failure = repinned.and_then(|()| tend()).err().map(|error| error.to_string());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_more_rows_there_are_the_less_often_they_are_read() {
        for (rows, period) in [(0, 1), (5000, 1), (12_000, 3), (1 << 20, 6)] {
            let mut audit = Audit::due();
            let reads = (1..=12).filter(|_| audit.begin(rows));
            assert_eq!(Vec::from_iter(reads), Vec::from_iter((period..=12).step_by(period)));
            assert!(!Audit::default().begin(rows));
            audit.make_due(true);
            assert!(audit.begin(rows));
        }
    }
}
