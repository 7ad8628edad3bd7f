//! `Goal` holds a set of resources, indexed by name, by what they refer to and by the unique values that they hold.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::Bound;
use std::sync::Arc;

use super::claims::{Claim, Claims};
use crate::resources::{LoadBalancer, LogicalNetwork, Nic, Typed};
use crate::{Document, Id, Kind, ResourceRef};

pub(super) type ByNetwork = BTreeMap<ResourceRef, BTreeSet<ResourceRef>>;

/// The desired state: a set of resources in which no two have the same address, MAC or VNI. A reference may name a
/// missing resource.
#[derive(Debug, Default)]
pub struct Goal {
    documents: BTreeMap<ResourceRef, Arc<Document>>,
    pub(super) referrers: HashMap<ResourceRef, BTreeSet<ResourceRef>>,
    pub(super) claims: Claims,
    /// By network, the NICs that are on a host and have `allowedAddressPairs`.
    pub(super) sharing: ByNetwork,
    /// By network, the load balancers that give its subnets SNAT.
    pub(super) snat_balancers: ByNetwork,
}

/// One resource before and after a change.
#[derive(Clone, Debug)]
pub struct Changed {
    pub reference: ResourceRef,
    pub before: Option<Arc<Document>>,
    pub after: Option<Arc<Document>>,
}

impl Changed {
    pub fn versions(&self) -> impl Iterator<Item = &Arc<Document>> {
        self.before.iter().chain(&self.after)
    }
}

impl Goal {
    pub fn document(&self, reference: &ResourceRef) -> Option<&Arc<Document>> {
        self.documents.get(reference)
    }

    pub fn documents(&self) -> impl ExactSizeIterator<Item = &Arc<Document>> {
        self.documents.values()
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Arc<Document>> {
        self.after(kind, None)
    }

    /// The resources of a type that sort after `last`, which need not exist.
    pub fn after(&self, kind: Kind, last: Option<Id>) -> impl Iterator<Item = &Arc<Document>> {
        let last = last.map_or_else(|| ResourceRef::before(kind), |id| ResourceRef { kind, id });
        let rest =
            self.documents.range((Bound::Excluded(last), Bound::Unbounded)).map(|(_, document)| document);
        rest.take_while(move |document| document.reference.kind == kind)
    }

    pub fn get<T: Typed>(&self, reference: &ResourceRef) -> Option<&T> {
        T::of(&self.document(reference)?.resource)
    }

    pub fn all<'a, T: Typed + 'a>(&'a self) -> impl Iterator<Item = (&'a ResourceRef, &'a T)> {
        self.of_kind(T::KIND).filter_map(|document| Some((&document.reference, T::of(&document.resource)?)))
    }

    /// The first resource of a type. It is meant for the types that have only one.
    pub fn single<T: Typed>(&self) -> Option<&T> {
        T::of(&self.of_kind(T::KIND).next()?.resource)
    }

    /// The resources that name `target`, whether or not it exists.
    pub fn referrers(&self, target: &ResourceRef) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        self.referrers.get(target).into_iter().flatten()
    }

    /// The resources of one type that name `target`. Referrers of other types cost nothing.
    pub fn referrers_of_kind(
        &self,
        target: &ResourceRef,
        kind: Kind,
    ) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        let rest = self.referrers.get(target).map(|users| users.range(ResourceRef::before(kind)..));
        rest.into_iter().flatten().take_while(move |user| user.kind == kind)
    }

    /// The resources that name both `one` and `other`.
    pub fn referrers_of_both(
        &self,
        one: &ResourceRef,
        other: &ResourceRef,
    ) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        let both = self.referrers.get(one).zip(self.referrers.get(other));
        both.into_iter().flat_map(|(one, other)| one.intersection(other))
    }

    /// The NICs that name `target`: those of a server, of a network or of an ACL.
    pub fn nics_of(&self, target: &ResourceRef) -> impl Iterator<Item = (&ResourceRef, &Nic)> + use<'_> {
        self.referrers(target).filter_map(|reference| Some((reference, self.get(reference)?)))
    }

    /// The NIC that a port names, by `resourceId` or else by `instanceId`.
    pub fn nic_named(&self, name: &Id) -> Option<&ResourceRef> {
        let by_id = self.document(&ResourceRef { kind: Kind::NetworkInterfaces, id: name.clone() });
        by_id.map(|document| &document.reference).or_else(|| self.claims.nic_with_instance_id(name))
    }

    /// The NIC, load balancer or virtual gateway that has an address of a network.
    pub fn holder_of(&self, network: &ResourceRef, address: IpAddr) -> Option<&ResourceRef> {
        self.claims.holder(&Claim::address(network, address))
    }

    /// Those of a server's addresses that are in a provider network, and so can be its VTEP. If none is, all are
    /// returned.
    pub fn provider_addresses(&self, addresses: &[IpAddr]) -> Vec<IpAddr> {
        let providers = || self.all::<LogicalNetwork>().filter(|(_, network)| network.virtualization);
        let in_provider = |address: &_| {
            providers()
                .flat_map(|(_, network)| &network.subnets)
                .filter_map(|subnet| subnet.prefix)
                .any(|p| p.contains(address))
        };
        let inside: Vec<_> = addresses.iter().copied().filter(in_provider).collect();
        if inside.is_empty() { addresses.to_vec() } else { inside }
    }

    /// Applies a change without validating it. The change must have been validated against an identical goal.
    pub fn apply_unchecked(&mut self, versions: Vec<(ResourceRef, Option<Arc<Document>>)>) -> Vec<Changed> {
        let change = |(reference, after)| Changed { before: self.remove(&reference), reference, after };
        let changed: Vec<_> = versions.into_iter().map(change).collect();
        changed.iter().filter_map(|change| change.after.clone()).for_each(|new| self.insert(new));
        changed
    }

    /// Reverts the latest change.
    pub fn undo(&mut self, changed: &[Changed]) {
        changed.iter().for_each(|change| drop(self.remove(&change.reference)));
        changed.iter().filter_map(|change| change.before.clone()).for_each(|old| self.insert(old));
    }

    pub(super) fn insert(&mut self, document: Arc<Document>) {
        for (_, target) in document.resource.references() {
            self.referrers.entry(target.clone()).or_default().insert(document.reference.clone());
        }
        let (index, networks) = self.index_for(&document);
        networks
            .into_iter()
            .for_each(|it| _ = index.entry(it.clone()).or_default().insert(document.reference.clone()));
        self.claims.add(&document);
        self.documents.insert(document.reference.clone(), document);
    }

    pub(super) fn remove(&mut self, reference: &ResourceRef) -> Option<Arc<Document>> {
        let document = self.documents.remove(reference)?;
        for (_, target) in document.resource.references() {
            if self.referrers.get_mut(target).is_some_and(|set| set.remove(reference) && set.is_empty()) {
                self.referrers.remove(target);
            }
        }
        let (index, networks) = self.index_for(&document);
        for network in networks {
            if index.get_mut(network).is_some_and(|set| set.remove(reference) && set.is_empty()) {
                index.remove(network);
            }
        }
        self.claims.release(&document);
        Some(document)
    }

    /// The index that a resource belongs in, if any, and the networks under which it does.
    fn index_for<'a>(&mut self, document: &'a Document) -> (&mut ByNetwork, BTreeSet<&'a ResourceRef>) {
        if let Some(balancer) = LoadBalancer::of(&document.resource) {
            return (&mut self.snat_balancers, balancer.snat_networks());
        }
        let nic = Nic::of(&document.resource).filter(|nic| nic.server.is_some() && nic.has_address_pairs());
        (&mut self.sharing, nic.and_then(Nic::network).into_iter().collect())
    }

    /// The load balancers that give SNAT to subnets of a network.
    pub fn snat_balancers(&self, network: &ResourceRef) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        self.snat_balancers.get(network).into_iter().flatten()
    }

    /// The NICs that a load balancer may serve: those that name it, and those of the networks that it gives SNAT.
    pub fn members_of<'a>(
        &'a self,
        reference: &ResourceRef,
        balancer: &LoadBalancer,
    ) -> BTreeMap<&'a ResourceRef, &'a Nic> {
        let of_subnets = balancer.snat_networks().into_iter().flat_map(|network| self.nics_of(network));
        self.nics_of(reference).chain(of_subnets).collect()
    }
}
