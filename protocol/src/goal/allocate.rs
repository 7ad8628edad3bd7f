//! The allocator. It chooses VNIs, MACs, addresses and SNAT ports for resources that were written without them.
//!
//! Each search begins at a hash of the resource's name, so nodes that read the same files choose the same values.
//! `running.rs` handles the case in which a new resource wants a value that is already in use.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::candidates::{addresses, numbers};
use super::claims::{Claim, Claims, Space, number};
use super::{Derived, Goal};
use crate::read::Entry;
use crate::resources::load_balancer::{FRONTENDS, FrontendAddress};
use crate::resources::logical_network::LogicalSubnet;
use crate::resources::network_interface::{Allocation, IpConfiguration};
use crate::resources::virtual_network::Subnet;
use crate::resources::{
    BalancerManager, LoadBalancer, LogicalNetwork, MacPool, NetworkManager, Nic, PublicIp, Resource, Typed,
    VirtualNetwork,
};
use crate::{Document, Kind, Mac, ResourceRef, SubnetRef, Vni};

/// The MACs for a goal that has no `macPools`. They are locally administered.
const DEFAULT_MACS: RangeInclusive<u128> = 0x0653_4500_0000..=0x0653_45ff_ffff;

/// Fills in what `documents` lack, avoiding what they and `held` use. A resource keeps what `held` gave it.
///
/// A value that cannot be found stays absent, and validation says why.
/// A load balancer that changes may bring NICs of `held` into `documents`, with new port blocks.
pub fn allocate(documents: &mut Vec<Arc<Document>>, held: &Goal) -> Vec<Derived> {
    allocate_without(documents, held, &[])
}

/// Like `allocate`, for a change that also deletes the resources that are `going`.
pub fn allocate_without(
    documents: &mut Vec<Arc<Document>>,
    held: &Goal,
    going: &[ResourceRef],
) -> Vec<Derived> {
    let mut derived = fill(documents, held);
    derived.extend(super::block_size::allocate(documents, held, going));
    derived.extend(super::port_blocks::allocate(documents, held, going));
    derived.extend(super::placement::allocate(documents, held));
    derived
}

/// Chooses the VNIs, MACs and addresses that `documents` lack.
fn fill(documents: &mut [Arc<Document>], held: &Goal) -> Vec<Derived> {
    if !documents.iter().any(|document| lacks_values(&document.resource)) {
        return Vec::new();
    }
    documents.sort_by(|a, b| a.reference.cmp(&b.reference));
    let mut allocator = Allocator::new(documents, held);
    let mut all = Vec::new();
    for document in documents.iter_mut().filter(|document| lacks_values(&document.resource)) {
        let derived = match &document.resource {
            Resource::VirtualNetwork(network) => allocator.for_network(&document.reference, network),
            Resource::Nic(nic) => allocator.for_nic(&document.reference, nic),
            Resource::LoadBalancer(balancer) => allocator.for_balancer(&document.reference, balancer),
            Resource::PublicIp(public) => {
                allocator.for_public_ip(&document.reference, public).into_iter().collect()
            }
            _ => Vec::new(),
        };
        if let Entry::Valid(filled) =
            document.edited(|json| derived.iter().for_each(|value| value.write(json)))
        {
            allocator.taken.add(&filled);
            *document = filled;
            all.extend(derived);
        }
    }
    all
}

fn lacks_values(resource: &Resource) -> bool {
    match resource {
        Resource::VirtualNetwork(network) => network.subnets.iter().any(|subnet| subnet.vni.is_none()),
        Resource::Nic(nic) => nic.mac.is_none() || nic.ip_configurations.iter().any(lacks_address),
        Resource::LoadBalancer(balancer) => balancer
            .frontends
            .iter()
            .any(|frontend| matches!(frontend.address, FrontendAddress::InSubnet(_, None))),
        Resource::PublicIp(public) => public.address.is_none(),
        _ => false,
    }
}

fn lacks_address(ip: &IpConfiguration) -> bool {
    ip.address.is_none() && ip.method == Allocation::Dynamic
}

/// The state of allocation for one change.
struct Allocator<'a> {
    /// The goal before the change.
    held: &'a Goal,
    /// The claims of the new documents.
    taken: Claims,
    /// The resources that values come from, as they will be after the change.
    sources: HashMap<ResourceRef, Arc<Document>>,
    /// The `loadBalancerManager`, which names the VIP pools.
    manager: Option<Arc<Document>>,
    /// The prefixes in the `allowedAddressPairs` of the new NICs, by network.
    listed: HashMap<ResourceRef, BTreeSet<IpNet>>,
    vnis: RangeInclusive<u128>,
    macs: Vec<RangeInclusive<u128>>,
}

impl<'a> Allocator<'a> {
    fn new(documents: &[Arc<Document>], held: &'a Goal) -> Self {
        let mut taken = Claims::default();
        documents.iter().for_each(|document| taken.add(document));
        let settings = [Kind::VirtualNetworkManager, Kind::MacPools, Kind::LoadBalancerManager];
        let settings = settings.into_iter().flat_map(|kind| held.of_kind(kind));
        let new = documents.iter().filter(|document| document.reference.kind != Kind::NetworkInterfaces);
        let sources: HashMap<_, _> =
            settings.chain(new).map(|source| (source.reference.clone(), source.clone())).collect();
        let manager = sources.values().find_map(|source| NetworkManager::of(&source.resource));
        let vnis = manager.unwrap_or(&NetworkManager::default()).vni_range.clone();
        let pools = sources.values().filter_map(|source| MacPool::of(&source.resource));
        let mut macs: Vec<_> = pools.map(|pool| pool.start.number()..=pool.end.number()).collect();
        macs.sort_by_key(|pool| (*pool.start(), *pool.end()));
        if macs.is_empty() {
            macs.push(DEFAULT_MACS);
        }
        let manager =
            sources.values().find(|source| source.reference.kind == Kind::LoadBalancerManager).cloned();
        let mut listed = HashMap::<_, BTreeSet<_>>::new();
        for nic in
            documents.iter().filter_map(|it| Nic::of(&it.resource)).filter(|nic| nic.has_address_pairs())
        {
            let prefixes = nic.options().address_pairs.iter().map(|pair| pair.prefix);
            if let Some(network) = nic.network() {
                listed.entry(network.clone()).or_default().extend(prefixes);
            }
        }
        Self {
            held,
            taken,
            listed,
            sources,
            manager,
            vnis: vnis.start().get().into()..=vnis.end().get().into(),
            macs,
        }
    }

    fn is_free(&self, claim: &Claim) -> bool {
        self.taken.holder(claim).is_none() && self.held.claims.holder(claim).is_none()
    }

    fn end_of_run(&self, space: Space, number: u128) -> Option<u128> {
        self.taken.end_of_run(space, number).max(self.held.claims.end_of_run(space, number))
    }

    /// The addresses of a subnet's pool that are worth trying. One that `is_external` must be free among the provider
    /// addresses too.
    fn candidates(
        &self,
        pool: &RangeInclusive<IpAddr>,
        seed: u64,
        subnet: &SubnetRef,
        is_external: bool,
    ) -> impl Iterator<Item = IpAddr> {
        let is_ipv4 = pool.start().is_ipv4();
        let own = Space::Addresses { network: subnet.network.fingerprint(&[]), is_ipv4 };
        let provider = is_external.then_some(Space::ProviderAddresses { is_ipv4 });
        addresses(pool, seed, move |number| {
            let end = self.end_of_run(own, number).or_else(|| self.end_of_run(provider?, number));
            end.or_else(|| self.end_of_listed(&subnet.network, pool, number))
        })
    }

    /// The last address of a prefix that has this one, and that some NIC lists. A prefix with the whole pool does not count.
    fn end_of_listed(
        &self,
        network: &ResourceRef,
        pool: &RangeInclusive<IpAddr>,
        address: u128,
    ) -> Option<u128> {
        let held = self.held.sharing_nics(network).flat_map(|(_, nic)| &nic.options().address_pairs);
        let listed = held.map(|pair| &pair.prefix).chain(self.listed.get(network).into_iter().flatten());
        let is_part = |it: &&IpNet| {
            it.addr().is_ipv4() == pool.start().is_ipv4()
                && !(it.contains(pool.start()) && it.contains(pool.end()))
        };
        let mut ranges = listed.filter(is_part).map(|it| number(&it.network())..=number(&it.broadcast()));
        ranges.find(|range| range.contains(&address)).map(|range| *range.end())
    }

    fn for_network(&self, reference: &ResourceRef, network: &VirtualNetwork) -> Vec<Derived> {
        let old = self.held.get::<VirtualNetwork>(reference);
        let mut chosen = Vec::new();
        let mut derived = Vec::new();
        for subnet in network.subnets.iter().filter(|subnet| subnet.vni.is_none()) {
            let kept = old.and_then(|old| old.subnet(&subnet.id)?.vni);
            let vni = kept.or_else(|| {
                numbers(self.vnis.clone(), reference.fingerprint(&[&subnet.id.folded()]), |_| None)
                    .filter_map(|number| Vni::new(number.try_into().ok()?))
                    .find(|vni| self.is_free(&Claim::Vni(*vni)) && !chosen.contains(vni))
            });
            let Some(vni) = vni else { break };
            chosen.push(vni);
            derived.push(Derived::in_child(
                reference,
                "subnets",
                &subnet.id,
                "virtualSubnetId",
                vni.to_string().into(),
            ));
        }
        derived
    }

    fn for_nic(&self, reference: &ResourceRef, nic: &Nic) -> Vec<Derived> {
        let old = self.held.get::<Nic>(reference);
        let derive = |child, name, value: String| Derived {
            resource: reference.clone(),
            child,
            name,
            value: value.into(),
        };
        let (mut derived, mut mac) = (Vec::new(), nic.mac);
        if nic.mac.is_none() {
            mac = old.and_then(|old| old.mac).or_else(|| {
                let (seed, run) = (reference.fingerprint(&[]), |number| self.end_of_run(Space::Macs, number));
                (self.macs.iter().flat_map(|pool| numbers(pool.clone(), seed, run)))
                    .map(Mac::from_number)
                    .find(|mac| {
                        mac.is_assignable() && !self.taken.has_mac(*mac) && !self.held.claims.has_mac(*mac)
                    })
            });
            derived.extend(mac.map(|mac| derive(None, "privateMacAddress", mac.to_string())));
        }
        let mut chosen = Vec::new();
        for ip in nic.ip_configurations.iter().filter(|ip| lacks_address(ip)) {
            let (pools, reserved) = self.pools(&ip.subnet);
            let before = old.into_iter().flat_map(|old| &old.ip_configurations);
            let mut kept = before
                .filter(|before| before.id == ip.id && before.subnet == ip.subnet)
                .filter_map(|b| b.address);
            let address =
                kept.find(|address| pools.iter().any(|pool| pool.contains(address))).or_else(|| {
                    let seed = reference.fingerprint(&[&ip.id.folded()]);
                    let by_slaac =
                        self.virtual_subnet(&ip.subnet).and_then(|subnet| subnet.slaac_address(mac?));
                    let by_hash =
                        pools.iter().flat_map(|pool| self.candidates(pool, seed, &ip.subnet, false));
                    by_slaac.into_iter().chain(by_hash).find(|address| {
                        !reserved.contains(address)
                            && !chosen.contains(address)
                            && self.is_free(&Claim::address(&ip.subnet.network, *address))
                    })
                });
            chosen.extend(address);
            let child = Some(("ipConfigurations", ip.id.clone()));
            derived.extend(address.map(|address| derive(child, "privateIPAddress", address.to_string())));
        }
        derived
    }

    fn source<T: Typed>(&self, reference: &ResourceRef) -> Option<&T> {
        T::of(&self.sources.get(reference).or_else(|| self.held.document(reference))?.resource)
    }

    fn logical_subnet(&self, subnet: &SubnetRef) -> Option<&LogicalSubnet> {
        self.source::<LogicalNetwork>(&subnet.network)?.subnet(&subnet.id)
    }

    fn virtual_subnet(&self, subnet: &SubnetRef) -> Option<&Subnet> {
        self.source::<VirtualNetwork>(&subnet.network)?.subnet(&subnet.id)
    }

    /// The ranges that an address of a subnet may come from, and the reserved addresses within them.
    fn pools(&self, subnet: &SubnetRef) -> (Vec<RangeInclusive<IpAddr>>, Vec<IpAddr>) {
        if let Some(subnet) = self.logical_subnet(subnet) {
            return (subnet.pools.iter().map(|(_, range)| range.clone()).collect(), subnet.reserved());
        }
        let pools = self.virtual_subnet(subnet).map(|subnet| {
            let last = subnet.prefix.broadcast();
            (vec![subnet.first_host()..=last], vec![subnet.router(), last])
        });
        pools.unwrap_or_default()
    }

    fn for_balancer(&self, reference: &ResourceRef, balancer: &LoadBalancer) -> Vec<Derived> {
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
                let is_external = frontend.network().is_none();
                pools.iter().flat_map(|pool| self.candidates(pool, seed, subnet, is_external)).find(
                    |address| {
                        !reserved.contains(address)
                            && !chosen.contains(address)
                            && self.is_free(&Claim::address(&subnet.network, *address))
                            && (!is_external || self.is_free_vip(*address))
                    },
                )
            });
            chosen.extend(address);
            let value = address.map(|address| address.to_string().into());
            derived.extend(value.map(|value| {
                Derived::in_child(reference, FRONTENDS, &frontend.id, "privateIPAddress", value)
            }));
        }
        derived
    }

    fn for_public_ip(&self, reference: &ResourceRef, public: &PublicIp) -> Option<Derived> {
        let in_family = |address: &IpAddr| address.is_ipv6() == public.is_ipv6;
        let kept = self.held.get::<PublicIp>(reference).and_then(|old| old.address).filter(in_family);
        let address = kept.or_else(|| {
            self.manager()?.pools.iter().find_map(|pool| {
                let subnet = self.logical_subnet(&pool.subnet).filter(|subnet| subnet.is_public)?;
                let (range, reserved) =
                    (subnet.pool(&pool.id).filter(|range| in_family(range.start()))?, subnet.reserved());
                self.candidates(range, reference.fingerprint(&[]), &pool.subnet, true).find(|address| {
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
