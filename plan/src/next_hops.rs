//! Finds the appliances behind a route's next hops, and which of them are alive.
//!
//! A next hop is a NIC's address, a shared address, or an internal VIP with a rule for all protocols and ports. Such a VIP
//! stands for the back ends of that rule.

use std::net::IpAddr;

use southd_protocol::goal::Goal;
use southd_protocol::health::{Check, Condition, Health};
use southd_protocol::resources::{Nic, VirtualNetwork};
use southd_protocol::{Kind, ResourceRef};

use crate::nic;

pub(crate) struct Appliance<'a> {
    pub address: IpAddr,
    /// Its NIC and that NIC's server. A shared address has none.
    pub nic: Option<(&'a ResourceRef, Option<&'a ResourceRef>)>,
    pub condition: Condition<'a>,
}

impl Appliance<'_> {
    pub fn nic_id(&self, network: &ResourceRef) -> Option<u64> {
        self.nic.map(|(reference, _)| nic::id(reference, Some(network)))
    }
}

/// The health check of a NIC's address that is one of several next hops in a route table.
pub(crate) fn check_of(table: &ResourceRef, nic: &ResourceRef, address: IpAddr) -> Check {
    Check { resource_ref: table.clone(), nic: nic.clone(), address, probe: None }
}

pub(crate) fn is_vip(goal: &Goal, network: &ResourceRef, address: IpAddr) -> bool {
    goal.holder_of(network, address).is_some_and(|holder| holder.kind == Kind::LoadBalancers)
}

/// The appliances that a next hop of `table` stands for. The error says why there are none.
pub(crate) fn behind<'a>(
    goal: &'a Goal,
    health: &'a Health,
    table: &ResourceRef,
    (network, address): (&ResourceRef, IpAddr),
) -> Result<Vec<Appliance<'a>>, String> {
    // A prefix that has the whole subnet holds an address only once its guest has announced it.
    let may_keep = |nic: &Nic| {
        let subnets = goal.get::<VirtualNetwork>(network).into_iter().flat_map(|it| &it.subnets);
        let subnet = subnets.map(|it| it.prefix).find(|it| it.contains(&address));
        goal.pair_for(nic, address).zip(subnet).is_some_and(|(pair, subnet)| !pair.prefix.contains(&subnet))
    };
    let is_announced = health.holders.get(network, address).is_some();
    if goal.candidates(network, address).iter().any(|it| is_announced || may_keep(it.nic)) {
        return Ok(vec![Appliance { address, nic: None, condition: Condition::Healthy }]);
    }
    let holder = goal.holder_of(network, address);
    if let Some((reference, nic)) = holder.and_then(|it| Some((it, goal.get::<Nic>(it)?))) {
        let condition = health.condition_of(&check_of(table, reference, address), nic.server.as_ref());
        return Ok(vec![Appliance { address, nic: Some((reference, nic.server.as_ref())), condition }]);
    }
    let owner = holder
        .filter(|it| it.kind == Kind::LoadBalancers)
        .ok_or(format!("no placed NIC here or in a peer has {address}"))?;
    let lb_service = goal.lb_service(owner);
    let mut services = lb_service.services.iter().filter(|it| it.vip.address == address);
    let service = services
        .find(|it| it.listeners().eq([(None, None)]))
        .ok_or(format!("{address} is a VIP of {owner} with no rule for all protocols and ports"))?;
    let backends =
        service.backends.iter().filter(|backend| backend.server.is_some()).map(|backend| Appliance {
            address: backend.address,
            nic: Some((backend.nic, backend.server)),
            condition: health.condition_of(&Check::of(owner, service.probe, backend), backend.server),
        });
    Some(Vec::from_iter(backends))
        .filter(|all| !all.is_empty())
        .ok_or(format!("the VIP {address} has no back end"))
}
