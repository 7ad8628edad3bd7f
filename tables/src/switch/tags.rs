//! The membership of security tags: which tags each address of a network has.
//!
//! Filters name tags and never their members, so a NIC that joins a tag changes only its own entries here.

use std::net::IpAddr;
use std::sync::Arc;

use crate::ShardedMap;

/// The number of a security tag.
pub type TagId = u64;

/// The tags of one NIC, in order. It has at most `numbers::MAX_TAGS`.
pub type TagSet = Arc<[TagId]>;

/// A NIC that is in at least one tag.
#[derive(Debug, PartialEq)]
pub struct TagMember {
    pub addresses: Vec<IpAddr>,
    /// The key of its tags in `TagMembers::sets`.
    pub set: u64,
}

/// The tagged NICs of one network, wherever they are.
#[derive(Clone, Debug)]
pub struct TagMembers<O> {
    pub owner: O,
    pub members: ShardedMap<O, Arc<TagMember>>,
    /// Each combination of tags that some member has, by a nonzero key that no other network uses.
    pub sets: ShardedMap<u64, TagSet>,
}

impl<O: Ord> PartialEq for TagMembers<O> {
    fn eq(&self, other: &Self) -> bool {
        (&self.owner, &self.members, &self.sets) == (&other.owner, &other.members, &other.sets)
    }
}
