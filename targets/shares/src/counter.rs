//! Limits each network to its share of something that the agent itself allocates, such as sockets.

use std::collections::HashMap;

use crate::{Limits, Usage};

#[derive(Default)]
struct Account {
    usage: Usage,
    quota: Option<u64>,
}

/// Each network's use of one resource.
#[derive(Default)]
pub struct Counter {
    limits: Limits,
    accounts: HashMap<u64, Account>,
    total: u64,
}

impl Counter {
    /// Divides `capacity` among the `networks`, each with its quota. Networks that were already there keep
    /// their counts.
    pub fn set(&mut self, capacity: u64, networks: impl Iterator<Item = (u64, Option<u64>)>) {
        let usage = |network| self.accounts.get(&network).map(|it| it.usage).unwrap_or_default();
        self.accounts =
            networks.map(|(network, quota)| (network, Account { usage: usage(network), quota })).collect();
        self.limits = Limits::new(capacity, self.accounts.len());
        self.total = self.accounts.values().map(|account| account.usage.used).sum();
    }

    /// Charges `amount` to a network and returns true, or counts a refusal and returns false.
    pub fn take(&mut self, network: u64, amount: u64) -> bool {
        let Some(Account { usage, quota }) = self.accounts.get_mut(&network) else { return false };
        let is_admitted = self.limits.admits(usage.used + amount, self.total + amount, *quota);
        match is_admitted {
            true => (usage.used, self.total) = (usage.used + amount, self.total + amount),
            false => usage.refused += 1,
        }
        is_admitted
    }

    pub fn give_back(&mut self, network: u64, amount: u64) {
        if let Some(Account { usage, .. }) = self.accounts.get_mut(&network) {
            let amount = amount.min(usage.used);
            (usage.used, self.total) = (usage.used - amount, self.total - amount);
        }
    }

    /// Starts a new period, for a resource that is limited as a rate.
    pub fn reset(&mut self) {
        self.accounts.values_mut().for_each(|account| account.usage.used = 0);
        self.total = 0;
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    pub fn usage(&self) -> impl Iterator<Item = (u64, Usage)> {
        self.accounts.iter().map(|(network, account)| (*network, account.usage))
    }
}
