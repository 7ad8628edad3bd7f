//! Shared addresses: those of a virtual network that NICs list in their `allowedAddressPairs`.
//!
//! A NIC may hold such an address if it is on a host, and has an address of its own in that subnet. The NIC that owns the
//! address may hold it too. While that NIC is on a host, others must list the address itself, and not just a prefix.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use super::Goal;
use super::claims::Claim;
use super::fault::Fault;
use crate::holders::Holder;
use crate::resources::address_pair::AddressPair;
use crate::resources::{Nic, VirtualNetwork};
use crate::{Code, Kind, Mac, ResourceRef};

/// A NIC that may hold a shared address.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<'a> {
    pub reference: &'a ResourceRef,
    pub nic: &'a Nic,
    /// The MAC that it is expected to use for the address.
    pub mac: Mac,
}

impl Goal {
    /// The networks in which some NIC on a host has `allowedAddressPairs`.
    pub fn sharing_networks(&self) -> impl Iterator<Item = &ResourceRef> {
        self.sharing.keys()
    }

    /// The NICs of a network that are on a host and have `allowedAddressPairs`.
    pub fn sharing_nics(
        &self,
        network: &ResourceRef,
    ) -> impl Iterator<Item = (&ResourceRef, &Nic)> + use<'_> {
        self.sharing.get(network).into_iter().flatten().filter_map(|it| Some((it, self.get(it)?)))
    }

    /// A pair's MAC, unless a NIC on some host has that as its own.
    pub fn virtual_mac(&self, nic: &Nic, pair: &AddressPair) -> Option<Mac> {
        let owner = self.claims.holder(&Claim::mac(pair.mac?, nic.network()));
        pair.mac.filter(|_| {
            owner.is_none_or(|owner| self.get::<Nic>(owner).is_some_and(|it| it.server.is_none()))
        })
    }

    /// The fault of a NIC on a VLAN that lists another NIC's MAC. Its own host may not know that NIC.
    pub(super) fn listed_mac_fault(&self, nic: &Nic) -> Option<Fault> {
        nic.network().filter(|network| network.kind == Kind::LogicalNetworks)?;
        let mut listed = nic.options().address_pairs.iter().filter(|pair| pair.mac != nic.mac);
        let mac = listed.find_map(|pair| pair.mac.filter(|_| self.virtual_mac(nic, pair).is_none()))?;
        Some((
            Code::InvalidPrivateMacAddress,
            "allowedAddressPairs".into(),
            format!("list {mac}, which is another NIC's MAC"),
        ))
    }

    /// The most specific pair by which a NIC may hold an address that it does not own.
    pub fn pair_for<'a>(&self, nic: &'a Nic, address: IpAddr) -> Option<&'a AddressPair> {
        let pairs = nic.options().address_pairs.iter().filter(|pair| pair.prefix.contains(&address));
        let pair = pairs.min_by_key(|pair| (Reverse(pair.prefix.prefix_len()), pair.mac.is_none()))?;
        let (name, network) = nic.network().and_then(|it| Some((it, self.get::<VirtualNetwork>(it)?)))?;
        let mut subnets = nic.ip_configurations.iter().filter_map(|ip| network.subnet(&ip.subnet.id));
        let is_on_link = subnets.any(|subnet| !subnet.reserves(address));
        let is_open = self.holder_of(name, address).is_none_or(|owner| {
            let is_own = nic.ip_configurations.iter().any(|ip| ip.address == Some(address));
            self.get::<Nic>(owner).is_some_and(|it| !is_own && (pair.is_single() || it.server.is_none()))
        });
        Some(pair).filter(|_| nic.server.is_some() && is_on_link && is_open)
    }

    /// The NICs that may hold an address. It is empty unless the address is shared.
    ///
    /// The first holds it until one announces it: its owner, or else the first by name of those with the most specific pair.
    pub fn candidates(&self, network: &ResourceRef, address: IpAddr) -> Vec<Candidate<'_>> {
        let listing = self.sharing_nics(network).filter_map(|(reference, nic)| {
            let pair = self.pair_for(nic, address)?;
            Some((
                pair.prefix.prefix_len(),
                Candidate { reference, nic, mac: self.virtual_mac(nic, pair).or(nic.mac)? },
            ))
        });
        let mut listing: Vec<_> = listing.collect();
        listing.sort_by_key(|(length, _)| Reverse(*length));
        let owner = self.placed_owner(network, address).filter(|_| !listing.is_empty());
        owner.into_iter().chain(listing.into_iter().map(|(_, candidate)| candidate)).collect()
    }

    /// The NIC that has an address in an IP configuration, if that NIC is on a host.
    pub fn placed_owner(&self, network: &ResourceRef, address: IpAddr) -> Option<Candidate<'_>> {
        let reference = self.holder_of(network, address)?;
        let nic = self.get::<Nic>(reference).filter(|nic| nic.server.is_some())?;
        Some(Candidate { reference, nic, mac: nic.mac? })
    }

    /// Whether a NIC may hold a shared address with this MAC.
    pub fn may_hold(&self, network: &ResourceRef, address: IpAddr, holder: &Holder) -> bool {
        let Some(nic) = self.get::<Nic>(&holder.nic).filter(|nic| nic.network() == Some(network)) else {
            return false;
        };
        let mut macs = nic.options().address_pairs.iter().filter_map(|pair| self.virtual_mac(nic, pair));
        let is_candidate = match self.holder_of(network, address) == Some(&holder.nic) {
            true => self.candidates(network, address).first().is_some_and(|it| *it.reference == holder.nic),
            false => self.pair_for(nic, address).is_some(),
        };
        is_candidate && (nic.mac == Some(holder.mac) || macs.any(|mac| mac == holder.mac))
    }

    /// The public addresses that are bound to the addresses which a NIC lists.
    pub fn shared_public_ips(&self, nic: &Nic) -> BTreeSet<&ResourceRef> {
        let Some(network) = nic.network().filter(|it| it.kind == Kind::VirtualNetworks) else {
            return BTreeSet::new();
        };
        let listed = nic.options().address_pairs.iter().flat_map(|AddressPair { prefix, .. }| {
            self.claims.within(
                Claim::address(network, prefix.network())..=Claim::address(network, prefix.broadcast()),
            )
        });
        let addresses =
            listed.filter_map(|claim| if let Claim::Address(_, it) = claim { Some(*it) } else { None });
        addresses.filter_map(|address| self.public_ip_of(network, address)).collect()
    }

    /// The public address that is bound to an address of a network.
    pub fn public_ip_of(&self, network: &ResourceRef, address: IpAddr) -> Option<&ResourceRef> {
        let owner = self.get::<Nic>(self.holder_of(network, address)?)?;
        owner.ip_configurations.iter().find(|ip| ip.address == Some(address))?.public()
    }
}
