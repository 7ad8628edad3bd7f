//! Addresses for front ends and public addresses.

use std::net::IpAddr;

use super::{Allocator, Derived, addresses};
use crate::ResourceRef;
use crate::goal::claims::Claim;
use crate::resources::load_balancer::{FRONTENDS, FrontendAddress};
use crate::resources::{BalancerManager, LoadBalancer, PublicIp, Typed};

impl Allocator<'_> {
    pub(super) fn for_balancer(&self, reference: &ResourceRef, balancer: &LoadBalancer) -> Vec<Derived> {
        let old = self.held.get::<LoadBalancer>(reference);
        let (mut chosen, mut derived) = (Vec::new(), Vec::new());
        for frontend in &balancer.frontends {
            let FrontendAddress::InSubnet(subnet, None) = &frontend.address else { continue };
            let kept = old.and_then(|old| match &old.frontend(&frontend.id)?.address {
                FrontendAddress::InSubnet(before, address) if before == subnet => *address,
                _ => None,
            });
            let (mut pools, reserved) = self.pools(subnet);
            if let Some(manager) = self.manager().filter(|_| frontend.network().is_none()) {
                let own = manager.pools.iter().filter(|pool| pool.subnet == *subnet);
                pools = own.filter_map(|pool| self.logical_subnet(subnet)?.pool(&pool.id)).cloned().collect();
            }
            let seed = reference.fingerprint(&[&frontend.id.folded()]);
            let address = kept.or_else(|| {
                pools.iter().flat_map(|pool| addresses(pool, seed)).find(|address| {
                    !reserved.contains(address)
                        && !chosen.contains(address)
                        && self.is_free(&Claim::address(&subnet.network, *address))
                        && (frontend.network().is_some() || self.is_free_vip(*address))
                })
            });
            chosen.extend(address);
            let value = address.map(|address| address.to_string().into());
            derived.extend(value.map(|value| {
                Derived::in_child(reference, FRONTENDS, &frontend.id, "privateIPAddress", value)
            }));
        }
        derived
    }

    pub(super) fn for_public_ip(&self, reference: &ResourceRef, public: &PublicIp) -> Option<Derived> {
        let in_family = |address: &IpAddr| address.is_ipv6() == public.is_ipv6;
        let kept = self.held.get::<PublicIp>(reference).and_then(|old| old.address).filter(in_family);
        let address = kept.or_else(|| {
            self.manager()?.pools.iter().find_map(|pool| {
                let subnet = self.logical_subnet(&pool.subnet).filter(|subnet| subnet.is_public)?;
                let (range, reserved) =
                    (subnet.pool(&pool.id).filter(|range| in_family(range.start()))?, subnet.reserved());
                addresses(range, reference.fingerprint(&[])).find(|address| {
                    !reserved.contains(address)
                        && self.is_free_vip(*address)
                        && self.is_free(&Claim::address(&pool.subnet.network, *address))
                })
            })
        })?;
        Some(Derived::of(reference, "ipAddress", address.to_string().into()))
    }

    fn is_free_vip(&self, address: IpAddr) -> bool {
        self.is_free(&Claim::ProviderAddress(address))
            && self.held.tunnelling_from(address).is_none()
            && self.manager().is_none_or(|manager| manager.address != Some(address))
    }

    fn manager(&self) -> Option<&BalancerManager> {
        BalancerManager::of(&self.manager.as_ref()?.resource)
    }
}
