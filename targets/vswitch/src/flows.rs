//! The agent's side of the flow table: it finds expired flows, which the kernel then checks again and removes.

use std::collections::HashSet;

use southd_bpf::{Error, Map, Object, Pin};

use crate::layout::{self, flow, flow_key, session};
use crate::resets;
use crate::rows::NODE;

pub(crate) const EXPIRE: &str = "expire";

pub(crate) struct Flows {
    pub(crate) flows: Map<flow_key, flow>,
    pub(crate) sessions: Map<flow_key, session>,
    usage: Map<u64, layout::usage>,
}

/// Gives the programs' time.
fn expire(object: &Object, keys: &[flow_key], even_live: bool) -> Result<u32, Error> {
    let header = [if even_live { 0xff } else { 0 }; 14];
    Ok(object.run(EXPIRE, &[&header, bytemuck::cast_slice(keys)].concat())?.0)
}

/// Removes flows and sessions, those that have expired or `even_live` ones.
pub(crate) fn remove(object: &Object, keys: &[flow_key], even_live: bool) -> Result<(), Error> {
    keys.chunks(layout::EXPIRE_BATCH as usize).try_for_each(|keys| expire(object, keys, even_live).map(drop))
}

impl Flows {
    pub(crate) fn pins(capacity: u32) -> impl Iterator<Item = Pin> {
        let counted = Pin::together([
            layout::FLOWS.with_capacity(capacity).pin(),
            layout::SESSIONS.with_capacity(capacity).pin(),
            layout::LEASES.with_capacity(capacity).pin(),
            layout::USAGE.pin(),
        ]);
        let fragments = [layout::FRAGMENTS.pin(), layout::TRANSLATED_FRAGMENTS.pin()];
        counted.into_iter().chain(fragments).chain([layout::SIGHTINGS.pin(), layout::PROBED.pin()])
    }

    pub(crate) fn open(object: &Object) -> Result<Self, Error> {
        Ok(Self {
            flows: object.map(&layout::FLOWS)?,
            sessions: object.map(&layout::SESSIONS)?,
            usage: object.map(&layout::USAGE)?,
        })
    }

    pub(crate) fn count(&self, nic: u64) -> Result<u64, Error> {
        Ok(self.usage.get(&nic)?.first().map_or(0, |usage| usage.entries.max(0).unsigned_abs()))
    }

    /// Removes the flows that have expired, and all that is kept for NICs that are not `is_present`.
    ///
    /// Gives the sessions whose resets are due.
    pub(crate) fn tend(
        &self,
        object: &Object,
        is_present: impl Fn(u64) -> Result<bool, Error>,
    ) -> Result<Vec<(flow_key, session)>, Error> {
        let now = expire(object, &[], false)?;
        let (mut tallied, mut gone) = (Vec::new(), HashSet::new());
        self.usage.dump(|nic, _| tallied.push(*nic))?;
        for nic in tallied {
            gone.extend((!is_present(nic)?).then_some(nic));
        }
        let (mut expired, mut orphans, mut idle) = (Vec::new(), Vec::new(), Vec::new());
        let mut sort = |key: &flow_key, expires| match gone.contains(&key.nic) {
            true => orphans.push(*key),
            false => expired.extend((expires <= now).then_some(*key)),
        };
        if self.count(NODE)? > 0 {
            self.flows.dump(|key, flow| sort(key, flow[0].expires))?;
            self.sessions.dump(|key, session| {
                sort(key, session[0].expires);
                idle.extend(resets::is_due(key, &session[0], now).then_some((*key, session[0])));
            })?;
        }
        remove(object, &expired, false)?;
        remove(object, &orphans, true)?;
        gone.iter().try_for_each(|nic| self.usage.delete(nic))?;
        Ok(idle)
    }
}
