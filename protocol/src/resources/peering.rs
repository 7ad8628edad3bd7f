//! `virtualNetworkPeerings` (section 3.1.5.18.3): one network's side of a peering with another.

use std::collections::HashSet;

use crate::child_reference::child_path;
use crate::fields::Fields;
use crate::{Code, Id, Kind, ResourceRef, limits};

pub const PEERINGS: &str = "virtualNetworkPeerings";
pub(crate) const REMOTE: &str = "remoteVirtualNetwork";

#[derive(Debug)]
pub struct Peering {
    pub id: Id,
    pub remote: ResourceRef,
    pub allows_access: bool,
    /// Whether this network takes packets that the remote one forwards for others.
    pub allows_forwarded: bool,
    /// Whether the stored `peeringState` shows that it was once connected. That tells `Disconnected` from `Initiated`.
    pub was_connected: bool,
    pub offers_gateway: bool,
    pub uses_remote_gateways: bool,
}

impl Peering {
    pub(crate) fn property(&self, name: &str) -> String {
        format!("{}.{name}", child_path(PEERINGS, &self.id))
    }

    /// Reads all peerings of a network, and checks them against each other.
    pub(super) fn read_all(fields: &mut Fields<'_>) -> Vec<Self> {
        let (peerings, owner) = (fields.children(PEERINGS, limits::PEERINGS, Self::read), fields.owner());
        let mut seen = HashSet::new();
        for peering in &peerings {
            if Some(&peering.remote) == owner.as_ref() {
                fields.error(
                    Code::PeeringRemoteVnetIsSameAsParentVnet,
                    &peering.property(REMOTE),
                    "is this network",
                );
            } else if !seen.insert(&peering.remote) {
                let code = Code::AnotherPeeringAlreadyReferencesRemoteVnet;
                fields.error(code, &peering.property(REMOTE), "is also that of another peering");
            }
        }
        if let Some(second) = peerings.iter().filter(|peering| peering.uses_remote_gateways).nth(1) {
            let code = Code::AnotherPeeringAlreadyUsesRemoteGateways;
            fields.error(code, &second.property("useRemoteGateways"), "is true of another peering too");
        }
        peerings
    }

    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["remoteAddressSpace"]);
        let [offers, uses] = ["allowGatewayTransit", "useRemoteGateways"].map(|name| fields.flag(name));
        if offers && uses {
            let message = "may not be true with allowGatewayTransit";
            fields.error(Code::UseRemoteAndAllowTransitCannotBeTrue, "useRemoteGateways", message);
        }
        let state = fields.optional::<String>("peeringState", Code::InvalidParameterValue);
        fields.keep(&["peeringState"]);
        fields.require_content(REMOTE, Code::InvalidResourceReference);
        Some(Self {
            id,
            allows_access: fields.optional("allowVirtualNetworkAccess", Code::InvalidParameterValue)
                != Some(false),
            allows_forwarded: fields.flag("allowForwardedTraffic"),
            was_connected: state.is_some_and(|state| !state.eq_ignore_ascii_case("Initiated")),
            offers_gateway: offers,
            uses_remote_gateways: uses,
            remote: fields.reference(REMOTE, Kind::VirtualNetworks)?,
        })
    }
}
