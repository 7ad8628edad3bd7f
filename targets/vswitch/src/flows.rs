//! The agent's side of the flow table: it finds expired flows, which the kernel then checks again and removes.

use std::collections::HashSet;

use southd_bpf::{Error, Map, Object, Pin};

use crate::layout::{self, flow, flow_key};
use crate::rows::NODE;

pub(crate) const EXPIRE: &str = "expire";

pub(crate) struct Flows {
    flows: Map<flow_key, flow>,
    usage: Map<u64, i64>,
}

impl Flows {
    pub(crate) fn pins(capacity: u32) -> [Pin; 3] {
        let flows = layout::FLOWS.with_capacity(capacity).pin();
        [layout::USAGE.pin().tied_to(&flows), layout::FRAGMENTS.pin(), flows]
    }

    pub(crate) fn open(object: &Object) -> Result<Self, Error> {
        Ok(Self { flows: object.map(&layout::FLOWS)?, usage: object.map(&layout::USAGE)? })
    }

    pub(crate) fn count(&self, nic: u64) -> Result<u64, Error> {
        Ok(self.usage.get(&nic)?.first().map_or(0, |flows| flows.max(&0).unsigned_abs()))
    }

    /// Removes the flows that have expired, and all that is kept for NICs that are not `is_present`.
    pub(crate) fn tend(
        &self,
        object: &Object,
        is_present: impl Fn(u64) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        // The Ethernet header is all ones to remove flows whether or not they have expired.
        let remove = |header: u8, keys: &[flow_key]| {
            object.run(EXPIRE, &[&[header; 14], bytemuck::cast_slice(keys)].concat())
        };
        let (now, _) = remove(0, &[])?;
        let (mut tallied, mut gone) = (Vec::new(), HashSet::new());
        self.usage.dump(|nic, _| tallied.push(*nic))?;
        for nic in tallied {
            gone.extend((!is_present(nic)?).then_some(nic));
        }
        let (mut expired, mut orphans) = (Vec::new(), Vec::new());
        if self.count(NODE)? > 0 {
            self.flows.dump(|key, flow| match gone.contains(&key.nic) {
                true => orphans.push(*key),
                false => expired.extend((flow[0].expires <= now).then_some(*key)),
            })?;
        }
        for (header, keys) in [(0, expired), (0xff, orphans)] {
            keys.chunks(layout::EXPIRE_BATCH as usize).try_for_each(|keys| remove(header, keys).map(drop))?;
        }
        gone.iter().try_for_each(|nic| self.usage.delete(nic))
    }
}
