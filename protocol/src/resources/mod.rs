//! A Rust type for each type of resource, with its reader and the checks that need no other resource.

pub mod acl;
pub mod address_pair;
pub mod advertisement;
mod allocation_method;
pub mod application_gateway;
pub mod auditing;
mod balancer_lists;
pub mod balancing_rule;
pub mod bgp_peer;
pub mod connection;
pub mod credential;
pub mod dhcp_options;
pub mod dns;
mod frontend;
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
mod routable;
pub mod route_table;
pub mod security_tag;
pub mod server;
pub mod virtual_gateway;
pub mod virtual_network;

use std::sync::Arc;

pub use self::acl::Acl;
pub use self::application_gateway::ApplicationGateway;
pub use self::auditing::Auditing;
pub use self::credential::Credential;
pub use self::dns::DnsServer;
pub use self::gateway::{Gateway, GatewayPool};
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
pub use self::security_tag::SecurityTag;
pub use self::server::Server;
pub use self::virtual_gateway::VirtualGateway;
pub use self::virtual_network::VirtualNetwork;
use crate::Kind;
use crate::fields::Fields;

/// A resource type that southd understands.
pub trait Typed {
    const KIND: Kind;
    fn of(resource: &Resource) -> Option<&Self>;
}

macro_rules! resources {
    ($($kind:ident => $type:ident,)*) => {
        /// A resource of any type. Each variant holds a pointer, so that a NIC does not take as much memory as the
        /// largest type.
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
    ApplicationGateways => ApplicationGateway,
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
    SecurityTags => SecurityTag,
    Servers => Server,
    ServiceInsertions => Mirror,
    VirtualGateways => VirtualGateway,
    VirtualNetworkManager => NetworkManager,
    VirtualNetworks => VirtualNetwork,
    VirtualSwitchManager => SwitchManager,
}
