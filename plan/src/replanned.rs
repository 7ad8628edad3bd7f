//! The record of which resources a plan has planned again, so that status, counters and BGP need look at no others.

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
