//! What one peer was told in one family, and what it is still owed.
//!
//! Debts are kept as sets of prefixes and not as messages, so a slow peer costs no more than the table itself.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::family::Family;
use crate::wire::{self, Dialect};

pub struct AdjRibOut {
    family: Family,
    next_hop: Option<IpAddr>,
    told: BTreeSet<IpNet>,
    to_announce: BTreeSet<IpNet>,
    to_withdraw: BTreeSet<IpNet>,
    owes_end_of_rib: bool,
}

impl AdjRibOut {
    pub fn new(family: Family) -> Self {
        let [told, to_announce, to_withdraw] = Default::default();
        Self { family, next_hop: None, told, to_announce, to_withdraw, owes_end_of_rib: true }
    }

    /// The peer is to hold those of `prefixes` that are of this family, or none without a next hop.
    pub fn want(&mut self, prefixes: &BTreeSet<IpNet>, next_hop: Option<IpAddr>) {
        let has_moved = std::mem::replace(&mut self.next_hop, next_hop) != next_hop;
        let ours =
            prefixes.iter().filter(|prefix| next_hop.is_some() && Family::of(prefix.addr()) == self.family);
        // One that was about to be withdrawn may have missed a change of next hop.
        let is_owed = |prefix: &&IpNet| {
            has_moved
                || !self.told.contains(prefix)
                || self.to_announce.contains(prefix)
                || self.to_withdraw.contains(prefix)
        };
        self.to_announce = ours.filter(is_owed).copied().collect();
        let is_unwanted = |prefix: &&IpNet| next_hop.is_none() || !prefixes.contains(prefix);
        self.to_withdraw = self.told.iter().filter(is_unwanted).copied().collect();
    }

    pub fn refresh(&mut self) {
        self.to_announce.extend(self.told.difference(&self.to_withdraw));
    }

    pub fn next_update(&mut self, asn: u32, dialect: Dialect) -> Option<Vec<u8>> {
        if !self.to_withdraw.is_empty() {
            let (prefixes, message) = wire::withdrawal(&mut self.to_withdraw, self.family);
            for prefix in &prefixes {
                self.told.remove(prefix);
            }
            Some(message)
        } else if let Some(next_hop) = self.next_hop.filter(|_| !self.to_announce.is_empty()) {
            let (prefixes, message) = wire::announcement(&mut self.to_announce, next_hop, asn, dialect);
            self.told.extend(prefixes);
            Some(message)
        } else {
            std::mem::take(&mut self.owes_end_of_rib)
                .then(|| wire::withdrawal(&mut BTreeSet::new(), self.family).1)
        }
    }

    pub fn has_next_hop(&self) -> bool {
        self.next_hop.is_some()
    }

    pub fn announced(&self) -> usize {
        self.told.len()
    }
}
