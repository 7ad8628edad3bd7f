//! How many addresses or MACs of each pool are in use.

use std::collections::BTreeSet;
use std::iter::Sum;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::Goal;
use super::claims::{Claim, number};
use crate::ResourceRef;
use crate::resources::{BalancerManager, LogicalNetwork, MacPool};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The pool's size. It stops at `i64::MAX`, because an IPv6 pool may have more than clients can count.
    pub total: i64,
    pub taken: usize,
}

impl Usage {
    fn of(numbers: RangeInclusive<u128>, taken: usize) -> Self {
        let total = (numbers.end() - numbers.start()).saturating_add(1);
        Self { total: total.try_into().unwrap_or(i64::MAX), taken }
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, it| Self {
            total: sum.total.saturating_add(it.total),
            taken: sum.taken + it.taken,
        })
    }
}

impl Goal {
    /// The usage of a logical network's IP pool by NICs, front ends, public addresses and nodes.
    pub fn usage_of_addresses(&self, network: &ResourceRef, pool: &RangeInclusive<IpAddr>) -> Usage {
        let (start, end) = (*pool.start(), *pool.end());
        let claims = (self.claims.within(Claim::address(network, start)..=Claim::address(network, end)))
            .chain(self.claims.within(Claim::ProviderAddress(start)..=Claim::ProviderAddress(end)));
        let addresses = claims.filter_map(|claim| match claim {
            Claim::Address(_, address) | Claim::ProviderAddress(address) => Some(address),
            _ => None,
        });
        Usage::of(number(&start)..=number(&end), addresses.collect::<BTreeSet<_>>().len())
    }

    pub fn usage_of_macs(&self, pool: &MacPool) -> Usage {
        let claims = self.claims.within(Claim::Mac(pool.start, 0)..=Claim::Mac(pool.end, u64::MAX));
        let macs = claims.filter_map(|claim| if let Claim::Mac(mac, _) = claim { Some(mac) } else { None });
        Usage::of(pool.start.number()..=pool.end.number(), macs.collect::<BTreeSet<_>>().len())
    }

    /// The usage of the pools that public addresses come from.
    pub fn usage_of_public_addresses(&self) -> Usage {
        let pools = self.single::<BalancerManager>().into_iter().flat_map(|manager| &manager.pools);
        let usages = pools.filter_map(|pool| {
            let subnet = self.get::<LogicalNetwork>(&pool.subnet.network)?.subnet(&pool.subnet.id)?;
            let range = subnet.pool(&pool.id).filter(|_| subnet.is_public)?;
            Some(self.usage_of_addresses(&pool.subnet.network, range))
        });
        usages.sum()
    }
}
