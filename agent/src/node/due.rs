//! `Due`, the set of resources whose status or BGP announcements are out of date and must be recomputed.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Either;
use southd_protocol::ResourceRef;

#[derive(Clone, Debug, Default)]
pub enum Due {
    #[default]
    All,
    Only(BTreeSet<ResourceRef>),
}

impl Due {
    /// Returns what is due, and leaves nothing due.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Only(BTreeSet::new()))
    }

    pub fn add(&mut self, more: impl IntoIterator<Item = ResourceRef>) {
        if let Self::Only(resources) = self {
            resources.extend(more);
        }
    }

    pub fn includes(&self, resource: &ResourceRef) -> bool {
        match self {
            Self::All => true,
            Self::Only(resources) => resources.contains(resource),
        }
    }

    /// The entries of `map` that are due. It does not visit the others.
    pub fn select<'a, V>(
        &self,
        map: &'a BTreeMap<ResourceRef, V>,
    ) -> impl Iterator<Item = (&'a ResourceRef, &'a V)> {
        match self {
            Self::All => Either::Left(map.iter()),
            Self::Only(resources) => Either::Right(resources.iter().filter_map(|it| map.get_key_value(it))),
        }
    }
}
