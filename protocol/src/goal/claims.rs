//! Values that only one resource may have, indexed by value.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::resources::Resource;
use crate::resources::connection::Carrier;
use crate::resources::load_balancer::FrontendAddress;
use crate::resources::network_interface::PortBlock;
use crate::{Document, Id, Kind, Mac, ResourceRef, Vni};

/// A network is named by its fingerprint, which keeps a claim small.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Claim {
    Address(u64, IpAddr),
    /// Tenants may use the same MAC; the allocator still hands each out once.
    Mac(Mac, u64),
    Vni(Vni),
    /// An address of the physical network: a node's, or a VIP.
    ProviderAddress(IpAddr),
    /// The use of a public address, or of an inbound NAT rule, by its fingerprint.
    PublicIp(u64),
    NatRule(u64),
    /// The first port of a block on a front end.
    PortBlock(u64, u16),
    NicInstance(Id),
    MirrorPriority(u32),
    /// The one virtual gateway of a network.
    Gateway(u64),
    /// A GRE tunnel's ends and key.
    Tunnel(Box<(Option<IpAddr>, IpAddr, Option<u32>)>),
    /// A site's address. strongSwan would take the key of one connection with it for another.
    IpsecPeer(IpAddr),
}

impl Claim {
    pub(super) fn address(network: &ResourceRef, address: IpAddr) -> Self {
        Self::Address(network.fingerprint(&[]), address)
    }

    pub(super) fn port_block(block: &PortBlock) -> Self {
        Self::PortBlock(block.frontend.fingerprint(), block.first)
    }

    pub(super) fn all_of(document: &Document) -> Vec<Self> {
        match &document.resource {
            Resource::Nic(nic) => {
                let network = nic.network().map_or(0, |network| network.fingerprint(&[]));
                // Logical networks may share a VLAN.
                let link = if nic.network().is_some_and(|it| it.kind == Kind::LogicalNetworks) {
                    1
                } else {
                    network
                };
                (nic.ip_configurations.iter().filter_map(|ip| Some(Self::Address(network, ip.address?))))
                    .chain(nic.mac.map(|mac| Self::Mac(mac, link)))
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

#[derive(Debug, Default)]
pub(super) struct Claims(BTreeMap<Claim, Arc<Document>>);

impl Claims {
    pub(super) fn add(&mut self, document: &Arc<Document>) {
        self.0.extend(Claim::all_of(document).into_iter().map(|claim| (claim, document.clone())));
    }

    pub(super) fn release(&mut self, document: &Document) {
        for claim in Claim::all_of(document) {
            self.0.remove(&claim);
        }
    }

    pub(super) fn holder(&self, claim: &Claim) -> Option<&ResourceRef> {
        self.0.get(claim).map(|document| &document.reference)
    }

    pub(super) fn within(&self, range: RangeInclusive<Claim>) -> impl Iterator<Item = &Claim> {
        self.0.range(range).map(|(claim, _)| claim)
    }

    /// Whether a NIC of any network has this MAC.
    pub(super) fn has_mac(&self, mac: Mac) -> bool {
        self.within(Claim::Mac(mac, 0)..=Claim::Mac(mac, u64::MAX)).next().is_some()
    }

    pub(super) fn nic_with_instance_id(&self, id: &Id) -> Option<&ResourceRef> {
        self.holder(&Claim::NicInstance(id.clone()))
    }
}
