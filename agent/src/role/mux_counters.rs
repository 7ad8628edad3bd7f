//! The MUX's counts under the specification's names, with the rates that follow from them.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use southd_mux::{Mux, Traffic};
use southd_plan::MuxPlan;
use southd_protocol::ResourceRef;
use southd_protocol::counters::{Counts, VIP_COUNTERS, of_frontend};
use southd_vswitch::Error;

/// A rate is measured over this long at least. It is a little under the time between two reports to a controller.
const SHORTEST_WINDOW: Duration = Duration::from_millis(900);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    Family(&'static str),
    Vip(IpAddr),
}

#[derive(Clone, Copy)]
struct Sample {
    time: Instant,
    packets: u64,
    bytes: u64,
    /// Megabits and packets per second, since the sample before.
    rates: [u64; 2],
}

#[derive(Default)]
pub struct Meter(HashMap<Subject, Sample>);

impl Sample {
    fn next(before: Option<&Self>, Traffic { packets, bytes, .. }: &Traffic) -> Self {
        let mut sample = Self { time: Instant::now(), packets: *packets, bytes: *bytes, rates: [0; 2] };
        match before {
            Some(before) if before.time.elapsed() < SHORTEST_WINDOW => return *before,
            Some(before) => {
                let megabits = bytes.saturating_sub(before.bytes) as f64 * 8e-6;
                let amounts = [megabits, packets.saturating_sub(before.packets) as f64];
                sample.rates =
                    amounts.map(|amount| (amount / before.time.elapsed().as_secs_f64()).round() as u64);
            }
            None => {}
        }
        sample
    }
}

impl Meter {
    /// The counters of the MUX, and of its load balancers and public addresses.
    pub fn read(
        &mut self,
        node: &ResourceRef,
        plan: &MuxPlan,
        mux: &Mux<ResourceRef>,
        repairs: u64,
    ) -> Result<BTreeMap<ResourceRef, Counts>, Error> {
        let before = std::mem::take(&mut self.0);
        let mut measure = |subject, traffic: &Traffic, flows| -> Counts {
            let sample = Sample::next(before.get(&subject), traffic);
            self.0.insert(subject, sample);
            let dropped = traffic.drops.iter().map(|(_, count)| count).sum();
            let values = [
                traffic.packets,
                dropped,
                flows,
                traffic.not_held,
                traffic.syn,
                sample.rates[0],
                sample.rates[1],
            ];
            VIP_COUNTERS.into_iter().map(String::from).zip(values).collect()
        };
        let diagnostics = |traffic: &Traffic| {
            let drops =
                traffic.drops.iter().map(|(reason, count)| (format!("Drop{}", <&str>::from(reason)), *count));
            drops.chain([("PacketsByKernel".into(), traffic.by_kernel)]).collect::<Counts>()
        };
        let mut all = BTreeMap::from([(node.clone(), Counts::from([("DriftRepairs".into(), repairs)]))]);
        let mut add = |resource: &ResourceRef, counts: Counts| {
            let sums = all.entry(resource.clone()).or_default();
            counts.into_iter().for_each(|(name, count)| *sums.entry(name).or_default() += count);
        };
        for (family, (traffic, flows)) in ["IPv4", "IPv6"].into_iter().zip(mux.families()?) {
            let counts = measure(Subject::Family(family), &traffic, flows).into_iter();
            add(
                node,
                counts.map(|(name, count)| (name + family, count)).chain(diagnostics(&traffic)).collect(),
            );
        }
        for (owner, offer) in plan.offers() {
            for vip in &offer.summary.vips {
                let traffic = mux.traffic(vip.address)?;
                let mut counts = measure(Subject::Vip(vip.address), &traffic, traffic.opened);
                if let Some(frontend) = &vip.frontend {
                    add(
                        owner,
                        counts.iter().map(|(name, count)| (of_frontend(name, frontend), *count)).collect(),
                    );
                }
                counts.extend(diagnostics(&traffic));
                vip.public
                    .iter()
                    .filter(|public| *public != owner)
                    .for_each(|public| add(public, counts.clone()));
                add(owner, counts);
            }
        }
        Ok(all)
    }
}
