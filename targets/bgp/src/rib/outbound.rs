//! The Adj-RIB-Out of one peer and one address family: the routes that have been sent, and those that wait to be sent.
//!
//! What waits is kept as sets of prefixes and not as messages, so a slow peer costs no more than the table itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;

use super::{Export, Path};
use crate::Prefixes;
use crate::family::Family;
use crate::wire::{self, Encoding};

pub struct AdjRibOut {
    family: Family,
    wanted: Export,
    /// The routes that have been sent. One has no path if the peer has asked for a route refresh.
    told: BTreeMap<IpNet, Option<Arc<Path>>>,
    to_announce: BTreeMap<Arc<Path>, BTreeSet<IpNet>>,
    to_withdraw: BTreeSet<IpNet>,
    owes_end_of_rib: bool,
}

impl AdjRibOut {
    pub fn new(family: Family) -> Self {
        let (wanted, told, to_announce, to_withdraw) = Default::default();
        Self { family, wanted, told, to_announce, to_withdraw, owes_end_of_rib: true }
    }

    pub fn want(&mut self, wanted: Export) {
        self.wanted = wanted;
        self.reckon();
    }

    /// Adds the routes of `more` to those that are wanted, and takes away the prefixes that have `gone`.
    pub fn amend<'a>(&mut self, more: Export, gone: impl Iterator<Item = &'a IpNet>) {
        let gone: Vec<_> = gone.filter(|prefix| Family::of(prefix.addr()) == self.family).copied().collect();
        for prefix in &gone {
            if let Some(path) = self.wanted.routes.get(prefix)
                && self
                    .to_announce
                    .get_mut(path)
                    .is_some_and(|queue| queue.remove(prefix) && queue.is_empty())
            {
                self.to_announce.remove(path);
            }
            self.to_withdraw.extend(self.told.contains_key(prefix).then_some(prefix));
        }
        for (prefix, path) in &more.routes {
            self.to_withdraw.remove(prefix);
            if self.told.get(prefix).and_then(Option::as_ref) != Some(path) {
                self.to_announce.entry(path.clone()).or_default().insert(*prefix);
            }
        }
        self.wanted.amend(more, &gone);
    }

    pub fn refresh(&mut self) {
        self.told.values_mut().for_each(|path| *path = None);
        self.reckon();
    }

    fn reckon(&mut self) {
        self.to_announce.clear();
        for (prefix, path) in &self.wanted.routes {
            if self.told.get(prefix).and_then(Option::as_ref) != Some(path) {
                self.to_announce.entry(path.clone()).or_default().insert(*prefix);
            }
        }
        let is_unwanted = |prefix: &&IpNet| !self.wanted.routes.contains_key(prefix);
        self.to_withdraw = self.told.keys().filter(is_unwanted).copied().collect();
    }

    pub fn next_update(&mut self, encoding: Encoding, counts: &mut Prefixes) -> Option<Vec<u8>> {
        if !self.to_withdraw.is_empty() {
            let (prefixes, message) = wire::withdrawal(&mut self.to_withdraw, self.family);
            for prefix in &prefixes {
                self.told.remove(prefix);
            }
            counts.withdrawals_sent += prefixes.len() as u64;
            Some(message)
        } else if let Some((path, mut queue)) = self.to_announce.pop_first() {
            let (prefixes, message) = wire::announcement(&mut queue, &path, encoding);
            self.told.extend(prefixes.iter().map(|prefix| (*prefix, Some(path.clone()))));
            counts.announced += prefixes.len() as u64;
            if !queue.is_empty() {
                self.to_announce.insert(path, queue);
            }
            Some(message)
        } else {
            std::mem::take(&mut self.owes_end_of_rib)
                .then(|| wire::withdrawal(&mut BTreeSet::new(), self.family).1)
        }
    }

    pub fn wanted(&self) -> &Export {
        &self.wanted
    }

    pub fn announced(&self) -> usize {
        self.told.len()
    }
}
