//! Counts the open connections of each local back end of a load balancer, so that a deploy can wait for none.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use southd_plan::HostPlan;
use southd_protocol::ResourceRef;
use southd_protocol::counters::{Counts, of_backend};
use southd_vswitch::{Error, Switch};

/// For this long after a host has seen a weight of 0, a balancer may still send the back end new connections.
const SETTLING: Duration = Duration::from_secs(2);
/// A count takes a walk of the flow table. The next waits this many times as long as that took.
const REST: u32 = 100;

#[derive(Default)]
pub struct OpenConnections {
    /// The last count, by NIC and VIP.
    counts: HashMap<(u64, IpAddr), u64>,
    /// When that count began, and when the next may.
    times: Option<(Instant, Instant)>,
    /// Whether the last reading had to reuse an earlier count.
    is_stale: bool,
    /// Since when each NIC has been draining, by load balancer and NIC.
    draining: HashMap<(ResourceRef, ResourceRef), Instant>,
}

impl OpenConnections {
    /// Whether a new reading may differ from the last, even with no traffic.
    pub fn is_changing(&self) -> bool {
        self.is_stale || !self.draining.is_empty()
    }

    /// Notes which back ends are draining under a new plan.
    pub fn follow(&mut self, plan: &HostPlan) {
        let draining = plan.pool_members().filter(|(.., member)| member.is_draining);
        let since =
            |key| self.draining.get(&key).map_or((key.clone(), Instant::now()), |since| (key, *since));
        self.draining = draining.map(|(owner, nic, _)| (owner.clone(), nic.clone())).map(since).collect();
    }

    /// Adds the counts to the counters of the load balancers.
    pub fn add_to(
        &mut self,
        all: &mut BTreeMap<ResourceRef, Counts>,
        plan: &HostPlan,
        switch: &Switch<ResourceRef>,
    ) -> Result<(), Error> {
        let (now, has_members) = (Instant::now(), plan.pool_members().next().is_some());
        self.is_stale = has_members && self.times.is_some_and(|(_, next)| now < next);
        if has_members && !self.is_stale {
            self.counts = switch.open_connections()?;
            self.times = Some((now, now + now.elapsed() * REST));
        }
        for (owner, nic, member) in plan.pool_members() {
            let open = member.vips.iter().filter_map(|vip| self.counts.get(&(member.id, *vip))).sum();
            let since = self.draining.get(&(owner.clone(), nic.clone()));
            let is_drained =
                since.zip(self.times).is_some_and(|(since, (counted, _))| counted >= *since + SETTLING);
            all.entry(owner.clone()).or_default().extend(of_backend(nic.id.as_str(), open, is_drained));
        }
        Ok(())
    }
}
