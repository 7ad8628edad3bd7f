//! Records in each network peering that it has once been connected. When the other side is missing, only that record
//! says whether the state is `Disconnected` or `Initiated`.

use std::collections::BTreeSet;

use serde_json::Value;
use southd_protocol::edit::slot;
use southd_protocol::goal::{Goal, PeeringState};
use southd_protocol::resources::peering::{PEERINGS, Peering};
use southd_protocol::resources::{Typed, VirtualNetwork};
use southd_protocol::tree::items;
use southd_protocol::{Document, ResourceRef};

use super::goal::Put;

fn peerings(document: &Document) -> &[Peering] {
    VirtualNetwork::of(&document.resource).map_or(&[], |network| &network.peerings)
}

fn mark(json: &mut Value, peering: &Peering) {
    let all = items(json, PEERINGS).into_iter().flatten();
    for found in all.filter(|found| found["resourceId"] == peering.id.as_str()) {
        *slot(found, &["properties", "peeringState"]) = PeeringState::Connected.to_string().into();
    }
}

/// Marks the peerings in `json`, the JSON of `new`, that are marked as connected in `old`.
pub(super) fn carry_over(old: &Document, new: &Document, json: &mut Value) {
    let was_connected = |new: &&Peering| {
        peerings(old).iter().any(|old| old.was_connected && (&old.id, &old.remote) == (&new.id, &new.remote))
    };
    peerings(new).iter().filter(was_connected).for_each(|peering| mark(json, peering));
}

/// The networks, among these resources and their peers, whose peerings have just become connected, with those marked.
pub(super) fn newly_connected(goal: &Goal, changed: &[ResourceRef]) -> Vec<Put> {
    let networks: BTreeSet<_> = changed
        .iter()
        .flat_map(|own| goal.mutual_peers(own).into_iter().flat_map(move |peer| [own, peer]))
        .collect();
    let mut put = Vec::new();
    for document in networks.into_iter().filter_map(|reference| goal.document(reference)) {
        let is_new = |it: &&Peering| {
            !it.was_connected && goal.peering_state(&document.reference, it) == PeeringState::Connected
        };
        let new: Vec<_> = peerings(document).iter().filter(is_new).collect();
        if !new.is_empty() {
            let marked = document.edited(|json| new.iter().for_each(|peering| mark(json, peering)));
            put.extend(marked.into_result().map(|marked| (marked, None)));
        }
    }
    put
}
