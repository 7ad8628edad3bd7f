//! Gateway failover: finds the gateways that have died, and the virtual gateways that still need a gateway.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_protocol::goal::{Changed, Goal, placed_on};
use southd_protocol::resources::{Gateway, Typed, VirtualGateway};
use southd_protocol::status::StateCode;
use southd_protocol::{Document, ResourceRef};

use crate::state::fleet::Fleet;
use crate::state::goal::{Put, StoredGoal};
use crate::state::sessions::Sessions;

/// A gateway that is silent for this long, two keep-alives, is lost.
const LOST_AFTER: Duration = Duration::from_secs(4);
/// After a time in which no gateway was heard, as at a start, gateways get this long to connect.
const CONNECT_TIME: Duration = Duration::from_secs(10);
/// A gateway that is silent for this long gets no tenants. It may have died a keep-alive after the lost one.
const STALE_AFTER: Duration = Duration::from_secs(3);

pub struct GatewayPlacement {
    /// The gateways that seemed lost at the last tick.
    suspects: BTreeSet<ResourceRef>,
    /// The last time at which no gateway was heard. The fault may then have been the controller's.
    all_silent_at: Instant,
    /// The virtual gateways that have connections, but no gateway.
    unplaced: BTreeSet<ResourceRef>,
    /// The revision at which they were last tried. Only a change of the goal can make room for them.
    tried_at: Option<u64>,
}

/// Whether a gateway reports that its own links work, or `None` if it is silent.
///
/// Other faults do not count: one that is caused by a tenant would follow that tenant to the next gateway.
fn has_working_links(goal: &Goal, sessions: &Sessions, gateway: &ResourceRef) -> Option<bool> {
    let agent = goal.agent_of(gateway);
    let state = sessions.last_state(agent, gateway).filter(|_| sessions.silent_for(agent) < STALE_AFTER)?;
    Some(state.detailed_info.iter().all(|detail| detail.code != StateCode::PAAddressConfigurationFailure))
}

/// Whether a gateway can be given tenants.
pub fn is_healthy_gateway(goal: &Goal, sessions: &Sessions, gateway: &ResourceRef) -> bool {
    has_working_links(goal, sessions, gateway) == Some(true)
}

fn gateways(goal: &Goal) -> impl Iterator<Item = &ResourceRef> {
    goal.all::<Gateway>().map(|(gateway, _)| gateway)
}

/// The tenants of a `lost` gateway that can move, each edited to be on its new gateway. It is `None` if it has no tenants.
pub fn fail_over(goal: &Goal, sessions: &Sessions, lost: &ResourceRef) -> Option<Vec<Put>> {
    goal.tenants_of(lost).next()?;
    let healthy: Vec<_> = gateways(goal).filter(|it| is_healthy_gateway(goal, sessions, it)).collect();
    let moved = goal.plan_failover(lost, &healthy).into_iter().filter_map(|(tenant, gateway)| {
        Some((placed_on(goal.document(tenant)?, gateway).into_result().ok()?, None))
    });
    Some(moved.collect())
}

impl GatewayPlacement {
    pub fn new() -> Self {
        Self {
            suspects: BTreeSet::new(),
            all_silent_at: Instant::now(),
            unplaced: BTreeSet::new(),
            tried_at: None,
        }
    }

    /// Follows a change of the goal.
    pub fn follow(&mut self, changed: &[Changed]) {
        for Changed { reference, after, .. } in changed {
            match after.as_ref().and_then(|it| VirtualGateway::of(&it.resource)) {
                Some(tenant) if !tenant.connections.is_empty() && tenant.gateway().is_none() => {
                    self.unplaced.insert(reference.clone())
                }
                _ => self.unplaced.remove(reference),
            };
        }
    }

    /// The gateways that seem lost at this tick and did at the last. One tick is not enough, as this process may
    /// have been paused.
    pub fn find_lost(&mut self, goal: &Goal, sessions: &Sessions, fleet: &Fleet) -> BTreeSet<ResourceRef> {
        if gateways(goal).all(|gateway| has_working_links(goal, sessions, gateway).is_none()) {
            self.all_silent_at = Instant::now();
        }
        let seems_lost = |gateway: &&ResourceRef| {
            let (silence, others_heard_for) =
                (sessions.silent_for(goal.agent_of(gateway)), self.all_silent_at.elapsed());
            let is_silent = silence > LOST_AFTER && others_heard_for > silence.min(CONNECT_TIME);
            (is_silent && fleet.trusts_silence()) || has_working_links(goal, sessions, gateway) == Some(false)
        };
        let suspects = gateways(goal).filter(seems_lost).cloned().collect();
        &std::mem::replace(&mut self.suspects, suspects) & &self.suspects
    }

    /// The virtual gateways that have no gateway, if the goal has changed since they were last tried.
    pub fn due_for_placement(&mut self, goal: &StoredGoal) -> Vec<Arc<Document>> {
        if self.tried_at.replace(goal.revision()) == Some(goal.revision()) {
            return Vec::new();
        }
        self.unplaced.iter().filter_map(|tenant| goal.document(tenant).cloned()).collect()
    }

    /// Makes them due at the next tick, even if the goal stays as it is.
    pub fn retry_later(&mut self) {
        self.tried_at = None;
    }
}
