//! Turns the members of security tags into BPF map entries.

use southd_bpf::row;
use southd_tables::switch::TagMembers;

use crate::layout::tag_set;
use crate::maps::Rows;
use crate::routes::{to_id_key, to_prefix_key};

impl<O: Clone + Ord> Rows<O> {
    /// Adds the rows of one network's members, leaving out those that are the same in `except`.
    pub(crate) fn add_tags(&mut self, network: u64, tags: &TagMembers<O>, except: Option<&TagMembers<O>>) {
        for (owner, member) in tags.members.difference(except.map(|it| &it.members)) {
            let keys = member.addresses.iter().map(|address| to_prefix_key(network, &(*address).into()));
            self.tag_members.extend(keys.map(|key| row(key, member.set, owner)));
        }
        for (key, set) in tags.sets.difference(except.map(|it| &it.sets)) {
            let mut value = tag_set { count: set.len() as u64, ..tag_set::default() };
            value.tag.iter_mut().zip(set.iter()).for_each(|(slot, tag)| *slot = tag.to_be());
            self.tag_sets.push(row(to_id_key(*key), value, &tags.owner));
        }
    }
}
