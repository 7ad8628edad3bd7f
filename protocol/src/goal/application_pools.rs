//! The members of application gateways' pools.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::Goal;
use super::fault::Fault;
use crate::resources::application_gateway::Pool;
use crate::resources::network_interface::APPLICATION_POOLS;
use crate::resources::{ApplicationGateway, Nic, Typed};
use crate::{Code, Document, ResourceRef};

/// A back end of an application gateway.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ApplicationMember {
    /// Its NIC, unless the pool lists its address.
    pub nic: Option<ResourceRef>,
    pub weight: u16,
}

impl Goal {
    /// Whether a NIC's addresses mean that NIC to an application gateway. In another network they may be another's.
    fn is_in_reach(&self, application: &ApplicationGateway, nic: &Nic) -> bool {
        application.network().is_some_and(|own| {
            nic.network() == Some(own)
                || self.peers(own).iter().any(|peer| nic.network() == Some(peer.reference))
        })
    }

    /// The addresses that a pool lists, and those of the NICs that have joined it and are on a host.
    pub fn application_members(
        &self,
        owner: &ResourceRef,
        pool: &Pool,
    ) -> BTreeMap<IpAddr, ApplicationMember> {
        let listed = pool
            .addresses
            .iter()
            .map(|(address, weight)| (*address, ApplicationMember { nic: None, weight: *weight }));
        let is_usable =
            |nic: &Nic| nic.server.is_some() && self.get(owner).is_some_and(|it| self.is_in_reach(it, nic));
        let joined = self.nics_of(owner).filter(|(_, nic)| is_usable(nic)).flat_map(|(reference, nic)| {
            let ips = nic.ip_configurations.iter();
            let ips = ips
                .filter(|ip| ip.application_pools().iter().any(|it| it.parent == *owner && it.id == pool.id));
            ips.filter_map(|ip| {
                Some((ip.address?, ApplicationMember { nic: Some(reference.clone()), weight: ip.weight() }))
            })
        });
        listed.chain(joined).collect()
    }

    /// The faults in the pools of application gateways that a NIC names.
    pub(super) fn application_pool_faults(&self, document: &Document) -> Vec<Fault> {
        let Some(nic) = Nic::of(&document.resource) else { return Vec::new() };
        let named = nic
            .ip_configurations
            .iter()
            .flat_map(|ip| ip.application_pools().iter().map(move |pool| (ip, pool)));
        let faults = named.filter_map(|(ip, pool)| {
            let application = self.get::<ApplicationGateway>(&pool.parent)?;
            let why = match application.pools.iter().any(|it| it.id == pool.id) {
                false => "which is missing",
                true if self.is_in_reach(application, nic) => return None,
                true => "whose application gateway is not in this network or a peer of it",
            };
            Some((
                Code::InvalidResourceReference,
                ip.property(APPLICATION_POOLS),
                format!("names {pool}, {why}"),
            ))
        });
        faults.collect()
    }
}
