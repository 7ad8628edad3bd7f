//! Schedules the periodic resync, in which the switch or the MUX reads its BPF maps back from the kernel and repairs
//! what something else has changed.

use crate::{Error, Object};

/// The maps are read at every resync if they have up to this many rows, at every other one with twice as
/// many, and so on.
const ROWS_PER_RESYNC: usize = 5000;
/// The most resyncs from one reading of the maps to the next.
const LONGEST_WAIT: usize = 6;

/// The state of a target's periodic resync.
#[derive(Default)]
pub struct Resync {
    /// Whether the next `apply` is a resync, which looks for outside changes and for expired flows.
    pub is_due: bool,
    /// How many entries and pins have been repaired after something else changed them.
    pub repairs: u64,
    /// The last resync's error in restoring pins or removing expired flows. Such an error does not stop any map entry
    /// from being written.
    pub failure: Option<String>,
    /// The number of resyncs since the maps were last read.
    waited: usize,
    /// Whether a map was found emptied, and every reading since has found rows to repair.
    is_recovering: bool,
}

impl Resync {
    /// A schedule whose first `apply` is a resync.
    pub fn due() -> Self {
        Self { is_due: true, ..Self::default() }
    }

    /// Makes the next `apply` a resync. A `thorough` one reads the maps however large they are.
    pub fn make_due(&mut self, thorough: bool) {
        self.is_due = true;
        if thorough {
            self.waited = LONGEST_WAIT;
        }
    }

    /// Starts an `apply`. Returns whether it should read back the maps, which have this many `rows`.
    pub fn begin(&mut self, rows: usize) -> bool {
        self.waited += usize::from(self.is_due);
        let reads = self.is_due && self.waited >= rows.div_ceil(ROWS_PER_RESYNC).min(LONGEST_WAIT);
        if reads {
            self.waited = 0;
        }
        reads
    }

    /// Returns whether the maps should be read back at once. After one has been emptied this stays true until
    /// a reading finds nothing to repair, because whatever emptied it may not have finished.
    pub fn is_urgent(&mut self, is_flushed: bool) -> bool {
        self.is_recovering |= is_flushed;
        self.is_recovering
    }

    /// Records the repairs of an `apply`, and whether it `has_read` the maps back.
    pub fn count(&mut self, repairs: u64, has_read: bool) {
        self.repairs += repairs;
        self.is_recovering &= !has_read || repairs > 0;
    }

    /// Ends an `apply`. If it was a resync, this restores lost pins and runs the target's own housekeeping,
    /// `tend`.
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
            let mut resync = Resync::due();
            let reads = (1..=12).filter(|_| resync.begin(rows));
            assert_eq!(Vec::from_iter(reads), Vec::from_iter((period..=12).step_by(period)));
            assert!(!Resync::default().begin(rows));
            resync.make_due(true);
            assert!(resync.begin(rows));
        }
    }
}
