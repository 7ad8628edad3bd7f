//! `NetworkInputs`, all that the parts of a network's plan are made from.

use std::collections::BTreeMap;
use std::net::IpAddr;

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::health::Health;

use crate::LocalNic;
use crate::balancing::Additions;
use crate::black_holes::BlackHoles;
use crate::encryption::IpsecMarks;
use crate::nic::Nics;

/// What a network is planned from.
pub(crate) struct NetworkInputs<'a> {
    pub node: &'a ResourceRef,
    pub goal: &'a Goal,
    pub local: &'a Nics,
    pub hosts: &'a BTreeMap<ResourceRef, IpAddr>,
    pub additions: &'a Additions,
    pub health: &'a Health,
    pub ipsec_marks: &'a IpsecMarks,
    pub black_holes: &'a BlackHoles,
    pub has_controller: bool,
}

impl NetworkInputs<'_> {
    pub fn has_gateway_of(&self, network: &ResourceRef) -> bool {
        self.goal.tenants_of(network).any(|(tenant, _)| self.local(tenant).is_some())
    }

    /// The NIC or virtual gateway of that name, if this host switches it.
    pub fn local(&self, nic: &ResourceRef) -> Option<&LocalNic> {
        self.local.get(nic).map(AsRef::as_ref).filter(|local| local.network.is_some())
    }
}
