//! The agent's side of the flow table: it finds expired flows, which the kernel then checks again and removes.

use southd_bpf::{Error, Map, Object, Pin};

use crate::layout::{self, flow, flow_key};
use crate::rows::NODE;

pub(crate) const EXPIRE: &str = "expire";
const ETHERNET_HEADER: [u8; 14] = [0; 14];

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

    /// Removes expired flows, and the tallies of NICs that have no flow and are not `is_present`.
    pub(crate) fn tend(
        &self,
        object: &Object,
        is_present: impl Fn(u64) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let expire =
            |keys: &[flow_key]| object.run(EXPIRE, &[&ETHERNET_HEADER, bytemuck::cast_slice(keys)].concat());
        let (now, _) = expire(&[])?;
        let (mut expired, mut idle) = (Vec::new(), Vec::new());
        if self.count(NODE)? > 0 {
            self.flows.dump(|key, flow| expired.extend((flow[0].expires <= now).then_some(*key)))?;
        }
        for keys in expired.chunks(layout::EXPIRE_BATCH as usize) {
            expire(keys)?;
        }
        self.usage.dump(|nic, flows| idle.extend((flows == [0]).then_some(*nic)))?;
        idle.into_iter().try_for_each(|nic| if is_present(nic)? { Ok(()) } else { self.usage.delete(&nic) })
    }
}
