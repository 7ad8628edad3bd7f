//! An index of the values that only one resource may have, such as addresses, MACs and VNIs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::resources::Resource;
use crate::resources::connection::Carrier;
use crate::resources::load_balancer::FrontendAddress;
use crate::resources::network_interface::PortBlock;
use crate::{Document, Id, Kind, Mac, ResourceRef, Vni};

/// A value that only one resource may have. Each `u64` is the fingerprint of a resource's name, which keeps a claim small.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Claim {
    /// An address in a network.
    Address(u64, IpAddr),
    /// A MAC in a network. Two tenants may write the same MAC, but the allocator hands each out only once.
    Mac(Mac, u64),
    Vni(Vni),
    /// An address of the physical network: a node's, or a VIP.
    ProviderAddress(IpAddr),
    /// The use of a public address.
    PublicIp(u64),
    /// The use of an inbound NAT rule.
    NatRule(u64),
    /// A block of SNAT ports: its front end and its first port.
    PortBlock(u64, u16),
    NicInstance(Id),
    MirrorPriority(u32),
    /// The one virtual gateway of a network.
    Gateway(u64),
    /// The one MUX, or the one gateway, of a server.
    Role(Kind, u64),
    /// A GRE tunnel's ends and key.
    Tunnel(Box<(Option<IpAddr>, IpAddr, Option<u32>)>),
    /// The address of an IPsec peer. With two connections to one address, strongSwan would mix up their keys.
    IpsecPeer(IpAddr),
}

impl Claim {
    fn role(document: &Document, server: &ResourceRef) -> Self {
        Self::Role(document.reference.kind, server.fingerprint(&[]))
    }

    pub(super) fn address(network: &ResourceRef, address: IpAddr) -> Self {
        Self::Address(network.fingerprint(&[]), address)
    }

    /// Logical networks may share a VLAN, so a MAC must be unique across all of them.
    pub(super) fn mac(mac: Mac, network: Option<&ResourceRef>) -> Self {
        Self::Mac(
            mac,
            network.map_or(0, |it| if it.kind == Kind::LogicalNetworks { 1 } else { it.fingerprint(&[]) }),
        )
    }

    pub(super) fn port_block(block: &PortBlock) -> Self {
        Self::PortBlock(block.frontend.fingerprint(), block.first)
    }

    /// The claimed value as a number, if it is an address or a MAC.
    fn place(&self) -> Option<(Space, u128)> {
        match *self {
            Self::Address(network, ip) => {
                Some((Space::Addresses { network, is_ipv4: ip.is_ipv4() }, number(&ip)))
            }
            Self::ProviderAddress(ip) => {
                Some((Space::ProviderAddresses { is_ipv4: ip.is_ipv4() }, number(&ip)))
            }
            Self::Mac(mac, _) => Some((Space::Macs, mac.number())),
            _ => None,
        }
    }

    pub(super) fn all_of(document: &Document) -> Vec<Self> {
        match &document.resource {
            Resource::Nic(nic) => {
                let network = nic.network().map_or(0, |network| network.fingerprint(&[]));
                (nic.ip_configurations.iter().filter_map(|ip| Some(Self::Address(network, ip.address?))))
                    .chain(nic.mac.map(|mac| Self::mac(mac, nic.network())))
                    .chain(document.instance_id.clone().map(Self::NicInstance))
                    .chain(nic.ip_configurations.iter().flat_map(|ip| {
                        (ip.public().map(|public| Self::PublicIp(public.fingerprint(&[]))).into_iter())
                            .chain(ip.nat_rules().iter().map(|rule| Self::NatRule(rule.fingerprint())))
                            .chain(ip.port_blocks().iter().map(Self::port_block))
                    }))
                    .collect()
            }
            Resource::VirtualNetwork(network) => {
                network.subnets.iter().filter_map(|subnet| subnet.vni).map(Self::Vni).collect()
            }
            Resource::Mirror(mirror) => vec![Self::MirrorPriority(mirror.priority)],
            Resource::Server(server) => server.addresses.iter().copied().map(Self::ProviderAddress).collect(),
            Resource::Gateway(it) if let Some(server) = &it.server => vec![Self::role(document, server)],
            Resource::Mux(it) if let Some(server) = &it.server => vec![Self::role(document, server)],
            Resource::Gateway(gateway) => {
                gateway.addresses.iter().copied().map(Self::ProviderAddress).collect()
            }
            Resource::GatewayPool(pool) => {
                pool.public_addresses.iter().map(|public| Self::PublicIp(public.fingerprint(&[]))).collect()
            }
            Resource::VirtualGateway(tenant) => {
                let tunnels = tenant.connections.iter().filter_map(|connection| match &connection.carrier {
                    Carrier::Vlan(_) => None,
                    Carrier::Gre(ends, key) => {
                        Some(Self::Tunnel(Box::new((ends.source, ends.destination, *key))))
                    }
                    Carrier::Ipsec(ends, _) => Some(Self::IpsecPeer(ends.destination)),
                });
                let addresses =
                    tenant.addresses.iter().map(|address| Self::address(&tenant.network, *address));
                tunnels.chain(addresses).chain([Self::Gateway(tenant.network.fingerprint(&[]))]).collect()
            }
            Resource::Mux(mux) => mux.addresses().into_iter().map(Self::ProviderAddress).collect(),
            Resource::PublicIp(public) => public.address.into_iter().map(Self::ProviderAddress).collect(),
            Resource::LoadBalancer(balancer) => {
                let claims = balancer.frontends.iter().flat_map(|frontend| match &frontend.address {
                    FrontendAddress::Public(public) => [Some(Self::PublicIp(public.fingerprint(&[]))), None],
                    FrontendAddress::InSubnet(subnet, address) => [
                        address.map(|address| Self::address(&subnet.network, address)),
                        address.filter(|_| frontend.network().is_none()).map(Self::ProviderAddress),
                    ],
                });
                claims.flatten().collect()
            }
            _ => Vec::new(),
        }
    }
}

/// A sequence of values from which the allocator takes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Space {
    Addresses { network: u64, is_ipv4: bool },
    ProviderAddresses { is_ipv4: bool },
    Macs,
}

pub(super) fn number(address: &IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// The claims of a set of resources.
#[derive(Debug, Default)]
pub(super) struct Claims {
    holders: BTreeMap<Claim, Arc<Document>>,
    /// Each run of two or more consecutive values that are claimed: from its first value to its last.
    runs: BTreeMap<(Space, u128), u128>,
}

impl Claims {
    pub(super) fn add(&mut self, document: &Arc<Document>) {
        Claim::all_of(document).into_iter().for_each(|claim| self.insert(claim, document));
    }

    pub(super) fn release(&mut self, document: &Document) {
        Claim::all_of(document).iter().for_each(|claim| self.remove(claim));
    }

    fn insert(&mut self, claim: Claim, document: &Arc<Document>) {
        if let Some((space, number)) = claim.place() {
            let in_space = |(other, _): (&Claim, _)| other.place().filter(|it| it.0 == space).map(|it| it.1);
            let below = self.holders.range(..&claim).next_back().and_then(in_space);
            let above = self.holders.range(&claim..).next().and_then(in_space);
            // The value may be claimed already, as when two networks have the same MAC.
            if below != Some(number) && above != Some(number) {
                let (below, above) =
                    (below.filter(|it| it + 1 == number), above.filter(|it| it - 1 == number));
                let first = below.map_or(number, |it| self.run_of(space, it).map_or(it, |run| run.0));
                let last = above.map_or(number, |it| self.runs.remove(&(space, it)).unwrap_or(it));
                self.runs.extend((first < last).then_some(((space, first), last)));
            }
        }
        self.holders.insert(claim, document.clone());
    }

    fn remove(&mut self, claim: &Claim) {
        self.holders.remove(claim);
        let is_still_claimed = matches!(claim, Claim::Mac(mac, _) if self.has_mac(*mac));
        if let Some((space, number)) = claim.place().filter(|_| !is_still_claimed)
            && let Some((first, last)) = self.run_of(space, number)
        {
            self.runs.remove(&(space, first));
            self.runs.extend((number - first >= 2).then(|| ((space, first), number - 1)));
            self.runs.extend((last - number >= 2).then(|| ((space, number + 1), last)));
        }
    }

    /// The first and the last value of the run that has this one.
    fn run_of(&self, space: Space, number: u128) -> Option<(u128, u128)> {
        let ((_, first), last) = self.runs.range((space, 0)..=(space, number)).next_back()?;
        (number <= *last).then_some((*first, *last))
    }

    /// The last value of the run of claimed values that has this one. A claimed value on its own is not a run.
    pub(super) fn end_of_run(&self, space: Space, number: u128) -> Option<u128> {
        self.run_of(space, number).map(|(_, last)| last)
    }

    pub(super) fn holder(&self, claim: &Claim) -> Option<&ResourceRef> {
        self.holders.get(claim).map(|document| &document.reference)
    }

    pub(super) fn within(&self, range: RangeInclusive<Claim>) -> impl Iterator<Item = &Claim> {
        self.holders.range(range).map(|(claim, _)| claim)
    }

    /// Whether a NIC of any network has this MAC.
    pub(super) fn has_mac(&self, mac: Mac) -> bool {
        self.within(Claim::Mac(mac, 0)..=Claim::Mac(mac, u64::MAX)).next().is_some()
    }

    pub(super) fn nic_with_instance_id(&self, id: &Id) -> Option<&ResourceRef> {
        self.holder(&Claim::NicInstance(id.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_exactly_the_claimed_values_that_have_a_claimed_neighbour() {
        let server = crate::read::named(serde_json::json!({"resourceRef": "/servers/h1"}), None);
        let (holder, mut claims) = (server.unwrap().into_result().unwrap(), Claims::default());
        let mut random = 1_u64;
        for _ in 0..2000 {
            random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let claim = Claim::Mac(Mac::from_number(u128::from(random >> 60)), random >> 59 & 1);
            match random >> 58 & 1 {
                0 => claims.insert(claim, &holder),
                _ => claims.remove(&claim),
            }
            let is_claimed = |number: &u128| claims.has_mac(Mac::from_number(*number));
            for number in 0..16 {
                let last = (number..).take_while(is_claimed).last();
                let expected =
                    last.filter(|last| *last > number || (number > 0 && is_claimed(&(number - 1))));
                assert_eq!(claims.end_of_run(Space::Macs, number), expected);
            }
        }
    }
}
