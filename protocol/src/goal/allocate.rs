//! The one allocator: VNIs, MACs and addresses for resources that were written without them.
//!
//! A search begins at a hash of the resource's name. So nodes that read the same files agree without talking,
//! and adding a resource moves another's value only if the two collide.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_json::Value;

use super::Goal;
use super::claims::{Claim, Claims};
use crate::read::Entry;
use crate::read::fields::child_path;
use crate::resources::network_interface::{Allocation, IpConfiguration};
use crate::resources::{MacPool, NetworkManager, Nic, Resource, Typed, VirtualNetwork};
use crate::{Document, Id, Kind, Mac, ResourceRef, Vni};

/// Locally administered, for goals that have no `macPools`.
const DEFAULT_MACS: RangeInclusive<u128> = 0x0653_4500_0000..=0x0653_45ff_ffff;

/// A value that the allocator chose.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Derived {
    pub resource: ResourceRef,
    /// The list and identifier of the child resource that has the property, if a child has it.
    child: Option<(&'static str, Id)>,
    name: &'static str,
    pub value: String,
}

impl Derived {
    pub fn property(&self) -> String {
        match &self.child {
            Some((list, id)) => format!("{}.{}", child_path(list, id), self.name),
            None => self.name.to_owned(),
        }
    }

    fn write(&self, resource: &mut Value) {
        let holder = match &self.child {
            None => Some(resource),
            Some((list, id)) => (resource["properties"][list].as_array_mut().into_iter().flatten())
                .find(|child| child["resourceId"] == id.as_str()),
        };
        if let Some(holder) = holder {
            holder["properties"][self.name] = self.value.as_str().into();
        }
    }
}

/// Fills in what `documents` lack, avoiding what they and `held` use. A resource keeps what `held` gave it.
///
/// A value that cannot be found stays absent, and validation says why.
pub fn allocate(documents: &mut [Arc<Document>], held: &Goal) -> Vec<Derived> {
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
        _ => false,
    }
}

fn lacks_address(ip: &IpConfiguration) -> bool {
    ip.address.is_none() && ip.method == Allocation::Dynamic
}

struct Allocator<'a> {
    held: &'a Goal,
    /// The claims of the new documents.
    taken: Claims,
    /// The resources that values come from, as they will be after the change.
    sources: HashMap<ResourceRef, Arc<Document>>,
    vnis: RangeInclusive<u128>,
    macs: Vec<RangeInclusive<u128>>,
}

impl<'a> Allocator<'a> {
    fn new(documents: &[Arc<Document>], held: &'a Goal) -> Self {
        let mut taken = Claims::default();
        documents.iter().for_each(|document| taken.add(document));
        let settings = held.of_kind(Kind::VirtualNetworkManager).chain(held.of_kind(Kind::MacPools));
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
        Self { held, taken, sources, vnis: vnis.start().get().into()..=vnis.end().get().into(), macs }
    }

    fn is_free(&self, claim: &Claim) -> bool {
        self.taken.holder(claim).is_none() && self.held.claims.holder(claim).is_none()
    }

    fn for_network(&self, reference: &ResourceRef, network: &VirtualNetwork) -> Vec<Derived> {
        let old = self.held.get::<VirtualNetwork>(reference);
        let mut chosen = Vec::new();
        let mut derived = Vec::new();
        for subnet in network.subnets.iter().filter(|subnet| subnet.vni.is_none()) {
            let kept = old.and_then(|old| old.subnet(&subnet.id)?.vni);
            let vni = kept.or_else(|| {
                candidates(self.vnis.clone(), reference.fingerprint(&[&subnet.id.folded()]))
                    .filter_map(|number| Vni::new(number.try_into().ok()?))
                    .find(|vni| self.is_free(&Claim::Vni(*vni)) && !chosen.contains(vni))
            });
            let Some(vni) = vni else { break };
            chosen.push(vni);
            let child = Some(("subnets", subnet.id.clone()));
            derived.push(Derived {
                resource: reference.clone(),
                child,
                name: "virtualSubnetId",
                value: vni.to_string(),
            });
        }
        derived
    }

    fn for_nic(&self, reference: &ResourceRef, nic: &Nic) -> Vec<Derived> {
        let old = self.held.get::<Nic>(reference);
        let derive = |child, name, value| Derived { resource: reference.clone(), child, name, value };
        let mut derived = Vec::new();
        if nic.mac.is_none() {
            let mac = old.and_then(|old| old.mac).or_else(|| {
                (self.macs.iter().flat_map(|pool| candidates(pool.clone(), reference.fingerprint(&[]))))
                    .map(Mac::from_number)
                    .find(|mac| {
                        mac.is_assignable() && !self.taken.has_mac(*mac) && !self.held.claims.has_mac(*mac)
                    })
            });
            derived.extend(mac.map(|mac| derive(None, "privateMacAddress", mac.to_string())));
        }
        let mut chosen = Vec::new();
        for ip in nic.ip_configurations.iter().filter(|ip| lacks_address(ip)) {
            let (pools, reserved) = self.pools(ip);
            let before = old.into_iter().flat_map(|old| &old.ip_configurations);
            let mut kept = before
                .filter(|before| before.id == ip.id && before.subnet == ip.subnet)
                .filter_map(|b| b.address);
            let address =
                kept.find(|address| pools.iter().any(|pool| pool.contains(address))).or_else(|| {
                    let seed = reference.fingerprint(&[&ip.id.folded()]);
                    pools.iter().flat_map(|pool| addresses(pool, seed)).find(|address| {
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

    /// The ranges that an IP configuration's address may come from, and the exceptions within them.
    fn pools(&self, ip: &IpConfiguration) -> (Vec<RangeInclusive<IpAddr>>, Vec<IpAddr>) {
        let network = self.sources.get(&ip.subnet.network).or_else(|| self.held.document(&ip.subnet.network));
        let pools = match network.map(|network| &network.resource) {
            Some(Resource::VirtualNetwork(network)) => network.subnet(&ip.subnet.id).map(|subnet| {
                let last = subnet.prefix.broadcast();
                (vec![subnet.router()..=last], vec![subnet.router(), last])
            }),
            Some(Resource::LogicalNetwork(network)) => network.subnet(&ip.subnet.id).map(|subnet| {
                let ends = subnet.prefix.iter().flat_map(|prefix| [prefix.network(), prefix.broadcast()]);
                (subnet.pools.clone(), ends.chain(subnet.gateways.iter().copied()).collect())
            }),
            _ => None,
        };
        pools.unwrap_or_default()
    }
}

/// Every number of `range` once, beginning at a place that `seed` picks.
fn candidates(range: RangeInclusive<u128>, seed: u64) -> impl Iterator<Item = u128> {
    let (start, end) = range.into_inner();
    let first = start + u128::from(seed) % (end - start).saturating_add(1);
    (first..=end).chain(start..first)
}

fn addresses(pool: &RangeInclusive<IpAddr>, seed: u64) -> impl Iterator<Item = IpAddr> {
    let number = |address: &IpAddr| match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    };
    let ipv4 = pool.start().is_ipv4();
    candidates(number(pool.start())..=number(pool.end()), seed).map(move |number| match ipv4 {
        true => Ipv4Addr::from_bits(number as u32).into(),
        false => Ipv6Addr::from_bits(number).into(),
    })
}
