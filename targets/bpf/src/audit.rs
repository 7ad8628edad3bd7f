//! When a target next reads its maps back, and what that has found.

use crate::{Error, Object};

#[derive(Default)]
pub struct Audit {
    /// Makes the next `apply` read the maps, to find what others have changed and the flows that have expired.
    pub is_due: bool,
    /// How many entries and pins had been changed by others, and were put right.
    pub repairs: u64,
    /// Why the last audit could not renew the pins or remove old flows. It keeps no entry from the kernel.
    pub failure: Option<String>,
}

impl Audit {
    /// Ends an audit that is due with the part that is not about rows: the pins, and what the target must `tend`.
    pub fn finish(&mut self, object: &Object, tend: impl FnOnce() -> Result<(), Error>) {
        if std::mem::take(&mut self.is_due) {
            let repinned = object.repin().map(|pins| self.repairs += pins);
            self.failure = repinned.and_then(|()| tend()).err().map(|error| error.to_string());
        }
    }
}
