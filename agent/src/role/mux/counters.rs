//! Reads a MUX's counters, works out their rates, and gives them the names that MS-NCNBI uses.
//!
//! A MUX may have tens of thousands of VIPs, most of them idle. So the VIPs' counters are read only while the MUX's
//! totals change, and are named only for the VIPs whose own counts changed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_mux::{Mux, Traffic};
use southd_plan::{MuxPlan, Summary};
use southd_protocol::ResourceRef;
use southd_protocol::counters::{Counts, VIP_COUNTERS, of_frontend};
use southd_vswitch::Error;

use crate::node::counters::Counters;

/// A rate is measured over this long at least. It is a little under the time between two reports to a controller.
const SHORTEST_WINDOW: Duration = Duration::from_millis(900);

/// The last reading of one VIP, or of one address family.
#[derive(Default, PartialEq)]
struct Sample {
    traffic: Traffic,
    /// The bytes and packets at the start of the current window.
    base: [u64; 2],
    /// Megabits and packets per second, over the window before that.
    rates: [u64; 2],
}

impl Sample {
    fn first(traffic: Traffic) -> Self {
        Self { base: [traffic.bytes, traffic.packets], traffic, rates: [0; 2] }
    }

    /// Takes a new reading, which ends a `window` if one is given. Returns whether it differs from the last.
    fn advance(&mut self, traffic: Traffic, window: Option<Duration>) -> bool {
        let next = match window {
            None => Self { traffic, ..*self },
            Some(window) => {
                let megabits = traffic.bytes.saturating_sub(self.base[0]) as f64 * 8e-6;
                let amounts = [megabits, traffic.packets.saturating_sub(self.base[1]) as f64];
                Self {
                    rates: amounts.map(|amount| (amount / window.as_secs_f64()).round() as u64),
                    ..Self::first(traffic)
                }
            }
        };
        std::mem::replace(self, next) != *self
    }

    /// Whether it will stay as it is for as long as no packet comes.
    fn is_at_rest(&self) -> bool {
        self.rates == [0; 2] && self.base == [self.traffic.bytes, self.traffic.packets]
    }

    /// The counters that MS-NCNBI defines.
    fn counts(&self, flows: u64) -> Counts {
        let Traffic { packets, not_held, syn, ref drops, .. } = self.traffic;
        let dropped = drops.iter().map(|(_, count)| count).sum();
        let values = [packets, dropped, flows, not_held, syn, self.rates[0], self.rates[1]];
        VIP_COUNTERS.into_iter().map(String::from).zip(values).collect()
    }

    /// The counters that southd adds, such as drops by reason.
    fn diagnostics(&self) -> impl Iterator<Item = (String, u64)> {
        let drops = self
            .traffic
            .drops
            .iter()
            .map(|(reason, count)| (format!("Drop{}", <&str>::from(reason)), *count));
        let recovered = Some(("RecoveredFlows".into(), self.traffic.recovered)).filter(|it| it.1 > 0);
        drops.chain([("PacketsByKernel".into(), self.traffic.by_kernel)]).chain(recovered)
    }
}

fn add(sums: &mut Counts, counts: impl IntoIterator<Item = (String, u64)>) {
    counts.into_iter().for_each(|(name, count)| *sums.entry(name).or_default() += count);
}

/// The counters of the MUX, and of its load balancers and public addresses.
pub struct MuxCounters {
    counters: Counters,
    families: Option<[Sample; 2]>,
    /// Each VIP's reading, with the load balancer or public address that has it.
    vips: HashMap<IpAddr, (ResourceRef, Sample)>,
    /// The VIPs that each load balancer or public address had when it was last read.
    by_owner: BTreeMap<ResourceRef, Vec<IpAddr>>,
    /// The resources that have been planned again since the last reading.
    pub replanned: BTreeSet<ResourceRef>,
    window_start: Instant,
    /// Whether the last reading found any change. A packet may have been half counted then.
    was_moving: bool,
}

impl MuxCounters {
    pub fn new() -> Self {
        let (counters, families, vips, by_owner, replanned, was_moving) = Default::default();
        Self { counters, families, vips, by_owner, replanned, window_start: Instant::now(), was_moving }
    }

    /// Returns the current counters. `repairs` counts repairs of drift; when it changes, any map may have been altered,
    /// so all VIPs are read.
    pub fn read(
        &mut self,
        node: &ResourceRef,
        plan: &MuxPlan,
        mux: &Mux<ResourceRef>,
        repairs: u64,
    ) -> Result<Counters, Error> {
        let window = Some(self.window_start.elapsed()).filter(|elapsed| *elapsed >= SHORTEST_WINDOW);
        let totals = mux.families()?;
        self.window_start += window.unwrap_or_default();
        let families =
            self.families.get_or_insert_with(|| totals.clone().map(|(traffic, _)| Sample::first(traffic)));
        let (mut own, mut is_moving) = (Counts::from([("DriftRepairs".into(), repairs)]), false);
        for ((family, sample), (traffic, flows)) in ["IPv4", "IPv6"].into_iter().zip(families).zip(totals) {
            is_moving |= sample.advance(traffic, window) || !sample.is_at_rest();
            add(&mut own, sample.counts(flows).into_iter().map(|(name, count)| (name + family, count)));
            add(&mut own, sample.diagnostics());
        }
        is_moving |= self.counters.get(node).is_some_and(|last| last.get("DriftRepairs") != Some(&repairs));
        if self.counters.get(node).is_none_or(|last| **last != own) {
            self.counters.insert(node.clone(), Arc::new(own));
        }

        let mut owners = self.follow_plan(plan, mux)?;
        if std::mem::replace(&mut self.was_moving, is_moving) || is_moving {
            mux.visit_traffic(|vip, traffic| {
                if let Some((owner, sample)) = self.vips.get_mut(&vip) {
                    owners.extend(sample.advance(traffic, window).then(|| owner.clone()));
                }
            })?;
        }
        for (owner, part) in owners.iter().filter_map(|owner| plan.lb_services().get_key_value(owner)) {
            self.describe(owner, &part.summary);
        }
        // Only now, so that a reading which fails leaves them due.
        self.replanned.clear();
        Ok(self.counters.clone())
    }

    /// Forgets the replanned resources' counters, and reads their VIPs again. Returns those resources.
    fn follow_plan(
        &mut self,
        plan: &MuxPlan,
        mux: &Mux<ResourceRef>,
    ) -> Result<BTreeSet<ResourceRef>, Error> {
        let mut samples = HashMap::new();
        for resource in &self.replanned {
            self.counters.remove(resource);
            let vips = self.by_owner.remove(resource).into_iter().flatten();
            samples.extend(vips.filter_map(|vip| self.vips.remove_entry(&vip)));
        }
        for (owner, part) in self.replanned.iter().filter_map(|owner| plan.lb_services().get_key_value(owner))
        {
            let vips = self.by_owner.entry(owner.clone()).or_default();
            for vip in part.summary.vips.iter().map(|vip| vip.address) {
                // The kernel's counts begin again if the VIP went and came back since the last reading.
                let traffic = mux.traffic(vip)?;
                let sample = match samples.remove(&vip) {
                    Some((_, old)) if old.traffic.packets <= traffic.packets => old,
                    _ => Sample::first(traffic),
                };
                self.vips.insert(vip, (owner.clone(), sample));
                vips.push(vip);
            }
        }
        Ok(self.replanned.clone())
    }

    /// Makes the counters of one load balancer and of its public addresses, or of one NIC's public address.
    fn describe(&mut self, owner: &ResourceRef, summary: &Summary) {
        let mut all = BTreeMap::<_, Counts>::new();
        for (vip, (_, sample)) in
            summary.vips.iter().filter_map(|vip| Some((vip, self.vips.get(&vip.address)?)))
        {
            let counts = sample.counts(sample.traffic.opened);
            if let Some(frontend) = &vip.frontend {
                let of_frontend = counts.iter().map(|(name, count)| (of_frontend(name, frontend), *count));
                add(all.entry(owner).or_default(), of_frontend);
            }
            for resource in vip.public.iter().filter(|public| *public != owner).chain([owner]) {
                add(all.entry(resource).or_default(), counts.clone().into_iter().chain(sample.diagnostics()));
            }
        }
        for (resource, counts) in all {
            self.counters.insert(resource.clone(), Arc::new(counts));
        }
    }
}
