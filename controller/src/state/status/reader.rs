//! The parts of the controller's state that status is read from, and the steps that all resource types share.

use std::collections::HashSet;

use southd_protocol::status::{ConfigurationState, Detail, Finding, StateCode, Status};
use southd_protocol::{Document, Kind, ResourceRef};

use crate::state::goal::StoredGoal;
use crate::state::health::BackendHealth;
use crate::state::metering::Metering;
use crate::state::placement::{NicPlacement, is_healthy_gateway};
use crate::state::sessions::{Absence, Sessions, session_of};

/// Read access to all that a resource's status follows from.
#[derive(Clone, Copy)]
pub struct StatusReader<'a> {
    pub(super) goal: &'a StoredGoal,
    pub(super) sessions: &'a Sessions,
    pub(super) health: &'a BackendHealth,
    pub(super) metering: &'a Metering,
    pub(super) nics: &'a NicPlacement,
}

impl<'a> StatusReader<'a> {
    pub fn new(
        goal: &'a StoredGoal,
        sessions: &'a Sessions,
        health: &'a BackendHealth,
        metering: &'a Metering,
        nics: &'a NicPlacement,
    ) -> Self {
        Self { goal, sessions, health, metering, nics }
    }

    /// Whether a gateway can be given tenants.
    pub fn is_healthy_gateway(self, gateway: &ResourceRef) -> bool {
        is_healthy_gateway(self.goal, self.sessions, gateway)
    }

    /// The state of the current version of a resource on one node.
    pub(super) fn on_node(self, node: &ResourceRef, document: &Document) -> ConfigurationState {
        let code = match node.kind {
            Kind::Servers => StateCode::HostNotConnectedToController,
            _ => StateCode::VirtualServerUnreachable,
        };
        let node = session_of(self.goal, node);
        let away = |message| state(document, vec![Finding::warning(code, message)]);
        if let Some(Absence { time, cause, .. }) = self.sessions.absence(node) {
            let state = away(format!("{node} has been away since {time}: {cause}"));
            return ConfigurationState { last_updated_time: time.clone(), ..state };
        }
        if !self.sessions.is_known(node) {
            return away(format!("{node} has not connected since this controller started"));
        }
        match self.sessions.current_state(node, &document.reference) {
            Some(reported) => reported.clone(),
            None => state(document, vec![Finding::in_progress(format!("{node} has not reported on it yet"))]),
        }
    }

    /// The same as an entry of `hostErrors`, which carries the node's `instanceId`.
    pub(super) fn host_entry(self, node: &ResourceRef, document: &Document) -> ConfigurationState {
        let id =
            self.goal.document(node).and_then(|node| Some(node.instance_id.as_ref()?.as_str().to_owned()));
        ConfigurationState { id, ..self.on_node(node, document) }
    }

    /// The state of a node's own resource.
    pub(super) fn of_node(self, node: &Document) -> ConfigurationState {
        let mut state = self.on_node(&node.reference, node);
        if let Some(cause) = self.sessions.address_error(&node.reference) {
            let message = format!("the address on its uplink cannot be recorded: {cause}");
            state.add(
                node.reference.kind,
                Finding::failure(StateCode::PAAddressConfigurationFailure, message),
            );
        }
        state
    }
}

/// A state that has only the controller's own findings.
pub(super) fn state(document: &Document, findings: Vec<Finding>) -> ConfigurationState {
    ConfigurationState::new(document.reference.kind, Some(document), findings)
}

/// Merges the controller's `findings` with some nodes' `states`. It has the worst status, and the reasons of all.
pub(super) fn merged(
    document: &Document,
    findings: Vec<Finding>,
    states: Vec<ConfigurationState>,
) -> ConfigurationState {
    let mut merged = state(document, findings);
    let latest = states.iter().map(|state| &state.last_updated_time).max();
    merged.last_updated_time = latest.cloned().unwrap_or(merged.last_updated_time);
    let key = |detail: &Detail| (detail.source.clone(), detail.message.clone(), detail.code as u8);
    let mut seen: HashSet<_> = merged.detailed_info.iter().map(key).collect();
    for state in states.into_iter().filter(|state| state.status != Status::Success) {
        merged.status = merged.status.max(state.status);
        merged.detailed_info.extend(state.detailed_info.iter().filter(|it| seen.insert(key(it))).cloned());
        merged.host_errors.push(state);
    }
    merged
}
