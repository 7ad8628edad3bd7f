//! An index of the resources that nodes have failed to program, so that status need not ask every node.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use southd_protocol::ResourceRef;
use southd_protocol::status::{ConfigurationState, StateCode, Status};

/// For each resource, the nodes that have reported such a failure. A node stays listed after it has disconnected.
#[derive(Default)]
pub(super) struct Unprogrammed(HashMap<ResourceRef, BTreeSet<ResourceRef>>);

pub(super) fn is_unprogrammed(state: &ConfigurationState) -> bool {
    let codes = [StateCode::PolicyConfigurationFailureOnVfp, StateCode::PolicyConfigurationFailureOnMux];
    state.status == Status::Failure && state.detailed_info.iter().any(|detail| codes.contains(&detail.code))
}

impl Unprogrammed {
    pub(super) fn take_status(
        &mut self,
        node: &ResourceRef,
        states: &BTreeMap<ResourceRef, Option<ConfigurationState>>,
    ) {
        for (reference, state) in states {
            if state.as_ref().is_some_and(is_unprogrammed) {
                self.0.entry(reference.clone()).or_default().insert(node.clone());
            } else if self.0.get_mut(reference).is_some_and(|nodes| nodes.remove(node) && nodes.is_empty()) {
                self.0.remove(reference);
            }
        }
    }

    pub(super) fn nodes(&self, reference: &ResourceRef) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        self.0.get(reference).into_iter().flatten()
    }
}
