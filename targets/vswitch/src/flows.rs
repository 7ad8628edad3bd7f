//! Garbage collection for the flow table. The agent finds expired flows, and the `expire` program checks them
//! again and deletes them.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use southd_bpf::{Error, Map, Object, Pin};
use southd_shares::reserved;

use crate::layout::{self, flow, flow_key};
use crate::resets;
use crate::rows::NODE;

pub(crate) const EXPIRE: &str = "expire";

/// The flow table, with each NIC's count of flows.
pub(crate) struct Flows {
    pub(crate) flows: Map<flow_key, flow>,
    /// The TCP connections that have yet to enter the flow table.
    pub(crate) half_open: [Map<flow_key, flow>; 2],
    usage: Map<u64, layout::usage>,
}

/// Runs the `expire` program on one batch of keys. Returns the programs' current time.
fn expire(object: &Object, keys: &[flow_key], even_live: bool) -> Result<u32, Error> {
    let header = [if even_live { 0xff } else { 0 }; 14];
    Ok(object.run(EXPIRE, &[&header, bytemuck::cast_slice(keys)].concat())?.0)
}

/// Deletes flows if they have expired, or in any case with `even_live`.
pub(crate) fn remove(object: &Object, keys: &[flow_key], even_live: bool) -> Result<(), Error> {
    keys.chunks(layout::EXPIRE_BATCH as usize).try_for_each(|keys| expire(object, keys, even_live).map(drop))
}

impl Flows {
    pub(crate) fn pins(capacity: u32) -> impl Iterator<Item = Pin> {
        let counted = Pin::together([
            layout::FLOWS.with_capacity(capacity).pin(),
            layout::LEASES.with_capacity(capacity).pin(),
            layout::USAGE.pin(),
        ]);
        let recent = [
            layout::FRAGMENTS.pin(),
            reserved(layout::RESERVED_FRAGMENTS).pin(),
            layout::SIGHTINGS.pin(),
            reserved(layout::RESERVED_SIGHTINGS).pin(),
            layout::HALF_OPEN.pin(),
            reserved(layout::RESERVED_HALF_OPEN).pin(),
            layout::PROBED.pin(),
            reserved(layout::RESERVED_PROBED).pin(),
        ];
        counted.into_iter().chain(recent)
    }

    pub(crate) fn open(object: &Object) -> Result<Self, Error> {
        Ok(Self {
            flows: object.map(&layout::FLOWS)?,
            half_open: [object.map(&layout::HALF_OPEN)?, object.map(&layout::RESERVED_HALF_OPEN)?],
            usage: object.map(&layout::USAGE)?,
        })
    }

    pub(crate) fn count(&self, nic: u64) -> Result<u64, Error> {
        Ok(self.usage.get(&nic)?.first().map_or(0, |usage| usage.entries.max(0).unsigned_abs()))
    }

    /// The number of entries of each NIC, and the total under `NODE`.
    fn counts(&self) -> Result<HashMap<u64, layout::usage>, Error> {
        let mut counts = HashMap::new();
        self.usage.dump(|nic, usage| counts.extend([(*nic, usage[0])]))?;
        Ok(counts)
    }

    /// The number of entries of each network. `tenants` maps each NIC to its network.
    pub(crate) fn by_network(&self, tenants: &Map<u64, u64>) -> Result<HashMap<u64, u64>, Error> {
        let (counts, mut by_network) = (self.counts()?, HashMap::new());
        tenants.dump(|nic, network| {
            let entries = counts.get(nic).map_or(0, |usage| usage.entries.max(0).unsigned_abs());
            *by_network.entry(network[0]).or_default() += entries;
        })?;
        Ok(by_network)
    }

    pub(crate) fn open_connections(&self) -> Result<HashMap<(u64, IpAddr), u64>, Error> {
        let (now, mut counts) = (southd_bpf::now(), HashMap::new());
        self.flows.dump(|key, flow| {
            let flow = &flow[0];
            let kind = u32::from(flow.flags) & (layout::HAS_SESSION | layout::ONE_TO_ONE | layout::SNAT_PORT);
            if kind == layout::HAS_SESSION
                && flow.expires.min(flow.idle_at) > now
                && !crate::tcp::is_closed(flow.seen)
            {
                *counts.entry((key.nic, southd_bpf::from_ip(flow.public))).or_default() += 1;
            }
        })?;
        Ok(counts)
    }

    /// Lowers the counts for entries that something else has deleted. While the agent runs, no one else
    /// should delete any, so a walk should have `found` at least as many as were counted `before` it.
    fn correct_counts(
        &self,
        before: &HashMap<u64, layout::usage>,
        mut found: HashMap<u64, i64>,
    ) -> Result<(), Error> {
        found.insert(NODE, found.values().sum());
        for (nic, counted) in before {
            let missing = counted.entries - found.get(nic).unwrap_or(&0);
            if missing > 0
                && let Some(mut usage) = self.usage.get(nic)?.pop()
            {
                usage.entries -= missing;
                self.usage.put(nic, &usage)?;
            }
        }
        Ok(())
    }

    /// Deletes the expired flows, and all entries of NICs for which `is_present` is false. Returns the idle
    /// flows that are due their TCP resets.
    pub(crate) fn tend(
        &self,
        object: &Object,
        is_present: impl Fn(u64) -> Result<bool, Error>,
    ) -> Result<Vec<(flow_key, flow)>, Error> {
        let now = expire(object, &[], false)?;
        let (before, mut gone) = (self.counts()?, HashSet::new());
        for nic in before.keys() {
            gone.extend((!is_present(*nic)?).then_some(*nic));
        }
        let (mut expired, mut orphans, mut idle) = (Vec::new(), Vec::new(), Vec::new());
        let mut found = HashMap::<u64, i64>::new();
        if self.count(NODE)? > 0 {
            self.flows.dump(|key, flow| {
                *found.entry(key.nic).or_default() += 1;
                match gone.contains(&key.nic) {
                    true => orphans.push(*key),
                    false => expired.extend((flow[0].expires <= now).then_some(*key)),
                }
                idle.extend(resets::is_due(key, &flow[0], now).then_some((*key, flow[0])));
            })?;
        }
        self.correct_counts(&before, found)?;
        remove(object, &expired, false)?;
        remove(object, &orphans, true)?;
        gone.iter().try_for_each(|nic| self.usage.delete(nic))?;
        Ok(idle)
    }
}
