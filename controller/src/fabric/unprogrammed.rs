//! Resources that a node could not program, although it is not one of those that speak for them.
//!
//! A NIC's state is its host's, a virtual gateway's is its gateway's, and a route table has no node. But any host
//! that needs one may have no room for it.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use southd_protocol::status::{ConfigurationState, StateCode, Status};
use southd_protocol::{Document, Kind, ResourceRef};

use super::Fabric;

/// By resource, the nodes that have said so. One may since have gone away.
#[derive(Default)]
pub(super) struct Unprogrammed(HashMap<ResourceRef, BTreeSet<ResourceRef>>);

fn is_unprogrammed(state: &ConfigurationState) -> bool {
    let codes = [StateCode::PolicyConfigurationFailureOnVfp, StateCode::PolicyConfigurationFailureOnMux];
    state.status == Status::Failure && state.detailed_info.iter().any(|detail| codes.contains(&detail.code))
}

impl Unprogrammed {
    pub(super) fn hear(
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
}

impl Fabric {
    /// Adds to a resource's `state` what the nodes besides its `own` say. One that works on its own is a `Warning`.
    pub(super) fn add_unprogrammed(
        &self,
        document: &Document,
        own: &BTreeSet<&ResourceRef>,
        state: &mut ConfigurationState,
    ) {
        let reference = &document.reference;
        let has_own_node = reference.kind.is_node()
            || matches!(
                reference.kind,
                Kind::NetworkInterfaces | Kind::VirtualGateways | Kind::VirtualNetworks
            );
        for node in
            self.unprogrammed.0.get(reference).into_iter().flatten().filter(|node| !own.contains(node))
        {
            let said = self.nodes.get(node).and_then(|it| it.connection()?.states.get(reference));
            if let Some(said) = said.filter(|said| is_unprogrammed(said)) {
                state.status = state.status.max(if has_own_node { Status::Warning } else { said.status });
                // The others are in `hostErrors`.
                if state.host_errors.is_empty() {
                    state.detailed_info.extend(said.detailed_info.iter().cloned());
                }
                state.host_errors.push(self.share_of(node, document));
            }
        }
    }
}
