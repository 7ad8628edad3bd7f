//! Which ACLs filter a NIC, and which security tags an address has.

use std::net::IpAddr;

use itertools::Itertools;

use super::Goal;
use crate::holders::Holders;
use crate::resources::{Acl, Nic, SecurityTag, VirtualNetwork};
use crate::{ResourceRef, limits};

impl Goal {
    /// The ACLs that filter a NIC: its own, its subnets', its tags' and that of its network's edge.
    pub fn acls_of<'a>(&'a self, nic: &'a Nic) -> impl Iterator<Item = &'a ResourceRef> {
        let network = nic.network().and_then(|network| self.get::<VirtualNetwork>(network));
        let of_addresses = nic.ip_configurations.iter().flat_map(move |ip| {
            let of_subnet = network.and_then(|network| network.subnet(&ip.subnet.id)?.acl.as_ref());
            of_subnet.into_iter().chain(&ip.acl)
        });
        of_addresses.chain(self.acls_of_tags(nic)).chain(network.and_then(|it| it.edge_acl.as_ref()))
    }

    /// The ACLs of a NIC's security tags, in order and each once.
    pub fn acls_of_tags<'a>(&'a self, nic: &'a Nic) -> impl Iterator<Item = &'a ResourceRef> {
        nic.options()
            .tags
            .iter()
            .filter_map(|tag| self.get::<SecurityTag>(tag)?.acl.as_ref())
            .sorted()
            .dedup()
    }

    /// Why a NIC's security tags cannot be enforced, if they cannot. Its port must then be blocked.
    pub fn tags_fault(&self, nic: &Nic) -> Option<String> {
        let rules: usize =
            self.acls_of_tags(nic).filter_map(|acl| Some(self.get::<Acl>(acl)?.rules.len())).sum();
        if nic.options().has_unusable_tags {
            Some(
                "its securityTags cannot be read, or are in an IP configuration; write them on the NIC"
                    .into(),
            )
        } else if let Some(tag) = nic.options().tags.iter().find(|tag| self.document(tag).is_none()) {
            Some(format!("its securityTags name {tag}, which is missing or invalid"))
        } else {
            let message = || {
                format!("the ACLs of its securityTags have more than {} rules together", limits::ACL_RULES)
            };
            (rules > limits::ACL_RULES).then(message)
        }
    }

    /// Those of a NIC's security tags that give it this ACL.
    pub fn tags_with_acl<'a>(&self, nic: &'a Nic, acl: &ResourceRef) -> Vec<&'a ResourceRef> {
        let has_acl =
            |tag: &&ResourceRef| self.get::<SecurityTag>(tag).is_some_and(|it| it.acl.as_ref() == Some(acl));
        nic.options().tags.iter().filter(has_acl).collect()
    }

    /// Those of `tags` that match an address, in a rule that filters a NIC of `network`.
    pub fn tags_matching<'a>(
        &self,
        holders: &Holders,
        network: &ResourceRef,
        address: IpAddr,
        tags: &'a [ResourceRef],
    ) -> Vec<&'a ResourceRef> {
        let nic_in = |network| {
            let announced = holders.get(network, address).map(|holder| &holder.nic);
            let listing = || Some(self.candidates(network, address).first()?.reference);
            self.get::<Nic>(announced.or_else(listing).or_else(|| self.holder_of(network, address))?)
        };
        let in_peer = || self.peers(network).iter().find_map(|peer| nic_in(peer.reference));
        let nic = tags.first().and_then(|_| nic_in(network).or_else(in_peer));
        let matches = |tag: &&ResourceRef| {
            nic.is_some_and(|nic| nic.options().tags.contains(tag))
                || self
                    .get::<SecurityTag>(tag)
                    .is_some_and(|it| it.prefixes.iter().any(|it| it.contains(&address)))
        };
        tags.iter().filter(matches).collect()
    }
}
