//! Gives each VIP a slot in `vip_shards`, the array in which the programs keep its busiest counters.

use std::collections::{HashMap, HashSet};

use southd_bpf::{Error, Map, Object, Pin, PreviousMaps, Sizes, processors};

use crate::layout::{MAX_SHARDS, SHARD_BLOCK, VIP_SHARDS, VIPS, ip, vip, vip_shard};

pub(crate) const FOLD_COUNTS: &str = "fold_counts";

/// The number of shards of each VIP on this machine.
pub(crate) fn count() -> u32 {
    processors().next_power_of_two().min(MAX_SHARDS)
}

/// The slot that an entry of the array belongs to.
fn slot_at(index: u32) -> u64 {
    (index / (SHARD_BLOCK * count()) * SHARD_BLOCK + index % SHARD_BLOCK).into()
}

/// The array's pin. A new table of VIPs hands out the slots anew, so it gets a new array too.
pub(crate) fn pin(sizes: &Sizes) -> Pin {
    let vips = sizes.get(VIPS.name()).copied().unwrap_or(VIPS.capacity);
    let spec = VIP_SHARDS.with_capacity(vips.next_multiple_of(SHARD_BLOCK) * count());
    spec.pin().tied_to(&format!("{} {vips}", VIPS.layout))
}

/// Moves the counts of one VIP, or of all, from the shards into `vips`.
pub(crate) fn fold(object: &Object, only: Option<ip>) -> Result<(), Error> {
    object.run(FOLD_COUNTS, &[&[0; 14], bytemuck::cast_slice(only.as_slice())].concat()).map(drop)
}

/// Adds what a previous build's programs have counted in `shards` to this build's VIPs. `slots` has the VIP that each
/// slot had then.
pub(crate) fn add_previous(
    object: &mut Object,
    shards: &PreviousMaps<u32, vip_shard>,
    slots: &HashMap<u64, ip>,
) -> Result<(), Error> {
    let mut counted = Vec::new();
    shards.dump(|index, shard| {
        let address = slots.get(&slot_at(*index)).filter(|_| shard[0] != vip_shard::default());
        counted.extend(address.map(|address| (*address, shard[0])));
    })?;
    counted.into_iter().try_for_each(|(address, vip_shard { packets, bytes, syn, opened, .. })| {
        let counts = vip { packets, bytes, syn, opened, ..vip::default() };
        object.load_program("add_to_vips")?;
        object
            .run(
                "add_to_vips",
                &[&[0; 14], bytemuck::bytes_of(&address), bytemuck::bytes_of(&counts)].concat(),
            )
            .map(drop)
    })
}

/// The slots that no VIP has.
pub(crate) struct FreeSlots {
    shards: Map<u32, vip_shard>,
    /// Their shards are zero. The slots of VIPs that have gone are found only when these run out.
    known: Vec<u64>,
}

impl FreeSlots {
    pub(crate) fn open(object: &Object) -> Result<Self, Error> {
        Ok(Self { shards: object.map(&VIP_SHARDS)?, known: Vec::new() })
    }

    /// Makes sure that `wanted` slots are known, if `vips` leaves that many free.
    pub(crate) fn reserve(&mut self, wanted: usize, vips: &Map<ip, vip>) -> Result<(), Error> {
        if self.known.len() >= wanted {
            return Ok(());
        }
        let (mut taken, mut stale) = (HashSet::new(), Vec::new());
        vips.dump(|_, vip| taken.extend([vip[0].slot]))?;
        self.shards.dump(|index, shard| {
            stale.extend(
                (shard[0] != vip_shard::default() && !taken.contains(&slot_at(*index))).then_some(*index),
            )
        })?;
        stale.iter().try_for_each(|index| self.shards.put(index, &vip_shard::default()))?;
        self.known = (0..vips.capacity().into()).rev().filter(|slot| !taken.contains(slot)).collect();
        Ok(())
    }

    /// A slot for a new VIP. If there is none, the table of VIPs is full too, and will refuse it.
    pub(crate) fn take(&mut self) -> u64 {
        self.known.pop().unwrap_or_default()
    }
}
