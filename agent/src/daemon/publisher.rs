//! Copies the agent's facts, states and counters to the task that reports them to a controller.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::agent::Agent;
use crate::role::host::Activity;
use crate::source::session::report::Published;

/// The counters are read at least this often even with no activity, because a packet may have been half counted at the
/// last reading.
const RECOUNT: Duration = Duration::from_secs(60);

/// The agent's end of the reports to a controller.
pub struct Publisher {
    published: watch::Sender<Published>,
    /// The node's activity when the counters were last read, and the time of that reading.
    activity: Option<Activity>,
    counted_at: Instant,
}

impl Publisher {
    pub fn new(published: watch::Sender<Published>) -> Self {
        Self { published, activity: None, counted_at: Instant::now() }
    }

    /// Publishes facts, states, health and meters. It is called after each `reconcile`.
    pub fn publish(&self, agent: &mut Agent) {
        self.published.send_modify(|published| {
            published.facts = agent.facts_for_controller();
            published.applied = agent.position().cloned();
            published.states = agent.brief_states().filter(|_| agent.is_current()).cloned();
            (published.tenants, published.routes) = (agent.tenant_states(), agent.unreported_routes());
            published.verdicts = agent.verdicts().map(<[_]>::to_vec);
            published.meters = agent.meters().cloned();
            // A migrated NIC's flows are useful only at once, so they are dropped while the controller is away.
            let handovers = agent.take_handovers().into_iter().filter(|_| agent.is_current());
            published.handovers.get_mut().unwrap_or_else(PoisonError::into_inner).extend(handovers);
        });
    }

    /// Publishes the counters, if they may have changed. It is called every second.
    pub fn publish_counters(&mut self, agent: &mut Agent) {
        if !agent.is_current() {
            return;
        }
        let before = std::mem::replace(&mut self.activity, agent.activity());
        let has_counted = before.is_none() || before != self.activity || self.counted_at.elapsed() > RECOUNT;
        self.published.send_if_modified(|published| {
            if has_counted {
                self.counted_at = Instant::now();
                published.counters = agent.counters();
                // Empty counters mean that the reading failed, so the next call reads again.
                self.activity.take_if(|_| published.counters.is_empty());
                published.meters = agent.meters().cloned();
            }
            std::mem::replace(&mut published.tenants, agent.tenant_states()) != published.tenants
                || has_counted
        });
    }
}
