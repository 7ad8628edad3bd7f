//! Remembers in each peering that it has been connected. That is all that tells `Disconnected` from `Initiated`.

use std::collections::BTreeSet;

use serde_json::Value;
use southd_protocol::edit::slot;
use southd_protocol::goal::PeeringState;
use southd_protocol::resources::peering::{PEERINGS, Peering};
use southd_protocol::resources::{Typed, VirtualNetwork};
use southd_protocol::tree::items;
use southd_protocol::{Document, ResourceRef};

use super::Fabric;

fn peerings(document: &Document) -> &[Peering] {
    VirtualNetwork::of(&document.resource).map_or(&[], |network| &network.peerings)
}

fn mark(json: &mut Value, peering: &Peering) {
    let all = items(json, PEERINGS).into_iter().flatten();
    for found in all.filter(|found| found["resourceId"] == peering.id.as_str()) {
        *slot(found, &["properties", "peeringState"]) = PeeringState::Connected.to_string().into();
    }
}

/// Gives `json`, which is that of `new`, the marks of `old`.
pub(super) fn carry_over(old: &Document, new: &Document, json: &mut Value) {
    let was_connected = |new: &&Peering| {
        peerings(old).iter().any(|old| old.was_connected && (&old.id, &old.remote) == (&new.id, &new.remote))
    };
    peerings(new).iter().filter(was_connected).for_each(|peering| mark(json, peering));
}

impl Fabric {
    pub(super) fn record_peerings(&mut self, changed: &[ResourceRef]) {
        let goal = &self.goal;
        let networks: BTreeSet<_> = changed
            .iter()
            .flat_map(|own| goal.mutual_peers(own).into_iter().flat_map(move |peer| [own, peer]))
            .collect();
        let mut put = Vec::new();
        for document in networks.into_iter().filter_map(|reference| goal.document(reference)) {
            let is_news = |it: &&Peering| {
                !it.was_connected && goal.peering_state(&document.reference, it) == PeeringState::Connected
            };
            let news: Vec<_> = peerings(document).iter().filter(is_news).collect();
            if !news.is_empty() {
                let marked = document.edited(|json| news.iter().for_each(|peering| mark(json, peering)));
                put.extend(marked.into_result().map(|marked| (marked, None)));
            }
        }
        if !put.is_empty()
            && let Err(failure) = self.commit(put)
        {
            failure.log("cannot record that a peering is connected");
            self.sightings.pending.extend(changed.iter().cloned());
        }
    }
}
