//! The typed resources, each with the checks that need no other resource.

pub mod acl;
pub mod logical_network;
pub mod mac_pool;
pub mod managers;
pub mod network_interface;
pub mod server;
pub mod virtual_network;

pub use self::acl::Acl;
pub use self::logical_network::LogicalNetwork;
pub use self::mac_pool::MacPool;
pub use self::managers::{NetworkManager, SwitchManager};
pub use self::network_interface::Nic;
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
    LogicalNetworks => LogicalNetwork,
    MacPools => MacPool,
    NetworkInterfaces => Nic,
    Servers => Server,
    VirtualNetworkManager => NetworkManager,
    VirtualNetworks => VirtualNetwork,
    VirtualSwitchManager => SwitchManager,
}

fn opaque(kind: Kind, fields: &mut Fields<'_>) -> Resource {
    use Kind::*;
    let carries_traffic = matches!(
        kind,
        Gateways
            | IDnsServer
            | LoadBalancerMuxes
            | LoadBalancers
            | PublicIpAddresses
            | RouteTables
            | ServiceInsertions
            | VirtualGateways
    );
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
            _ => Vec::new(),
        }
    }
}
