//! Which NIC holds each shared address, as the guests' own announcements have said.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use crate::{Mac, ResourceRef};

/// The NIC that has a shared address, and the MAC that it uses for it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Holder {
    pub nic: ResourceRef,
    pub mac: Mac,
}

/// The last NIC that announced each address, by network. The goal may no longer allow it that address.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Holders(HashMap<ResourceRef, BTreeMap<IpAddr, Holder>>);

impl Holders {
    pub fn get(&self, network: &ResourceRef, address: IpAddr) -> Option<&Holder> {
        self.0.get(network)?.get(&address)
    }

    pub fn of(&self, network: &ResourceRef) -> impl Iterator<Item = (IpAddr, &Holder)> + use<'_> {
        self.0.get(network).into_iter().flatten().map(|(address, holder)| (*address, holder))
    }

    pub fn set(&mut self, network: &ResourceRef, address: IpAddr, holder: Option<Holder>) {
        let all = self.0.entry(network.clone()).or_default();
        all.remove(&address);
        all.extend(holder.map(|holder| (address, holder)));
        if all.is_empty() {
            self.0.remove(network);
        }
    }
}
