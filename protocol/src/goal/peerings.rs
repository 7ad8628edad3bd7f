//! Works out which virtual networks are peered. Hosts and the controller both use this, so they agree.

use super::Goal;
use super::fault::Fault;
use crate::finding::{Finding, StateCode};
use crate::resources::VirtualNetwork;
use crate::resources::peering::{Peering, REMOTE};
use crate::{Code, ResourceRef};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum PeeringState {
    Initiated,
    Connected,
    Disconnected,
}

/// A remote network that the local one is peered with. Each has a peering that names the other.
#[derive(Clone, Copy)]
pub struct Peer<'a> {
    pub reference: &'a ResourceRef,
    pub network: &'a VirtualNetwork,
    /// The local network's peering with the remote one. `back` is the remote network's peering with the local one.
    pub forth: &'a Peering,
    pub back: &'a Peering,
}

impl Goal {
    fn other_side<'a>(&'a self, own: &ResourceRef, peering: &'a Peering) -> Option<Peer<'a>> {
        let network = self.get::<VirtualNetwork>(&peering.remote)?;
        let back = network.peerings.iter().find(|back| back.remote == *own)?;
        Some(Peer { reference: &peering.remote, network, forth: peering, back })
    }

    /// The error for a peering that would let one side reach two overlapping address spaces.
    fn overlap(&self, own: &ResourceRef, peering: &Peering) -> Option<Fault> {
        let (network, remote) =
            (self.get::<VirtualNetwork>(own)?, self.get::<VirtualNetwork>(&peering.remote)?);
        let fault = |code, message| Some((code, peering.property(REMOTE), message));
        if network.overlaps(remote) {
            let message = format!("names {}, whose address space overlaps this network's", peering.remote);
            return fault(Code::VnetAddressSpacesOverlap, message);
        }
        let sides = [(own, network, &peering.remote, remote), (&peering.remote, remote, own, network)];
        sides.into_iter().find_map(|(hub, spokes, newcomer, space)| {
            let others = spokes.peerings.iter().filter(|other| other.remote != *newcomer);
            let mut others = others.filter_map(|other| self.other_side(hub, other));
            let third = others.find(|third| third.network.overlaps(space))?.reference;
            let message =
                format!("would give {hub} the peers {newcomer} and {third}, whose address spaces overlap");
            fault(Code::VnetAddressSpaceOverlapsWithAlreadyPeeredVnet, message)
        })
    }

    fn peerings(&self, own: &ResourceRef) -> &[Peering] {
        self.get::<VirtualNetwork>(own).map_or(&[], |network| &network.peerings)
    }

    pub(super) fn peering_faults(&self, own: &ResourceRef) -> impl Iterator<Item = Fault> {
        self.peerings(own).iter().filter_map(move |peering| self.overlap(own, peering))
    }

    pub fn peering_state(&self, own: &ResourceRef, peering: &Peering) -> PeeringState {
        if self.other_side(own, peering).is_some() && self.overlap(own, peering).is_none() {
            PeeringState::Connected
        } else if peering.was_connected {
            PeeringState::Disconnected
        } else {
            PeeringState::Initiated
        }
    }

    /// The networks that `own` exchanges traffic with.
    pub fn peers<'a>(&'a self, own: &ResourceRef) -> Vec<Peer<'a>> {
        let open = self.peerings(own).iter().filter(|peering| peering.allows_access);
        let peers = open.filter_map(|peering| {
            self.other_side(own, peering)
                .filter(|peer| peer.back.allows_access && self.overlap(own, peering).is_none())
        });
        peers.collect()
    }

    /// The networks that `own` names and that name it.
    pub fn mutual_peers(&self, own: &ResourceRef) -> Vec<&ResourceRef> {
        self.peerings(own)
            .iter()
            .filter_map(|peering| Some(self.other_side(own, peering)?.reference))
            .collect()
    }

    /// A warning for each peering that lacks its other side, or the gateway that it would use.
    pub fn peering_findings(&self, own: &ResourceRef) -> Vec<Finding> {
        let one_sided = self.peerings(own).iter().filter(|peering| self.other_side(own, peering).is_none());
        let warn = |peering: &Peering| {
            let (id, state) = (peering.id.as_str(), self.peering_state(own, peering));
            let message =
                format!("its peering {id:?} is {state}: {} is missing, or has none with it", peering.remote);
            Finding::warning(StateCode::PolicyConfigurationFailure, message)
        };
        one_sided.map(warn).chain(self.transit_finding(own)).collect()
    }
}
