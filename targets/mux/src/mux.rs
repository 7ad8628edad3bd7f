//! `Mux`, the MUX's loaded BPF programs and maps, and the apply step that brings the maps to their desired state.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::Path;

use southd_balancer::{Balancer, Connection};
use southd_bpf::{
    Error, Map, Object, Outcomes, PreviousMaps, Program, ProgramSize, Reconcile, Resync, Sizes, from_ip,
    to_ip,
};
use southd_drops::Drops;
use southd_shares::{Quotas, Shares};
use southd_tables::mux::{ShardedTables, Uplinks};
use strum::IntoEnumIterator;

use crate::rows::{self, Maps, Rows, Settings};
use crate::shards::{self, FOLD_COUNTS, FreeSlots};
use crate::{Hook, Tables, TraceRun, Traffic, Verdict, layout};

const EXPIRE_HELD: &str = "expire_held";

static OBJECT: &[u8] = southd_bpf::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/mux.o"));

/// Whether the XDP program with this identifier is a MUX's, of this build or of another.
pub fn is_own_xdp(id: u32) -> bool {
    southd_bpf::is_named(id, Hook::Xdp.into())
}

/// The previous build's counters.
struct PreviousCounts {
    vips: PreviousMaps<layout::ip, layout::vip>,
    shards: PreviousMaps<u32, layout::vip_shard>,
    totals: PreviousMaps<u32, layout::traffic>,
}

impl PreviousCounts {
    fn open(object: &mut Object) -> Self {
        Self {
            vips: object.previous_maps(&layout::VIPS),
            shards: object.previous_maps(&layout::VIP_SHARDS),
            totals: object.previous_maps(&layout::TOTALS),
        }
    }

    fn add_to(self, object: &mut Object) -> Result<(), Error> {
        self.vips.add_to(object, "add_to_vips", |vip| layout::vip { tenant: 0, slot: 0, ..vip })?;
        self.totals.add_to(object, "add_to_totals", |counts| counts)?;
        let mut slots = HashMap::new();
        let note = |address: &layout::ip, vip: &[layout::vip]| slots.extend([(vip[0].slot, *address)]);
        match (self.shards.is_empty(), self.vips.is_empty()) {
            (true, _) => return Ok(()),
            (_, true) => object.map(&layout::VIPS)?.dump(note)?,
            _ => self.vips.dump(note)?,
        }
        shards::add_previous(object, &self.shards, &slots)
    }
}

pub struct Mux<O> {
    object: Object,
    maps: Maps<O>,
    balancer: Balancer<O>,
    shares: Shares,
    totals: Map<u32, layout::traffic>,
    previous_maps: Option<PreviousCounts>,
    free_slots: FreeSlots,
    /// What the maps hold once their due work is done. Without it, they are read.
    applied: Option<ShardedTables<O>>,
    pub audit: Resync,
    settings: Settings,
    /// For each family, the flows that were held and have since left the table.
    departed: [u64; 2],
}

fn expire<O: Clone + Ord>(
    balancer: &mut Balancer<O>,
    shares: &Shares,
    totals: &Map<u32, layout::traffic>,
    departed: &mut [u64; 2],
) -> Result<(), Error> {
    for (family, live) in (0..).zip(balancer.tend(shares)?) {
        departed[family as usize] = Traffic::sum(&totals.get(&family)?).held.wrapping_sub(live);
    }
    Ok(())
}

impl<O: Clone + Ord> Mux<O> {
    /// Loads the programs onto the maps that are pinned in `directory`, and changes no entry.
    pub fn load(directory: Option<&Path>, max_flows: u32) -> Result<Self, Error> {
        Self::load_sized(directory, max_flows, &Sizes::new())
    }

    /// The same with other `sizes` for some of the tables that `capacities` names.
    pub fn load_sized(directory: Option<&Path>, max_flows: u32, sizes: &Sizes) -> Result<Self, Error> {
        let pins =
            Maps::<O>::pins().into_iter().chain(Balancer::<O>::pins(max_flows)).chain([layout::TOTALS.pin()]);
        let pins = Vec::from_iter(pins.map(|pin| pin.sized(sizes)).chain([shards::pin(sizes)]));
        let programs: Vec<_> = Hook::iter().map(Into::into).chain([FOLD_COUNTS, EXPIRE_HELD]).collect();
        let mut object = Object::load(OBJECT, &programs, &pins, directory)?;
        Ok(Self {
            maps: Maps::open(&object)?,
            balancer: Balancer::open(&mut object)?,
            previous_maps: Some(PreviousCounts::open(&mut object)),
            free_slots: FreeSlots::open(&object)?,
            shares: Shares::open(&object, southd_balancer::shared(max_flows).into())?,
            totals: object.map(&layout::TOTALS)?,
            object,
            applied: None,
            audit: Resync::due(),
            settings: Settings::default(),
            departed: [0; 2],
        })
    }

    pub fn program(&self, hook: Hook) -> Program<'_> {
        self.object.program(hook.into())
    }

    /// Says whether tunnel packets get the DSCP of the packets in them. It takes effect at the next `apply`.
    pub fn set_copies_dscp(&mut self, copies_dscp: bool) {
        (self.settings.copies_dscp, self.applied) = (copies_dscp, None);
    }

    /// Says whether the tunnel device is shared with a host's switch. It takes effect at the next `apply`.
    pub fn set_hosted(&mut self, is_hosted: bool) {
        (self.settings.is_hosted, self.applied) = (is_hosted, None);
    }

    /// Says where the XDP program takes packets. It takes effect at the next `apply`. Returns whether that is a change.
    pub fn set_uplinks(&mut self, uplinks: Uplinks) -> bool {
        let is_new = self.settings.uplinks != uplinks;
        if is_new {
            (self.settings.uplinks, self.applied) = (uplinks, None);
        }
        is_new
    }

    pub fn is_taking_over(&self) -> bool {
        self.previous_maps.is_some()
    }

    /// Comes between `apply` and attaching the programs: it copies the flows that another build's programs still use.
    pub fn begin_takeover(&mut self) -> Result<(), Error> {
        // The second time there is little to do, so little is missing at the swap.
        (0..2).try_for_each(|_| self.balancer.catch_up(&self.object))
    }

    /// Comes once they have replaced all of those, and lets go of the other build's maps. Says what could not be carried over.
    pub fn end_takeover(&mut self) -> Vec<Error> {
        let Some(counts) = self.previous_maps.take() else { return Vec::new() };
        let copied = self.balancer.catch_up(&self.object);
        self.balancer.end_takeover();
        // The pins go first, so that a crash cannot lead to counting twice.
        let counted = self.object.unpin_others(None).and_then(|()| {
            counts.add_to(&mut self.object)?;
            expire(&mut self.balancer, &self.shares, &self.totals, &mut self.departed)
        });
        self.object.losses.drain(..).chain(copied.err()).chain(counted.err()).collect()
    }

    /// Names the networks that share the tables that packets fill. It takes effect at the next `apply_sharded`, whose
    /// groups say which network each is charged to. Without it, those tables serve whoever comes first.
    pub fn set_shares(&mut self, networks: BTreeMap<u64, Quotas>) {
        self.shares.set(networks);
    }

    pub fn shares(&self) -> &Shares {
        &self.shares
    }

    /// Makes the kernel hold `desired`, and says what became of each owner's entries.
    pub fn apply(&mut self, desired: &Tables<O>) -> Outcomes<O> {
        self.apply_sharded(&desired.into())
    }

    /// The same, at a cost that follows what has changed since the last call.
    pub fn apply_sharded(&mut self, desired: &ShardedTables<O>) -> Outcomes<O> {
        let mut outcomes = Outcomes::new();
        let result = self.note(desired).and_then(|has_read| {
            // A dead back end must leave even if the shares cannot be written.
            let shared = self.shares.write(has_read).map(|is_new| self.audit.is_due |= is_new);
            southd_bpf::flush(&mut outcomes, |failed| self.flush(failed)).and(shared)
        });
        if let Err(error) = result {
            outcomes.insert(desired.machine.owner.clone(), error.to_string());
        }
        self.audit.finish(&self.object, || {
            self.object.run(EXPIRE_HELD, &[0; 14])?;
            // Release 0.1.0 reads no shards, so a rollback loses what they hold.
            shards::fold(&self.object, None)?;
            expire(&mut self.balancer, &self.shares, &self.totals, &mut self.departed)
        });
        outcomes
    }

    /// How many entries each table that the agent fills should have, by its name.
    pub fn rows(&self) -> impl Iterator<Item = (&'static str, usize)> {
        self.maps.rows_by_table().chain(self.balancer.rows_by_table())
    }

    /// Whether the maps should be read back at once, because one has been emptied. It costs a lookup in each.
    pub fn has_drifted(&mut self) -> bool {
        self.audit.is_urgent(self.maps.is_flushed() || self.balancer.is_flushed() || self.shares.is_flushed())
    }

    /// Says whether it has read the maps back.
    fn note(&mut self, desired: &ShardedTables<O>) -> Result<bool, Error> {
        let reads = self.audit.begin(self.maps.rows() + self.balancer.rows());
        let rows = |tables: &_, except: Option<&_>| Rows::of(tables, except, &self.settings);
        let repairs = self.maps.note(self.applied.take().as_ref(), desired, reads, rows)?
            + self.balancer.note_charged(&self.applied.insert(desired.clone()).groups, reads)?;
        self.audit.count(repairs, reads);
        Ok(reads)
    }

    /// An address becomes a VIP last, and ceases to be one first.
    fn flush(&mut self, failed: &mut dyn FnMut(&O, Error)) -> Result<usize, Error> {
        let Maps { block_sizes, blocks, config, next_hops, vips } = &mut self.maps;
        self.free_slots.reserve(vips.unwritten().count(), vips.map())?;
        vips.queued_mut().for_each(|vip| vip.slot = self.free_slots.take());
        let mut tables: [&mut dyn Reconcile<O>; _] =
            [config, next_hops, &mut self.balancer, blocks, block_sizes, vips];
        tables.iter_mut().for_each(|table| table.write(failed));
        tables.into_iter().rev().map(|table| table.sweep()).sum()
    }

    pub fn traffic(&self, vip: IpAddr) -> Result<Traffic, Error> {
        shards::fold(&self.object, Some(to_ip(vip)))?;
        Ok(Traffic::of_vip(&self.maps.vips.map().get(&to_ip(vip))?))
    }

    /// Shows the traffic of every VIP. It is far quicker than asking for each.
    pub fn visit_traffic(&self, mut visit: impl FnMut(IpAddr, Traffic)) -> Result<(), Error> {
        shards::fold(&self.object, None)?;
        self.maps.vips.map().dump(|vip, entry| visit(from_ip(*vip), Traffic::of_vip(entry)))
    }

    /// The traffic of IPv4 and of IPv6, each with the flows that the table holds now.
    pub fn families(&self) -> Result<[(Traffic, u64); 2], Error> {
        let read = |family: u32| {
            let traffic = Traffic::sum(&self.totals.get(&family)?);
            let flows = traffic.held.wrapping_sub(self.departed[family as usize]);
            Ok::<_, Error>((traffic, flows))
        };
        Ok([read(0)?, read(1)?])
    }

    /// Its reasons are `DropReason`s.
    pub fn drops(&self) -> Result<Drops, Error> {
        Drops::open(&self.object)
    }

    /// Calls `removes` for each connection, and deletes those for which it returns true. The next resync counts the
    /// rest again.
    pub fn visit_connections(&self, removes: impl FnMut(Connection) -> bool) -> Result<(), Error> {
        southd_balancer::visit(&self.object, removes)
    }

    pub fn trace_run(&self) -> Result<TraceRun, Error> {
        let shares = |table: &str| rows::is_only_read(table) || southd_balancer::is_only_read(table);
        self.object.trace_spec(OBJECT, shares).map(TraceRun)
    }

    /// For tests: it loads every program, whatever needs it.
    pub fn verify_all(mut self) -> Result<(), Error> {
        self.object.verify_all()
    }

    /// Like `verify_all`, and says how much of the kernel's limits each program uses.
    pub fn program_sizes(mut self) -> Result<Vec<ProgramSize>, Error> {
        self.object.program_sizes(OBJECT)
    }

    /// Runs a frame through a program, and sends nothing. Flows and counters change.
    pub fn test_run(&self, hook: Hook, frame: &[u8]) -> Result<Verdict, Error> {
        Ok(Verdict::of(hook, self.object.run(hook.into(), frame)?))
    }
}
