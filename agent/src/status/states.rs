//! The `configurationState` of each resource that this node reports on.

use std::collections::BTreeMap;
use std::sync::Arc;

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::status::{ConfigurationState, Status};
use southd_protocol::text::OneLine;
use southd_tables::ShardedMap;
use tracing::field::display;

use super::Draft;
use crate::node::due::Due;

pub type States = BTreeMap<ResourceRef, ConfigurationState>;
/// States without their VIPs' endpoints, which a controller works out for itself.
pub type BriefStates = ShardedMap<ResourceRef, Arc<ConfigurationState>>;

pub struct StateTable {
    all: States,
    /// The states to send to a controller. It is `None` if there is no controller.
    brief: Option<BriefStates>,
    failures: usize,
}

impl StateTable {
    pub fn new(has_controller: bool) -> Self {
        Self { all: States::new(), brief: has_controller.then(BriefStates::default), failures: 0 }
    }

    pub fn all(&self) -> &States {
        &self.all
    }

    pub fn brief(&self) -> Option<&BriefStates> {
        self.brief.as_ref()
    }

    /// How many of them are `Failure`.
    pub fn failures(&self) -> usize {
        self.failures
    }

    /// Updates the states that are due in `draft`, and logs those that changed. An unchanged state keeps its timestamp.
    pub fn record(&mut self, draft: Draft<'_>, goal: &Goal) {
        let Draft { due, findings, endpoints } = draft;
        let gone =
            due.select(&self.all).map(|(reference, _)| reference).filter(|it| !findings.contains_key(it));
        Vec::from_iter(gone.cloned()).iter().for_each(|reference| self.remove(reference));
        for (reference, findings) in
            findings.into_iter().filter(|(reference, _)| Due::includes(&due, reference))
        {
            let endpoints = endpoints.get(&reference).map_or(&[][..], Vec::as_slice);
            let document = goal.document(&reference).map(AsRef::as_ref);
            let mut state = ConfigurationState::new(reference.kind, document, findings);
            if self.all.get(&reference).is_none_or(|old| !old.says_the_same(&state, endpoints)) {
                self.remove(&reference);
                self.brief
                    .iter_mut()
                    .for_each(|brief| _ = brief.insert(reference.clone(), Arc::new(state.clone())));
                state.set_endpoints(endpoints.iter().copied().cloned().collect());
                log(&reference, &state);
                self.failures += usize::from(state.status == Status::Failure);
                self.all.insert(reference, state);
            }
        }
    }

    fn remove(&mut self, reference: &ResourceRef) {
        self.failures -=
            usize::from(self.all.remove(reference).is_some_and(|old| old.status == Status::Failure));
        self.brief.iter_mut().for_each(|brief| _ = brief.remove(reference));
    }
}

fn log(reference: &ResourceRef, state: &ConfigurationState) {
    let reasons: String =
        state.detailed_info.iter().map(|detail| format!("; {}", OneLine(&detail.message))).collect();
    let (resource, status) = (display(reference), display(state.status));
    let code = state.detailed_info.first().map(|detail| display(detail.code));
    match state.status {
        Status::Failure | Status::Warning => {
            tracing::warn!(resource, status, code, "{reference}: {status:?}{reasons}")
        }
        Status::Success => tracing::info!(resource, status, "{reference}: Success{reasons}"),
        _ => tracing::info!(resource, status, "{reference}: {status:?}"),
    }
}
