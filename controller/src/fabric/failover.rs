//! Moves virtual gateways off a gateway that has died, and places those that found no room before.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use southd_protocol::ResourceRef;
use southd_protocol::goal::placed_on;
use southd_protocol::resources::{Gateway, VirtualGateway};
use southd_protocol::status::StateCode;

use super::{Fabric, Failure};

/// Two of an agent's keep-alives.
const LOST_AFTER: Duration = Duration::from_secs(4);
/// After a time in which none was heard, as at a start, gateways get this long to dial.
const HEAD_START: Duration = Duration::from_secs(10);
/// One that has been silent for longer may only be a keep-alive behind the one that is lost.
const FRESH: Duration = Duration::from_secs(3);

pub(super) struct Watch {
    /// Those that seemed lost at the last tick. It may have been this process that stood still.
    suspects: BTreeSet<ResourceRef>,
    /// When no gateway was last heard. The fault may then have been on this side.
    deaf_at: Instant,
    /// The revision at which no waiting virtual gateway could be placed.
    tried: Option<u64>,
}

impl Default for Watch {
    fn default() -> Self {
        Self { suspects: BTreeSet::new(), deaf_at: Instant::now(), tried: None }
    }
}

impl Fabric {
    /// Whether a gateway that is heard from says that its own links work. A fault that came with a tenant would follow it.
    fn word_of(&self, gateway: &ResourceRef) -> Option<bool> {
        let connection =
            self.nodes.get(gateway)?.connection().filter(|_| self.silent_for(gateway) < FRESH)?;
        let details = &connection.states.get(gateway)?.detailed_info;
        Some(details.iter().all(|detail| detail.code != StateCode::PAAddressConfigurationFailure))
    }

    /// Whether it can be given tenants.
    pub fn is_fit(&self, gateway: &ResourceRef) -> bool {
        self.word_of(gateway) == Some(true)
    }

    fn seems_lost(&self, gateway: &ResourceRef) -> bool {
        let (silence, hearing) = (self.silent_for(gateway), self.watch.deaf_at.elapsed());
        let is_silent = silence > LOST_AFTER && hearing > silence.min(HEAD_START) && !self.fleet.is_blind();
        is_silent || self.word_of(gateway) == Some(false)
    }

    pub(super) fn tend_gateways(&mut self) {
        let all = || self.goal.all::<Gateway>().map(|(gateway, _)| gateway);
        if all().all(|gateway| self.word_of(gateway).is_none()) {
            self.watch.deaf_at = Instant::now();
        }
        let suspects = all().filter(|gateway| self.seems_lost(gateway)).cloned().collect();
        let before = std::mem::replace(&mut self.watch.suspects, suspects);
        for lost in &before & &self.watch.suspects {
            self.fail_over(&lost);
        }
        if self.watch.tried.replace(self.revision()) != self.watch.tried {
            self.place_waiting();
        }
    }

    fn fail_over(&mut self, lost: &ResourceRef) {
        let goal = &self.goal;
        if goal.tenants_of(lost).next().is_none() {
            return;
        }
        let fit: Vec<_> =
            goal.all::<Gateway>().map(|(gateway, _)| gateway).filter(|it| self.is_fit(it)).collect();
        let moved = goal.rehouse(lost, &fit).into_iter().filter_map(|(tenant, gateway)| {
            Some((placed_on(goal.document(tenant)?, gateway).into_result().ok()?, None))
        });
        match self.commit(moved.collect()) {
            Ok(moved) => {
                moved.iter().for_each(|it| tracing::warn!("{lost} is lost, and {} has moved", it.reference))
            }
            Err(failure) => failure.log(format_args!("{lost} is lost, and its tenants cannot move")),
        }
    }

    fn place_waiting(&mut self) {
        let all = self.goal.all::<VirtualGateway>();
        let waiting = all.filter(|(_, tenant)| !tenant.connections.is_empty() && tenant.gateway().is_none());
        let waiting: Vec<_> = waiting.filter_map(|(tenant, _)| self.goal.document(tenant).cloned()).collect();
        for document in waiting {
            let reference = document.reference.clone();
            if let Err(failure) = self.commit(vec![(document, None)]) {
                failure.log(format_args!("{reference} cannot be placed"));
                self.watch.tried = self.watch.tried.filter(|_| !matches!(failure, Failure::Store(_)));
            }
        }
    }
}
