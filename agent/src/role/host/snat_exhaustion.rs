//! Watches for NICs that have used up their SNAT ports, for their status.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use southd_plan::HostPlan;
use southd_protocol::ResourceRef;
use southd_protocol::status::{Finding, StateCode};
use southd_vswitch::{Error, Switch};

/// How long a NIC's state shows that it has run out.
const SHOWN_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct SnatExhaustion {
    /// For each NIC that has SNAT, its last count, and when that rose.
    seen: BTreeMap<ResourceRef, (u64, Option<Instant>)>,
    /// The NICs whose finding has come or gone.
    pub changed: BTreeSet<ResourceRef>,
}

impl SnatExhaustion {
    /// Reads the counts. A NIC's first count only sets the level that a later one must exceed.
    pub fn check(&mut self, plan: &HostPlan, switch: &Switch<ResourceRef>) -> Result<(), Error> {
        let mut seen = BTreeMap::new();
        for (nic, id) in plan.snat_nics() {
            let count = switch.snat_exhaustions(id)?.iter().sum();
            let (before, was) = self.seen.get(nic).copied().unwrap_or((count, None));
            let rose_at =
                if count > before { Some(Instant::now()) } else { was.filter(|it| it.elapsed() < SHOWN_FOR) };
            self.changed.extend((rose_at.is_some() != was.is_some()).then(|| nic.clone()));
            seen.insert(nic.clone(), (count, rose_at));
        }
        self.seen = seen;
        Ok(())
    }

    /// Whether some NIC that has SNAT has not been read yet.
    pub fn lacks_some(&self, plan: &HostPlan) -> bool {
        plan.snat_nics().any(|(nic, _)| !self.seen.contains_key(nic))
    }

    pub fn findings(&self) -> impl Iterator<Item = (&ResourceRef, Finding)> {
        let message = "it has used up its SNAT ports for some destination within the last minute; let it reuse its \
            connections, raise its load balancer's maxOutboundPortBlocks or outboundPortsPerBackend, or give it a publicIPAddress";
        let short = self.seen.iter().filter(|(_, (_, rose_at))| rose_at.is_some());
        short.map(move |(nic, _)| (nic, Finding::warning(StateCode::PolicyConfigurationFailure, message)))
    }
}
