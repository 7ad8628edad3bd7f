//! Records which resources have been planned again, so that status, counters and BGP can skip all the others.

use std::collections::BTreeSet;

use southd_protocol::ResourceRef;

/// The resources that were planned again. It is bookkeeping and not part of the plan, so any two compare equal.
#[derive(Debug, Default)]
pub(crate) struct Replanned(pub BTreeSet<ResourceRef>);

impl PartialEq for Replanned {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
