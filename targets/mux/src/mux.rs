//! The loaded MUX, and the one step that changes it.

use std::net::IpAddr;
use std::path::Path;

use southd_balancer::Balancer;
use southd_bpf::{Audit, Error, Map, Object, Outcomes, Program, Reconcile, to_ip};
use strum::IntoEnumIterator;

use crate::rows::{Maps, Rows};
use crate::{Tables, Traffic, layout};

static OBJECT: &[u8] = southd_bpf::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/mux.o"));

/// Where a program belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter)]
pub enum Hook {
    #[strum(serialize = "southd_mux")]
    Xdp,
    #[strum(serialize = "by_kernel")]
    FromUplink,
    #[strum(serialize = "learn_next_hop")]
    ToUplink,
    #[strum(serialize = "discard")]
    FromTunnel,
    /// Only for NVGRE.
    #[strum(serialize = "to_tunnel")]
    ToTunnel,
}

/// What a program did with a frame in a test run.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Dropped,
    Passed(Vec<u8>),
    Sent(Vec<u8>),
}

/// Whether the XDP program with this identifier is a MUX's, of this build or of another.
pub fn is_own_xdp(id: u32) -> bool {
    southd_bpf::is_named(id, Hook::Xdp.into())
}

pub struct Mux<O> {
    object: Object,
    maps: Maps<O>,
    balancer: Balancer<O>,
    totals: Map<u32, layout::traffic>,
    /// What the maps hold once their due work is done. Without it, they are read.
    applied: Option<Tables<O>>,
    pub audit: Audit,
    /// For each family, the flows that were held and have since left the table.
    departed: [u64; 2],
}

impl<O: Clone + Ord> Mux<O> {
    /// Loads the programs onto the maps that are pinned in `directory`, and changes no entry.
    pub fn load(directory: Option<&Path>, max_flows: u32) -> Result<Self, Error> {
        let pins =
            Maps::<O>::pins().into_iter().chain(Balancer::<O>::pins(max_flows)).chain([layout::TOTALS.pin()]);
        let programs: Vec<_> = Hook::iter().map(Into::into).collect();
        let object = Object::load(OBJECT, &programs, &pins.collect::<Vec<_>>(), directory)?;
        Ok(Self {
            maps: Maps::open(&object)?,
            balancer: Balancer::open(&object)?,
            totals: object.map(&layout::TOTALS)?,
            object,
            applied: None,
            audit: Audit { is_due: true, ..Audit::default() },
            departed: [0; 2],
        })
    }

    pub fn program(&self, hook: Hook) -> Program<'_> {
        self.object.program(hook.into())
    }

    /// Removes the pins of other builds. It is for when no interface has their programs any more.
    pub fn unpin_others(&self) -> Result<(), Error> {
        self.object.unpin_others()
    }

    /// Makes the kernel hold `desired`, and says what became of each owner's entries.
    pub fn apply(&mut self, desired: &Tables<O>) -> Outcomes<O> {
        let mut outcomes = Outcomes::new();
        let result =
            self.note(desired).and_then(|()| southd_bpf::flush(&mut outcomes, |failed| self.flush(failed)));
        if let Err(error) = result {
            outcomes.insert(desired.machine.owner.clone(), error.to_string());
        }
        self.audit.finish(&self.object, || {
            for (family, live) in (0..).zip(self.balancer.expire()?) {
                self.departed[family as usize] =
                    Traffic::sum(&self.totals.get(&family)?).held.wrapping_sub(live);
            }
            Ok(())
        });
        outcomes
    }

    fn note(&mut self, desired: &Tables<O>) -> Result<(), Error> {
        self.audit.repairs +=
            self.maps.note(self.applied.take().as_ref(), desired, self.audit.is_due, Rows::of)?;
        self.applied = Some(desired.clone());
        self.audit.repairs += self.balancer.note(&desired.groups, self.audit.is_due)?;
        Ok(())
    }

    /// An address becomes a VIP last, and ceases to be one first.
    fn flush(&mut self, failed: &mut dyn FnMut(&O, Error)) -> Result<usize, Error> {
        let Maps { block_sizes, blocks, config, next_hops, vips } = &mut self.maps;
        let mut tables: [&mut dyn Reconcile<O>; _] =
            [config, next_hops, &mut self.balancer, blocks, block_sizes, vips];
        tables.iter_mut().for_each(|table| table.write(failed));
        tables.into_iter().rev().map(|table| table.sweep()).sum()
    }

    pub fn traffic(&self, vip: IpAddr) -> Result<Traffic, Error> {
        Ok(Traffic::sum(&self.maps.vips.map().get(&to_ip(vip))?))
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

    /// Runs a frame through a program, and sends nothing. Flows and counters change.
    pub fn test_run(&self, hook: Hook, frame: &[u8]) -> Result<Verdict, Error> {
        const XDP_PASS: u32 = 2;
        const XDP_TX: u32 = 3;
        const TC_ACT_REDIRECT: u32 = 7;
        const TC_ACT_UNSPEC: u32 = u32::MAX;
        let (action, out) = self.object.run(hook.into(), frame)?;
        Ok(match (hook, action) {
            (Hook::Xdp, XDP_PASS) | (_, TC_ACT_UNSPEC) => Verdict::Passed(out),
            (Hook::Xdp, XDP_TX) | (_, TC_ACT_REDIRECT) => Verdict::Sent(out),
            _ => Verdict::Dropped,
        })
    }
}
