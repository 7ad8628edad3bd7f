//! The typed resources, each with the checks that need no other resource.

pub mod acl;
pub mod balancing_rule;
pub mod load_balancer;
pub mod logical_network;
pub mod mac_pool;
pub mod managers;
pub mod mux;
pub mod network_interface;
pub mod probe;
pub mod public_ip;
pub mod server;
pub mod virtual_network;

pub use self::acl::Acl;
use self::balancing_rule::Target;
use self::load_balancer::FrontendAddress;
pub use self::load_balancer::LoadBalancer;
pub use self::logical_network::LogicalNetwork;
pub use self::mac_pool::MacPool;
pub use self::managers::{BalancerManager, NetworkManager, SwitchManager};
pub use self::mux::Mux;
pub use self::network_interface::Nic;
pub use self::probe::Probe;
pub use self::public_ip::PublicIp;
pub use self::server::Server;
pub use self::virtual_network::VirtualNetwork;
use crate::read::fields::Fields;
use crate::{Kind, ResourceRef, Severity};

/// A resource type that southd understands.
pub trait Typed {
    const KIND: Kind;
    fn of(resource: &Resource) -> Option<&Self>;
}

macro_rules! resources {
    ($($kind:ident => $type:ident,)*) => {
        #[derive(Debug)]
        pub enum Resource {
            $($type($type),)*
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
                    $(Kind::$kind => $type::read(fields).map(Self::$type),)*
                    _ => Some(opaque(kind, fields)),
                }
            }
        }
    };
}

resources! {
    AccessControlLists => Acl,
    LoadBalancerManager => BalancerManager,
    LoadBalancerMuxes => Mux,
    LoadBalancers => LoadBalancer,
    LogicalNetworks => LogicalNetwork,
    MacPools => MacPool,
    NetworkInterfaces => Nic,
    PublicIpAddresses => PublicIp,
    Servers => Server,
    VirtualNetworkManager => NetworkManager,
    VirtualNetworks => VirtualNetwork,
    VirtualSwitchManager => SwitchManager,
}

fn opaque(kind: Kind, fields: &mut Fields<'_>) -> Resource {
    use Kind::*;
    let carries_traffic =
        matches!(kind, Gateways | IDnsServer | RouteTables | ServiceInsertions | VirtualGateways);
    if carries_traffic {
        let message = format!("this version of southd stores {} and does not act on them", kind.name());
        fields.report(Severity::Unenforced, "", message);
    }
    Resource::Opaque
}

impl Resource {
    /// The typed resources that this one names, each with the property that names it.
    pub fn references(&self) -> Vec<(&'static str, &ResourceRef)> {
        match self {
            Self::Nic(nic) => {
                let acls = nic.ip_configurations.iter().filter_map(|ip| ip.acl.as_ref());
                (nic.server.iter().map(|server| ("server", server)))
                    .chain(nic.network().map(|network| ("ipConfigurations.subnet", network)))
                    .chain(acls.map(|acl| ("ipConfigurations.accessControlList", acl)))
                    .chain(nic.balancers().map(|balancer| ("ipConfigurations", balancer)))
                    .collect()
            }
            Self::VirtualNetwork(network) => {
                let acls = network.subnets.iter().filter_map(|subnet| subnet.acl.as_ref());
                let acls = acls.map(|acl| ("subnets.accessControlList", acl));
                acls.chain([("logicalNetwork", &network.logical_network)]).collect()
            }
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
