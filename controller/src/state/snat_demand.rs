//! SNAT ports on demand: finds the NICs that have used up their port blocks, from their hosts' counters.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use southd_protocol::counters::{Counts, SNAT_EXHAUSTIONS};
use southd_protocol::goal::{Changed, Goal, MODEL_VERSION};
use southd_protocol::resources::Nic;
use southd_protocol::{Kind, ResourceRef};

use super::sessions::Sessions;

/// For this long after a NIC has been given a block, its host's counters may still be from before that.
const SETTLING: Duration = Duration::from_secs(3);

/// A NIC, and whether the address family is IPv6.
type Claimant = (ResourceRef, bool);

#[derive(Default)]
pub struct SnatDemand {
    /// The last count of exhaustions, and when the last block was due.
    seen: HashMap<Claimant, (u64, Option<Instant>)>,
    due: BTreeSet<Claimant>,
}

impl SnatDemand {
    /// Takes a host's counters. The first count of a NIC only sets the level that a later one must exceed.
    pub fn note(&mut self, goal: &Goal, host: &ResourceRef, counters: &BTreeMap<ResourceRef, Counts>) {
        let is_own = |nic| goal.get::<Nic>(nic).is_some_and(|nic| nic.server.as_ref() == Some(host));
        for (nic, counts) in counters {
            for (name, is_ipv6) in SNAT_EXHAUSTIONS.into_iter().zip([false, true]) {
                let Some(count) = counts.get(name).filter(|_| is_own(nic)) else { continue };
                let (before, due_at) = self.seen.entry((nic.clone(), is_ipv6)).or_insert((*count, None));
                if std::mem::replace(before, *count) < *count
                    && due_at.is_none_or(|it| it.elapsed() > SETTLING)
                {
                    *due_at = Some(Instant::now());
                    self.due.insert((nic.clone(), is_ipv6));
                }
            }
        }
    }

    /// Forgets the NICs that a change has deleted.
    pub fn follow(&mut self, changed: &[Changed]) {
        for gone in changed.iter().filter(|change| change.after.is_none()) {
            [false, true]
                .into_iter()
                .for_each(|is_ipv6| _ = self.seen.remove(&(gone.reference.clone(), is_ipv6)));
        }
    }

    /// Those that should get another block now. None does while a MUX is too old to know of it.
    pub fn take_due(&mut self, goal: &Goal, sessions: &Sessions) -> BTreeSet<Claimant> {
        let mut due = std::mem::take(&mut self.due);
        let mut muxes =
            goal.of_kind(Kind::LoadBalancerMuxes).filter_map(|mux| sessions.facts(&mux.reference));
        if !due.is_empty() && muxes.any(|facts| facts.model_version < MODEL_VERSION) {
            due.clear();
        }
        due
    }
}
