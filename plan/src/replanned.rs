//! The record of which resources a plan has planned again, so that status, counters and BGP need look at no others.

use std::collections::BTreeSet;

use southd_protocol::ResourceRef;

/// It is no part of what is planned, so two plans that differ only in it are equal.
#[derive(Debug, Default)]
pub(crate) struct Replanned(pub BTreeSet<ResourceRef>);

impl PartialEq for Replanned {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
