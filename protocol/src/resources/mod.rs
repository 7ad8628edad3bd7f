//! The typed resources, each with the checks that need no other resource.

pub mod acl;
pub mod auditing;
pub mod balancing_rule;
pub mod bgp_peer;
pub mod connection;
pub mod credential;
pub mod dns;
pub mod gateway;
pub mod ipsec;
pub mod load_balancer;
pub mod logical_network;
pub mod mac_pool;
pub mod managers;
pub mod mirror;
pub mod mux;
pub mod network_interface;
mod opaque;
pub mod peering;
pub mod policy_map;
pub mod port_settings;
pub mod probe;
pub mod public_ip;
pub mod quotas;
pub mod route_table;
pub mod server;
pub mod virtual_gateway;
pub mod virtual_network;

use std::sync::Arc;

pub use self::acl::Acl;
pub use self::auditing::Auditing;
use self::balancing_rule::Target;
use self::connection::Carrier;
pub use self::credential::Credential;
pub use self::dns::DnsServer;
pub use self::gateway::{Gateway, GatewayPool};
use self::load_balancer::FrontendAddress;
pub use self::load_balancer::LoadBalancer;
pub use self::logical_network::LogicalNetwork;
pub use self::mac_pool::MacPool;
pub use self::managers::{BalancerManager, NetworkManager, SwitchManager};
pub use self::mirror::Mirror;
pub use self::mux::Mux;
pub use self::network_interface::Nic;
pub use self::probe::Probe;
pub use self::public_ip::PublicIp;
pub use self::route_table::RouteTable;
pub use self::server::Server;
pub use self::virtual_gateway::VirtualGateway;
pub use self::virtual_network::VirtualNetwork;
use crate::read::fields::Fields;
use crate::{Kind, ResourceRef};

/// A resource type that southd understands.
pub trait Typed {
    const KIND: Kind;
    fn of(resource: &Resource) -> Option<&Self>;
}

macro_rules! resources {
    ($($kind:ident => $type:ident,)*) => {
        /// Each is behind a pointer, so that a NIC does not take the room of the largest.
        #[derive(Clone, Debug)]
        pub enum Resource {
            $($type(Arc<$type>),)*
            /// A type that is stored whole and not interpreted.
            Opaque,
        }

        $(impl Typed for $type {
            const KIND: Kind = Kind::$kind;

            fn of(resource: &Resource) -> Option<&Self> {
                if let Resource::$type(typed) = resource { Some(typed) } else { None }
            }
        })*

        impl Resource {
            pub(crate) fn read(kind: Kind, fields: &mut Fields<'_>) -> Option<Self> {
                match kind {
                    $(Kind::$kind => $type::read(fields).map(|typed| Self::$type(Arc::new(typed))),)*
                    _ => {
                        opaque::read(fields);
                        Some(Self::Opaque)
                    }
                }
            }
        }
    };
}

resources! {
    AccessControlLists => Acl,
    AuditingSettings => Auditing,
    Credentials => Credential,
    GatewayPools => GatewayPool,
    Gateways => Gateway,
    IDnsServer => DnsServer,
    LoadBalancerManager => BalancerManager,
    LoadBalancerMuxes => Mux,
    LoadBalancers => LoadBalancer,
    LogicalNetworks => LogicalNetwork,
    MacPools => MacPool,
    NetworkInterfaces => Nic,
    PublicIpAddresses => PublicIp,
    RouteTables => RouteTable,
    Servers => Server,
    ServiceInsertions => Mirror,
    VirtualGateways => VirtualGateway,
    VirtualNetworkManager => NetworkManager,
    VirtualNetworks => VirtualNetwork,
    VirtualSwitchManager => SwitchManager,
}

impl Resource {
    /// The typed resources that this one needs, each with the property that names it. A peer is not needed.
    pub fn references(&self) -> Vec<(&'static str, &ResourceRef)> {
        match self {
            Self::Nic(nic) => {
                let acls = nic.ip_configurations.iter().filter_map(|ip| ip.acl.as_ref());
                let mirrors = nic.ip_configurations.iter().filter_map(|ip| ip.mirror());
                (nic.server.iter().map(|server| ("server", server)))
                    .chain(nic.network().map(|network| ("ipConfigurations.subnet", network)))
                    .chain(acls.map(|acl| ("ipConfigurations.accessControlList", acl)))
                    .chain(mirrors.map(|mirror| ("ipConfigurations.serviceInsertion", mirror)))
                    .chain(nic.balancers().map(|balancer| ("ipConfigurations", balancer)))
                    .collect()
            }
            Self::VirtualNetwork(network) => {
                let of_subnets = network.subnets.iter().flat_map(|subnet| {
                    [
                        ("subnets.accessControlList", &subnet.acl),
                        ("subnets.routeTable", &subnet.routes),
                        ("subnets.serviceInsertion", &subnet.mirror),
                    ]
                });
                let of_subnets = of_subnets.filter_map(|(property, named)| Some((property, named.as_ref()?)));
                let credential = network.credential.iter().map(|it| ("encryptionCredential", it));
                of_subnets.chain(credential).chain([("logicalNetwork", &network.logical_network)]).collect()
            }
            Self::GatewayPool(pool) => (pool.gre_subnets.iter().map(|it| ("greVipSubnets", &it.network)))
                .chain(pool.public_addresses.iter().map(|it| ("publicIPAddresses", it)))
                .collect(),
            Self::Gateway(gateway) => vec![("pool", &gateway.pool)],
            Self::VirtualGateway(tenant) => {
                let vlans = tenant.connections.iter().filter_map(|connection| match &connection.carrier {
                    Carrier::Vlan(subnet) => {
                        Some(("networkConnections.l3Configuration.vlanSubnet", &subnet.network))
                    }
                    _ => None,
                });
                (tenant.pools.iter().map(|pool| ("gatewayPools", pool)).chain(vlans))
                    .chain(tenant.gateway().map(|gateway| ("networkConnections.gateway", gateway)))
                    .chain([("gatewaySubnets", &tenant.network)])
                    .collect()
            }
            Self::Mirror(mirror) => vec![("serviceInsertionElements.networkInterface", &mirror.collector)],
            Self::Server(server) => server
                .subnets
                .iter()
                .map(|subnet| ("networkInterfaces.logicalSubnets", &subnet.network))
                .collect(),
            Self::LoadBalancer(balancer) => {
                let frontends = balancer.frontends.iter().map(|frontend| match &frontend.address {
                    FrontendAddress::Public(public) => ("frontendIPConfigurations.publicIPAddress", public),
                    FrontendAddress::InSubnet(subnet, _) => {
                        ("frontendIPConfigurations.subnet", &subnet.network)
                    }
                });
                let backends = balancer.inbound.iter().filter_map(|rule| match &rule.target {
                    Target::One(named) => {
                        Some(("inboundNatRules.backendIPConfiguration", &named.as_ref()?.parent))
                    }
                    Target::Pool { .. } => None,
                });
                frontends.chain(backends).collect()
            }
            Self::BalancerManager(manager) => {
                manager.pools.iter().map(|pool| ("vipIpPools", &pool.subnet.network)).collect()
            }
            _ => Vec::new(),
        }
    }
}
