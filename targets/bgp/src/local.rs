//! The speaker's own side of every session: its settings, and the prefixes that it announces.

use std::ops::Deref;

use ipnet::IpNet;
use southd_tables::ShardedMap;
use southd_tables::bgp::Desired;

/// A `Desired` whose prefixes are held in a form that is cheap to compare.
#[derive(Clone, Default, PartialEq)]
pub struct Local {
    /// Its own `announce` is empty.
    pub settings: Desired,
    pub prefixes: ShardedMap<IpNet, ()>,
}

impl Local {
    /// It announces those of `prefixes` and of `desired`. A unicast prefix of `desired` loses any host bits.
    pub fn new(mut desired: Desired, mut prefixes: ShardedMap<IpNet, ()>) -> Self {
        for prefix in std::mem::take(&mut desired.announce) {
            prefixes.insert(Some(prefix.trunc()).filter(crate::wire::is_unicast).unwrap_or(prefix), ());
        }
        Self { settings: desired, prefixes }
    }
}

impl From<Desired> for Local {
    fn from(desired: Desired) -> Self {
        Self::new(desired, ShardedMap::default())
    }
}

impl Deref for Local {
    type Target = Desired;

    fn deref(&self) -> &Desired {
        &self.settings
    }
}
