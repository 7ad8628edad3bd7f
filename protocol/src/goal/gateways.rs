//! Finds the virtual gateway that serves a network, and checks virtual gateways and encryption against other resources.

use std::net::IpAddr;

use super::claims::Claim;
use super::fault::Fault;
use super::{Goal, Peer};
use crate::finding::{Finding, StateCode};
use crate::resources::connection::{Carrier, Connection, DESTINATION, Ends, SOURCE};
use crate::resources::virtual_gateway::ADDRESSES;
use crate::resources::{
    Credential, Gateway, GatewayPool, LogicalNetwork, PublicIp, Resource, Server, VirtualGateway,
    VirtualNetwork,
};
use crate::{Code, Document, Kind, ResourceRef};

impl Peer<'_> {
    /// Whether the local network may use this peer's virtual gateway (gateway transit).
    pub fn offers_transit(&self) -> bool {
        self.forth.uses_remote_gateways && self.back.offers_gateway
    }

    /// Whether this peer may use the local network's virtual gateway.
    pub fn uses_transit(&self) -> bool {
        self.back.uses_remote_gateways && self.forth.offers_gateway
    }
}

impl VirtualGateway {
    /// The failure to report if no gateway could be found for its connections.
    pub fn unplaced(&self) -> Option<Finding> {
        let message = format!(
            "no gateway of its pools can take it: it needs one of its connections' types, with a tunnel address and {} kbit/s to spare",
            self.demand()
        );
        (!self.connections.is_empty() && self.gateway().is_none())
            .then(|| Finding::failure(StateCode::PolicyConfigurationFailure, message))
    }
}

impl Goal {
    /// The virtual gateways that name `target`: those of a network, a gateway or a pool.
    pub fn tenants_of(
        &self,
        target: &ResourceRef,
    ) -> impl Iterator<Item = (&ResourceRef, &VirtualGateway)> + use<'_> {
        let all = self.referrers.get(target).into_iter();
        let named = all.flat_map(|users| users.range(ResourceRef::before(Kind::VirtualGateways)..));
        named.filter_map(|reference| Some((reference, self.get(reference)?)))
    }

    /// The virtual gateway by which a network reaches sites: its own, or else a peer's.
    pub fn gateway_for<'a>(
        &'a self,
        network: &ResourceRef,
        peers: &[Peer<'a>],
    ) -> Option<(&'a ResourceRef, &'a VirtualGateway)> {
        let lenders = peers.iter().filter(|peer| peer.offers_transit());
        self.tenants_of(network).chain(lenders.flat_map(|peer| self.tenants_of(peer.reference))).next()
    }

    /// Whether a network or one of its peers is encrypted, so that its MTU must leave room for IPsec.
    pub fn needs_ipsec_headroom(&self, network: &ResourceRef) -> bool {
        self.get(network).is_some_and(VirtualNetwork::encrypts)
            || self.peers(network).iter().any(|peer| peer.network.encrypts())
    }

    pub(super) fn transit_finding(&self, own: &ResourceRef) -> Option<Finding> {
        let peer = self.peers(own).into_iter().find(|peer| peer.forth.uses_remote_gateways)?;
        let why = if self.tenants_of(own).next().is_some() {
            "this network has a gateway of its own (ParentVnetAlreadyHasGateways)"
        } else if !peer.offers_transit() {
            "that network lacks allowGatewayTransit (RemotePeeringDoesNotAllowGatewayTransit)"
        } else if self.tenants_of(peer.reference).next().is_none() {
            "that network has none (RemoteVnetHasNoGateways)"
        } else {
            return None;
        };
        let message = format!("it does not use the gateway of {}: {why}", peer.reference);
        Some(Finding::warning(StateCode::PolicyConfigurationFailure, message))
    }

    /// Whether a tunnel on `gateway` may use this local address. Only the gateway's and its pool's are allowed, as the
    /// address is announced to the routers.
    pub fn may_tunnel_from(&self, gateway: &ResourceRef, address: IpAddr) -> bool {
        let of_server =
            self.get::<Server>(self.agent_of(gateway)).map_or(&[][..], |server| &server.addresses);
        let Some(gateway) = self.get::<Gateway>(gateway) else { return false };
        let is_of = |pool: &GatewayPool| {
            let mut subnets = pool
                .gre_subnets
                .iter()
                .filter_map(|it| self.get::<LogicalNetwork>(&it.network)?.subnet(&it.id)?.prefix);
            let mut public = pool.public_addresses.iter().filter_map(|it| self.get::<PublicIp>(it)?.address);
            subnets.any(|prefix| prefix.contains(&address)) || public.any(|public| public == address)
        };
        gateway.addresses.contains(&address)
            || of_server.contains(&address)
            || self.get(&gateway.pool).is_some_and(is_of)
    }

    /// A virtual gateway that has a tunnel at this address.
    pub(super) fn tunnelling_from(&self, address: IpAddr) -> Option<(&ResourceRef, &VirtualGateway)> {
        self.all::<VirtualGateway>().find(|(_, tenant)| tenant.sources().any(|source| source == address))
    }

    pub(super) fn gateway_faults(&self, document: &Document) -> Vec<Fault> {
        match &document.resource {
            Resource::VirtualNetwork(network) => self.credential_fault(network).into_iter().collect(),
            Resource::VirtualGateway(tenant) => {
                let of_connections = tenant.connections.iter().filter_map(|it| {
                    self.link_fault(tenant, it).or_else(|| self.connection_fault(tenant, it))
                });
                self.subnet_fault(tenant).into_iter().chain(of_connections).collect()
            }
            Resource::PublicIp(_) | Resource::LoadBalancer(_) => {
                self.vip_fault(document).into_iter().collect()
            }
            _ => Vec::new(),
        }
    }

    /// Refuses a VIP that is also a tunnel's local address. A MUX would announce it too, and attract the tunnel's
    /// packets.
    fn vip_fault(&self, document: &Document) -> Option<Fault> {
        let is_pools = self.referrers(&document.reference).any(|user| user.kind == Kind::GatewayPools);
        Claim::all_of(document).into_iter().filter(|_| !is_pools).find_map(|claim| {
            let Claim::ProviderAddress(address) = claim else { return None };
            let (tenant, _) = self.tunnelling_from(address)?;
            Some((
                Code::PublicIPAddressInUse,
                String::new(),
                format!("has the address {address}, which a tunnel of {tenant} has"),
            ))
        })
    }

    fn vlan_of(&self, connection: &Connection) -> Option<u16> {
        let Carrier::Vlan(subnet) = &connection.carrier else { return None };
        Some(self.get::<LogicalNetwork>(&subnet.network)?.subnet(&subnet.id)?.vlan)
    }

    /// Refuses a connection that shares a VLAN, or an untagged address, with another in its pools. On one gateway they
    /// would get each other's frames.
    fn link_fault(&self, tenant: &VirtualGateway, connection: &Connection) -> Option<Fault> {
        let vlan = self.vlan_of(connection).filter(|_| connection.is_enabled)?;
        let shares_address = |other: &Connection| {
            other.addresses.iter().any(|it| connection.addresses.iter().any(|own| own.addr() == it.addr()))
        };
        let collides = |other: &Connection| {
            !std::ptr::eq(other, connection)
                && (vlan != 0 || shares_address(other))
                && self.vlan_of(other) == Some(vlan)
        };
        let (other_tenant, _) = tenant
            .pools
            .iter()
            .flat_map(|pool| self.tenants_of(pool))
            .find(|(_, it)| it.enabled().any(collides))?;
        Some(match vlan {
            0 => (
                Code::PrivateIPAddressInUse,
                connection.property("ipAddresses"),
                format!("has one that {other_tenant} has on the same untagged link"),
            ),
            _ => (
                Code::ResourceInUse,
                connection.property("l3Configuration.vlanSubnet"),
                format!("is on VLAN {vlan}, as is another connection of {other_tenant}"),
            ),
        })
    }

    fn credential_fault(&self, network: &VirtualNetwork) -> Option<Fault> {
        let (code, message) = match &network.credential {
            None if network.encrypts() => {
                (Code::InvalidResourceReference, "is missing, and a subnet has encryptionEnabled".into())
            }
            Some(name) if self.get::<Credential>(name)?.thumbprint.is_none() => (
                Code::UnsupportedCredentialType,
                format!("names {name}, which is not an X509Certificate with a thumbprint of 40 digits"),
            ),
            _ => return None,
        };
        Some((code, "encryptionCredential".into(), message))
    }

    fn subnet_fault(&self, tenant: &VirtualGateway) -> Option<Fault> {
        let network = self.get::<VirtualNetwork>(&tenant.network)?;
        tenant.subnets.iter().find_map(|id| {
            let Some(subnet) = network.subnet(id) else {
                let message = format!("names the subnet {:?}, which {} lacks", id.as_str(), tenant.network);
                return Some((Code::InvalidResourceReference, "gatewaySubnets".into(), message));
            };
            let fits = |address: &IpAddr| subnet.prefix.contains(address) && !subnet.reserves(*address);
            let message = || format!("has no address that {} can give; is that full?", subnet.prefix);
            (!tenant.addresses.iter().any(fits))
                .then(|| (Code::PrivateIPAddressNotInSubnet, ADDRESSES.into(), message()))
        })
    }

    fn connection_fault(&self, tenant: &VirtualGateway, connection: &Connection) -> Option<Fault> {
        let fault = |code, name, message| Some((code, connection.property(name), message));
        if let Carrier::Vlan(subnet) = &connection.carrier
            && self
                .get::<LogicalNetwork>(&subnet.network)
                .is_some_and(|network| network.subnet(&subnet.id).is_none())
        {
            return fault(
                Code::InvalidResourceReference,
                "l3Configuration.vlanSubnet",
                format!("names {subnet}, which is missing"),
            );
        }
        let placed = tenant.gateway()?;
        let pool = &self.get::<Gateway>(placed)?.pool;
        if !tenant.pools.contains(pool) || !self.get::<GatewayPool>(pool)?.takes(connection.kind()) {
            let message =
                format!("names {placed}, whose pool is not among the gatewayPools, or is not of this type");
            return fault(Code::InvalidResourceReference, "gateway", message);
        }
        let Ends { source, destination } = connection.ends()?;
        if self.may_tunnel_from(placed, destination) {
            return fault(
                Code::InvalidIPAddress,
                DESTINATION,
                format!("{destination} is an address of {pool} or of {placed}"),
            );
        }
        let source = source?;
        let holder = self.claims.holder(&Claim::ProviderAddress(source));
        if let Some(holder) = holder.filter(|it| *it != placed && self.referrers(it).all(|user| user != pool))
        {
            return fault(Code::PublicIPAddressInUse, SOURCE, format!("{source} is in use by {holder}"));
        }
        if !self.may_tunnel_from(placed, source) {
            return fault(
                Code::InvalidIPAddress,
                SOURCE,
                format!("{source} is an address of neither {pool} nor {placed}"),
            );
        }
        let mut elsewhere =
            self.tenants_of(pool).filter(|(_, other)| other.gateway().is_some_and(|it| it != placed));
        let (other_tenant, _) = elsewhere.find(|(_, other)| other.sources().any(|it| it == source))?;
        fault(
            Code::PublicIPAddressInUse,
            SOURCE,
            format!("{source} is in use by {other_tenant}, on another gateway"),
        )
    }
}
