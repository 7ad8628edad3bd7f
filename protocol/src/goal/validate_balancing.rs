//! The checks of load balancers, public addresses and back ends against other resources.
//!
//! Like a dangling reference, a fault found here does not keep a resource out of an agent's goal.

use std::net::IpAddr;

use super::Goal;
use super::fault::Fault;
use super::port_blocks::GoalAfter;
use crate::child_reference::child_path;
use crate::resources::balancing_rule::Target;
use crate::resources::load_balancer::{Frontend, FrontendAddress};
use crate::resources::network_interface::{IpConfiguration, NAT_RULES_OF_IP, POOLS_OF_IP, PORT_BLOCKS};
use crate::resources::{
    BalancerManager, LoadBalancer, LogicalNetwork, Nic, PublicIp, Resource, VirtualNetwork,
};
use crate::{Code, Document, ResourceRef, SubnetRef};

pub(super) fn faults(goal: &Goal, document: &Document) -> Vec<Fault> {
    match &document.resource {
        Resource::Nic(nic) => nic.ip_configurations.iter().flat_map(|ip| of_backend(goal, ip)).collect(),
        Resource::LoadBalancer(balancer) => of_balancer(goal, balancer),
        Resource::PublicIp(public) => public
            .address
            .and_then(|address| outside_vip_pools(goal, address, "ipAddress".into()))
            .into_iter()
            .collect(),
        Resource::BalancerManager(manager) => {
            let known = manager.pools.iter().filter(|pool| goal.document(&pool.subnet.network).is_some());
            let missing = known.filter(|pool| goal.ip_pool(pool).is_none());
            missing
                .map(|pool| {
                    (
                        Code::InvalidResourceReference,
                        "vipIpPools".into(),
                        format!("names {pool}, which is missing"),
                    )
                })
                .collect()
        }
        _ => Vec::new(),
    }
}

fn of_backend(goal: &Goal, ip: &IpConfiguration) -> Vec<Fault> {
    let mut faults = Vec::new();
    let mut fault = |code, name, message| faults.push((code, ip.property(name), message));
    let links = ip.pools().iter().map(|pool| (POOLS_OF_IP, pool));
    for (name, child) in links.chain(ip.nat_rules().iter().map(|rule| (NAT_RULES_OF_IP, rule))) {
        let Some(balancer) = goal.get::<LoadBalancer>(&child.parent) else { continue };
        let exists = match name {
            POOLS_OF_IP => balancer.pools.contains(&child.id),
            _ => balancer
                .inbound
                .iter()
                .any(|rule| rule.id == child.id && matches!(rule.target, Target::One(_))),
        };
        if !exists {
            fault(Code::InvalidResourceReference, name, format!("names {child}, which is missing"));
        }
        if let Some(other) =
            balancer.frontends.iter().filter_map(Frontend::network).find(|it| **it != ip.subnet.network)
        {
            let message = format!("names {child}, whose front end is in {other}");
            fault(Code::FrontendIPConfigAndBackendIPConfigsAreInDifferentVnets, name, message);
        }
    }
    let public = ip.public().and_then(|public| goal.get::<PublicIp>(public));
    if public.zip(ip.address).is_some_and(|(public, own)| public.is_ipv6 != own.is_ipv6()) {
        fault(Code::InvalidParameterValue, "publicIPAddress", "is of the other address family".into());
    }
    for need in GoalAfter::unchanged(goal).needs(ip) {
        if !need.is_unsure && !ip.port_blocks().iter().any(|block| need.is_met_by(block)) {
            let message = format!(
                "cannot be allocated: the ports of {} are used up; add a front end to its rule, or lower its outboundPortsPerBackend",
                need.reference
            );
            fault(Code::ValidationError, PORT_BLOCKS, message);
        }
    }
    faults
}

fn of_balancer(goal: &Goal, balancer: &LoadBalancer) -> Vec<Fault> {
    let mut faults = Vec::new();
    for frontend in &balancer.frontends {
        let FrontendAddress::InSubnet(subnet, Some(address)) = &frontend.address else { continue };
        let fits = match goal.get::<LogicalNetwork>(&subnet.network) {
            Some(network) => {
                network.subnet(&subnet.id).and_then(|it| it.prefix).is_some_and(|it| it.contains(address))
            }
            None => goal.document(&subnet.network).is_none() || goal.vip_of(frontend).is_some(),
        };
        let property = frontend.property("privateIPAddress");
        if !fits {
            let message = format!("{address} is not an address that {subnet} can give");
            faults.push((Code::PrivateIPAddressNotInSubnet, property, message));
        } else if frontend.network().is_none() {
            faults.extend(outside_vip_pools(goal, *address, property));
        }
    }
    for rule in &balancer.outbound {
        let is_missing = |it: &&SubnetRef| {
            goal.get::<VirtualNetwork>(&it.network).is_some_and(|own| own.subnet(&it.id).is_none())
        };
        faults.extend(rule.subnets.iter().filter(is_missing).map(|subnet| {
            let property = format!("{}.subnets", child_path("outboundNatRules", &rule.id));
            (Code::InvalidResourceReference, property, format!("names {subnet}, which is missing"))
        }));
    }
    for rule in &balancer.inbound {
        if let Target::One(Some(named)) = &rule.target
            && goal
                .get::<Nic>(&named.parent)
                .is_some_and(|nic| nic.ip_configurations.iter().all(|ip| ip.id != named.id))
        {
            let message = format!("names {named}, which is missing");
            faults.push((Code::InvalidResourceReference, rule.property("backendIPConfiguration"), message));
        }
    }
    faults
}

/// The fault of a VIP that is in none of the VIP pools. A mistyped VIP would otherwise be announced to the routers.
/// If there is no pool in its family, any address passes.
fn outside_vip_pools(goal: &Goal, address: IpAddr, property: String) -> Option<Fault> {
    let (_, manager) = goal.all::<BalancerManager>().next()?;
    let pools = manager.pools.iter().filter_map(|pool| goal.ip_pool(pool));
    let pools: Vec<_> = pools.filter(|range| range.start().is_ipv4() == address.is_ipv4()).collect();
    let message = format!("{address} is in none of the loadBalancerManager's vipIpPools");
    (!pools.is_empty() && !pools.iter().any(|range| range.contains(&address))).then_some((
        Code::FrontEndIpNotInVipPool,
        property,
        message,
    ))
}

impl Goal {
    fn ip_pool(&self, pool: &crate::PoolRef) -> Option<&std::ops::RangeInclusive<IpAddr>> {
        self.get::<LogicalNetwork>(&pool.subnet.network)?.subnet(&pool.subnet.id)?.pool(&pool.id)
    }

    /// The resources whose checks read `reference`, and so must be made again when it changes.
    pub fn dependents(&self, reference: &ResourceRef) -> Vec<&Document> {
        use crate::Kind::*;
        let users = self.referrers(reference).filter_map(|user| self.document(user)).map(AsRef::as_ref);
        let balancers = self.of_kind(LoadBalancers).chain(self.of_kind(PublicIpAddresses)).map(AsRef::as_ref);
        match reference.kind {
            LogicalNetworks => users.chain(balancers).collect(),
            LoadBalancerManager => balancers.collect(),
            LoadBalancers => {
                let networks =
                    self.get::<LoadBalancer>(reference).into_iter().flat_map(LoadBalancer::snat_networks);
                let of_subnets =
                    networks.flat_map(|it| self.nics_of(it)).filter_map(|(nic, _)| self.document(nic));
                users.chain(of_subnets.map(AsRef::as_ref)).collect()
            }
            ApplicationGateways | Credentials | GatewayPools | Gateways | NetworkInterfaces => {
                users.collect()
            }
            PublicIpAddresses => {
                users.flat_map(|user| self.dependents(&user.reference).into_iter().chain([user])).collect()
            }
            VirtualNetworks => {
                let peers = self.mutual_peers(reference).into_iter().filter_map(|peer| self.document(peer));
                users
                    .filter(|user| matches!(user.reference.kind, LoadBalancers | VirtualGateways))
                    .chain(peers.map(AsRef::as_ref))
                    .collect()
            }
            _ => Vec::new(),
        }
    }
}
