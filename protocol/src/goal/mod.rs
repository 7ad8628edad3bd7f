//! A consistent set of resources, changed at a cost that follows the size of the change.

mod allocate;
mod block_size;
mod claims;
mod derived;
mod gateways;
mod ledger;
mod peerings;
mod placement;
mod port_blocks;
mod running;
mod services;
mod usage;
mod validate;
mod validate_balancing;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::Bound;
use std::sync::Arc;

pub use self::allocate::allocate;
use self::claims::{Claim, Claims};
pub use self::derived::Derived;
pub use self::ledger::{Ledger, Update};
pub use self::peerings::{Peer, PeeringState};
pub use self::placement::{Load, placed_on};
pub use self::services::{Backend, Offer, Outlet, Service, Vip};
pub use self::usage::Usage;
use crate::resources::{LogicalNetwork, Nic, Typed, VirtualNetwork};
use crate::{Document, Id, Kind, Problem, ResourceRef};

/// No two of its resources claim the same address, MAC or VNI. A reference may dangle.
#[derive(Debug, Default)]
pub struct Goal {
    documents: BTreeMap<ResourceRef, Arc<Document>>,
    referrers: HashMap<ResourceRef, BTreeSet<ResourceRef>>,
    claims: Claims,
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

#[derive(Debug, Default)]
pub struct Applied {
    pub changed: Vec<Changed>,
    /// Resources that do not fit with the others. Each keeps the version that it had.
    pub refused: Vec<(Arc<Document>, Vec<Problem>)>,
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

    /// The first resource of a type, such as one that has only one.
    pub fn single<T: Typed>(&self) -> Option<&T> {
        T::of(&self.of_kind(T::KIND).next()?.resource)
    }

    /// The resources that name `target`, whether or not it exists.
    pub fn referrers(&self, target: &ResourceRef) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        self.referrers.get(target).into_iter().flatten()
    }

    /// Those of them that are of one type. It does not walk the others.
    pub fn referrers_of_kind(
        &self,
        target: &ResourceRef,
        kind: Kind,
    ) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        let rest = self.referrers.get(target).map(|users| users.range(ResourceRef::before(kind)..));
        rest.into_iter().flatten().take_while(move |user| user.kind == kind)
    }

    /// The resources that name both.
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

    /// The ACLs that filter a NIC: its own and its subnets'.
    pub fn acls_of<'a>(&'a self, nic: &'a Nic) -> impl Iterator<Item = &'a ResourceRef> {
        let network = nic.network().and_then(|network| self.get::<VirtualNetwork>(network));
        nic.ip_configurations.iter().flat_map(move |ip| {
            let of_subnet = network.and_then(|network| network.subnet(&ip.subnet.id)?.acl.as_ref());
            of_subnet.into_iter().chain(&ip.acl)
        })
    }

    /// The NIC, load balancer or virtual gateway that has an address of a network.
    pub fn holder_of(&self, network: &ResourceRef, address: IpAddr) -> Option<&ResourceRef> {
        self.claims.holder(&Claim::address(network, address))
    }

    /// Of a server's addresses, those in a provider network; all of them if none is.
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

    /// Puts and deletes resources as one change, so two NICs can trade addresses.
    pub fn apply(&mut self, mut put: Vec<Arc<Document>>, delete: &[ResourceRef]) -> Applied {
        put.retain(|new| self.document(&new.reference).is_none_or(|old| !old.same_as(new)));
        // What is already in force goes first, so a newcomer cannot take its address.
        put.sort_by_cached_key(|new| {
            (new.reference.kind, self.document(&new.reference).is_none(), new.reference.clone())
        });
        let mut refused = Vec::new();
        loop {
            let mut attempt = self.attempt(&put, delete);
            // A refused resource keeps its old version, against which the others must be judged again.
            // Later kinds may have failed only for lack of it, so they stay in.
            let had_version = |document: &Document| {
                let position =
                    attempt.changed.binary_search_by(|change| change.reference.cmp(&document.reference));
                position
                    .ok()
                    .and_then(|position| attempt.changed.get(position))
                    .is_some_and(|it| it.before.is_some())
            };
            let Some(kind) =
                attempt.refused.iter().find(|(new, _)| had_version(new)).map(|(new, _)| new.reference.kind)
            else {
                attempt.changed.retain(|change| change.versions().next().is_some());
                attempt.refused.append(&mut refused);
                return attempt;
            };
            attempt.refused.retain(|(new, _)| new.reference.kind == kind && had_version(new));
            let kept: BTreeSet<_> = attempt.refused.iter().map(|(new, _)| &new.reference).collect();
            put.retain(|new| !kept.contains(&new.reference));
            self.undo(&attempt.changed);
            refused.append(&mut attempt.refused);
        }
    }

    /// Repeats a change that has been judged elsewhere, in a goal that was like this one.
    pub fn impose(&mut self, versions: Vec<(ResourceRef, Option<Arc<Document>>)>) -> Vec<Changed> {
        let change = |(reference, after)| Changed { before: self.remove(&reference), reference, after };
        let changed: Vec<_> = versions.into_iter().map(change).collect();
        changed.iter().filter_map(|change| change.after.clone()).for_each(|new| self.insert(new));
        changed
    }

    /// Takes back the latest change.
    pub fn undo(&mut self, changed: &[Changed]) {
        changed.iter().for_each(|change| drop(self.remove(&change.reference)));
        changed.iter().filter_map(|change| change.before.clone()).for_each(|old| self.insert(old));
    }

    /// Removes all that the change touches, then admits what fits. `changed` comes back sorted.
    fn attempt(&mut self, put: &[Arc<Document>], delete: &[ResourceRef]) -> Applied {
        let touched: BTreeSet<_> = put.iter().map(|new| &new.reference).chain(delete).collect();
        let before: BTreeMap<_, _> =
            touched.into_iter().map(|reference| (reference, self.remove(reference))).collect();
        let mut refused = Vec::new();
        for new in put {
            match validate::against(self, new, before.get(&new.reference).and_then(Option::as_deref)) {
                problems if problems.is_empty() => self.insert(new.clone()),
                problems => refused.push((new.clone(), problems)),
            }
        }
        let changed = before.into_iter().map(|(reference, before)| Changed {
            reference: reference.clone(),
            before,
            after: self.document(reference).cloned(),
        });
        Applied { changed: changed.collect(), refused }
    }

    fn insert(&mut self, document: Arc<Document>) {
        for (_, target) in document.resource.references() {
            self.referrers.entry(target.clone()).or_default().insert(document.reference.clone());
        }
        self.claims.add(&document);
        self.documents.insert(document.reference.clone(), document);
    }

    fn remove(&mut self, reference: &ResourceRef) -> Option<Arc<Document>> {
        let document = self.documents.remove(reference)?;
        for (_, target) in document.resource.references() {
            if self.referrers.get_mut(target).is_some_and(|set| set.remove(reference) && set.is_empty()) {
                self.referrers.remove(target);
            }
        }
        self.claims.release(&document);
        Some(document)
    }
}
