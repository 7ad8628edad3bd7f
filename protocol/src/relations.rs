//! The table of every way in which one resource can refer to another.
//!
//! The goal's index of referrers, the back references of a GET and the checks before a DELETE follow from this table.
//! [`crate::dependencies`] says which of these relations a node follows to find the resources that it needs.

use strum::IntoEnumIterator;

use crate::resources::balancing_rule::Target;
use crate::resources::connection::Carrier;
use crate::resources::load_balancer::FrontendAddress;
use crate::resources::{
    Acl, ApplicationGateway, BalancerManager, Gateway, GatewayPool, LoadBalancer, Mirror, Mux, Nic, Resource,
    SecurityTag, Server, Typed, VirtualGateway, VirtualNetwork,
};
use crate::{Kind, ResourceRef};

/// The type of a resource or a child: the top-level type, and the list that the child is in. The list is empty for a
/// top-level resource.
pub(crate) type ResourceType = (Kind, &'static str);

const ACL: ResourceType = (Kind::AccessControlLists, "");
const ACL_RULE: ResourceType = (Kind::AccessControlLists, "aclRules");
const APPLICATION_ADDRESS: ResourceType = (Kind::ApplicationGateways, "gatewayIPConfigurations");
const APPLICATION_FRONTEND: ResourceType = (Kind::ApplicationGateways, "frontendIPConfigurations");
const APPLICATION_GATEWAY: ResourceType = (Kind::ApplicationGateways, "");
const APPLICATION_POOL: ResourceType = (Kind::ApplicationGateways, "backendAddressPools");
const BALANCER_MANAGER: ResourceType = (Kind::LoadBalancerManager, "");
const BALANCING_RULE: ResourceType = (Kind::LoadBalancers, "loadBalancingRules");
const BGP_PEER: ResourceType = (Kind::VirtualGateways, "bgpPeers");
const CONNECTION: ResourceType = (Kind::VirtualGateways, "networkConnections");
const CREDENTIAL: ResourceType = (Kind::Credentials, "");
const DNS_SERVER: ResourceType = (Kind::IDnsServer, "");
pub(crate) const FRONTEND: ResourceType = (Kind::LoadBalancers, "frontendIPConfigurations");
const GATEWAY: ResourceType = (Kind::Gateways, "");
const GATEWAY_POOL: ResourceType = (Kind::GatewayPools, "");
const INBOUND_RULE: ResourceType = (Kind::LoadBalancers, "inboundNatRules");
const IP_CONFIGURATION: ResourceType = (Kind::NetworkInterfaces, "ipConfigurations");
const IP_POOL: ResourceType = (Kind::LogicalNetworks, "ipPools");
const LOGICAL_NETWORK: ResourceType = (Kind::LogicalNetworks, "");
pub(crate) const LOGICAL_SUBNET: ResourceType = (Kind::LogicalNetworks, "subnets");
const MIRROR: ResourceType = (Kind::ServiceInsertions, "");
const MIRROR_ELEMENT: ResourceType = (Kind::ServiceInsertions, "serviceInsertionElements");
const MUX: ResourceType = (Kind::LoadBalancerMuxes, "");
const NIC: ResourceType = (Kind::NetworkInterfaces, "");
const OUTBOUND_RULE: ResourceType = (Kind::LoadBalancers, "outboundNatRules");
const PEERING: ResourceType = (Kind::VirtualNetworks, "virtualNetworkPeerings");
const POLICY_MAP: ResourceType = (Kind::VirtualGateways, "policyMaps");
pub(crate) const POOL: ResourceType = (Kind::LoadBalancers, "backendAddressPools");
const PROBE: ResourceType = (Kind::LoadBalancers, "probes");
const PUBLIC_IP: ResourceType = (Kind::PublicIpAddresses, "");
const ROUTE_TABLE: ResourceType = (Kind::RouteTables, "");
const SECURITY_TAG: ResourceType = (Kind::SecurityTags, "");
const SERVER: ResourceType = (Kind::Servers, "");
const SERVER_NIC: ResourceType = (Kind::Servers, "networkInterfaces");
const VIRTUAL_GATEWAY: ResourceType = (Kind::VirtualGateways, "");
const VIRTUAL_NETWORK: ResourceType = (Kind::VirtualNetworks, "");
const VIRTUAL_SERVER: ResourceType = (Kind::VirtualServers, "");
pub(crate) const VIRTUAL_SUBNET: ResourceType = (Kind::VirtualNetworks, "subnets");

/// The read-only property in which a GET of the target shows who refers to it.
#[derive(Clone, Copy)]
pub(crate) enum BackReference {
    Hidden,
    List(&'static str),
    /// A single reference, which is absent if there is none.
    One(&'static str),
    /// A list of only those that name the target in this relation's own property.
    ListByProperty(&'static str),
}

/// One row of the table.
#[derive(Clone, Copy)]
pub(crate) struct Declaration {
    pub from: ResourceType,
    /// The property that holds the reference, as error messages name it.
    pub property: &'static str,
    pub to: ResourceType,
    pub back: BackReference,
    /// Whether the typed resource holds the reference. If not, it is found only by reading the resource's JSON.
    pub is_typed: bool,
}

/// Declares the relations. Each row is: `Name: FROM "property" -> TO, back reference`, and for a typed relation, how to
/// read its targets.
macro_rules! relations {
    ($(
        $name:ident: $from:ident $property:literal -> $to:ident, $back:expr
        $(, |$source:ident: $type:ty| $targets:expr)?;
    )*) => {
        /// One way in which a resource can refer to another.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter)]
        pub enum Relation {
            $($name,)*
        }

        impl Relation {
            pub(crate) fn declaration(self) -> Declaration {
                use BackReference::*;
                match self {
                    $(Self::$name => Declaration {
                        from: $from,
                        property: $property,
                        to: $to,
                        back: $back,
                        is_typed: !stringify!($($source)?).is_empty(),
                    },)*
                }
            }

            /// Calls `found` with each top-level resource that `resource` names in this way, repeats included.
            fn visit<'a>(self, resource: &'a Resource, found: impl FnMut(&'a ResourceRef)) {
                match self {
                    $(Self::$name => {
                        $(if let Some($source) = <$type>::of(resource) {
                            $targets.into_iter().for_each(found)
                        })?
                    })*
                }
            }
        }
    };
}

relations! {
    NicServer: NIC "server" -> SERVER, List("virtualNetworkInterfaces"),
        |nic: Nic| nic.server.iter().filter(|node| node.kind == Kind::Servers);
    NicVirtualNetwork: IP_CONFIGURATION "ipConfigurations.subnet" -> VIRTUAL_SUBNET, List("ipConfigurations"),
        |nic: Nic| nic.network().filter(|network| network.kind == Kind::VirtualNetworks);
    NicLogicalNetwork: IP_CONFIGURATION "ipConfigurations.subnet" -> LOGICAL_SUBNET, List("ipConfigurations"),
        |nic: Nic| nic.network().filter(|network| network.kind != Kind::VirtualNetworks);
    NicAcl: IP_CONFIGURATION "ipConfigurations.accessControlList" -> ACL, List("ipConfigurations"),
        |nic: Nic| nic.ip_configurations.iter().filter_map(|ip| ip.acl.as_ref());
    NicMirror: IP_CONFIGURATION "ipConfigurations.serviceInsertion" -> MIRROR, List("ipConfigurations"),
        |nic: Nic| nic.ip_configurations.iter().filter_map(|ip| ip.mirror());
    NicPool: IP_CONFIGURATION "ipConfigurations" -> POOL, List("backendIPConfigurations"),
        |nic: Nic| nic.ip_configurations.iter().flat_map(|ip| ip.pools()).map(|pool| &pool.parent);
    NicNatRule: IP_CONFIGURATION "ipConfigurations" -> INBOUND_RULE, Hidden,
        |nic: Nic| nic.ip_configurations.iter().flat_map(|ip| ip.nat_rules()).map(|rule| &rule.parent);
    NicPublicIp: IP_CONFIGURATION "ipConfigurations" -> PUBLIC_IP, One("ipConfiguration"),
        |nic: Nic| nic.ip_configurations.iter().filter_map(|ip| ip.public());

    NicTag: NIC "securityTags" -> SECURITY_TAG, List("networkInterfaces"),
        |nic: Nic| nic.options().tags.iter();

    TagAcl: SECURITY_TAG "accessControlList" -> ACL, List("securityTags"),
        |tag: SecurityTag| tag.acl.iter();
    RuleTag: ACL_RULE "aclRules" -> SECURITY_TAG, List("aclRules"),
        |acl: Acl| acl.tags.iter();

    EdgeAcl: VIRTUAL_NETWORK "edgeAccessControlList" -> ACL, List("virtualNetworks"),
        |network: VirtualNetwork| network.edge_acl.iter();
    SubnetAcl: VIRTUAL_SUBNET "subnets.accessControlList" -> ACL, List("subnets"),
        |network: VirtualNetwork| network.subnets.iter().filter_map(|subnet| subnet.acl.as_ref());
    SubnetRouteTable: VIRTUAL_SUBNET "subnets.routeTable" -> ROUTE_TABLE, List("subnets"),
        |network: VirtualNetwork| network.subnets.iter().filter_map(|subnet| subnet.routes.as_ref());
    SubnetMirror: VIRTUAL_SUBNET "subnets.serviceInsertion" -> MIRROR, List("subnets"),
        |network: VirtualNetwork| network.subnets.iter().filter_map(|subnet| subnet.mirror.as_ref());
    NetworkCredential: VIRTUAL_NETWORK "encryptionCredential" -> CREDENTIAL, List("networks"),
        |network: VirtualNetwork| network.credential.iter();
    NetworkUnderlay: VIRTUAL_NETWORK "logicalNetwork" -> LOGICAL_NETWORK, List("virtualNetworks"),
        |network: VirtualNetwork| [&network.logical_network];
    Peering: PEERING "virtualNetworkPeerings.remoteVirtualNetwork" -> VIRTUAL_NETWORK, Hidden,
        |network: VirtualNetwork| network.peerings.iter().map(|peering| &peering.remote);

    MirrorCollector: MIRROR_ELEMENT "serviceInsertionElements.networkInterface" -> NIC,
        List("serviceInsertionElements"),
        |mirror: Mirror| [&mirror.collector];
    ServerSubnet: SERVER_NIC "networkInterfaces.logicalSubnets" -> LOGICAL_SUBNET, List("networkInterfaces"),
        |server: Server| server.subnets.iter().map(|subnet| &subnet.network);

    MuxServer: MUX "server" -> SERVER, Hidden,
        |mux: Mux| mux.server.iter();
    GatewayServer: GATEWAY "server" -> SERVER, Hidden,
        |gateway: Gateway| gateway.server.iter();

    FrontendPublicIp: FRONTEND "frontendIPConfigurations.publicIPAddress" -> PUBLIC_IP, One("ipConfiguration"),
        |balancer: LoadBalancer| balancer.frontends.iter().filter_map(|frontend| frontend.public());
    FrontendVirtualNetwork: FRONTEND "frontendIPConfigurations.subnet" -> VIRTUAL_SUBNET, List("ipConfigurations"),
        |balancer: LoadBalancer| frontend_networks(balancer).filter(|it| it.kind == Kind::VirtualNetworks);
    FrontendLogicalNetwork: FRONTEND "frontendIPConfigurations.subnet" -> LOGICAL_SUBNET, Hidden,
        |balancer: LoadBalancer| frontend_networks(balancer).filter(|it| it.kind != Kind::VirtualNetworks);
    NatRuleNic: INBOUND_RULE "inboundNatRules.backendIPConfiguration" -> IP_CONFIGURATION, Hidden,
        |balancer: LoadBalancer| nat_rule_nics(balancer);
    NatRuleFrontend: INBOUND_RULE "frontendIPConfigurations" -> FRONTEND, List("inboundNatRules");
    BalancingRuleFrontend: BALANCING_RULE "frontendIPConfigurations" -> FRONTEND, List("loadBalancingRules");
    BalancingRulePool: BALANCING_RULE "backendAddressPool" -> POOL, List("loadBalancingRules");
    BalancingRuleProbe: BALANCING_RULE "probe" -> PROBE, List("loadBalancingRules");
    OutboundRuleFrontend: OUTBOUND_RULE "frontendIPConfigurations" -> FRONTEND, List("outboundNatRules");
    OutboundRulePool: OUTBOUND_RULE "backendAddressPool" -> POOL, List("outboundNatRules");
    OutboundRuleSubnet: OUTBOUND_RULE "outboundNatRules.subnets" -> VIRTUAL_SUBNET, Hidden,
        |balancer: LoadBalancer| balancer.snat_networks();
    ManagerVipPool: BALANCER_MANAGER "vipIpPools" -> IP_POOL, One("loadBalancerManager"),
        |manager: BalancerManager| manager.pools.iter().map(|pool| &pool.subnet.network);

    GatewayPoolGreSubnet: GATEWAY_POOL "greVipSubnets" -> LOGICAL_SUBNET, List("gatewayPools"),
        |pool: GatewayPool| pool.gre_subnets.iter().map(|subnet| &subnet.network);
    GatewayPoolPublicIp: GATEWAY_POOL "publicIPAddresses" -> PUBLIC_IP, Hidden,
        |pool: GatewayPool| pool.public_addresses.iter();
    GatewayInPool: GATEWAY "pool" -> GATEWAY_POOL, List("gateways"),
        |gateway: Gateway| [&gateway.pool];
    VirtualGatewayPool: VIRTUAL_GATEWAY "gatewayPools" -> GATEWAY_POOL, List("virtualGateways"),
        |tenant: VirtualGateway| tenant.pools.iter();
    ConnectionVlan: CONNECTION "networkConnections.l3Configuration.vlanSubnet" -> LOGICAL_SUBNET,
        List("networkConnections"),
        |tenant: VirtualGateway| vlan_networks(tenant);
    ConnectionGateway: CONNECTION "networkConnections.gateway" -> GATEWAY, Hidden,
        |tenant: VirtualGateway| tenant.gateway();
    VirtualGatewayNetwork: VIRTUAL_GATEWAY "gatewaySubnets" -> VIRTUAL_SUBNET, Hidden,
        |tenant: VirtualGateway| [&tenant.network];
    BgpPeerPolicyIn: BGP_PEER "policyMapIn" -> POLICY_MAP, ListByProperty("bgpPeersWithPolicyMapIn");
    BgpPeerPolicyOut: BGP_PEER "policyMapOut" -> POLICY_MAP, ListByProperty("bgpPeersWithPolicyMapOut");

    // No agent acts on these. They only keep their targets from being deleted.
    ServerCredential: SERVER "connections.credential" -> CREDENTIAL, Hidden;
    VirtualServerCredential: VIRTUAL_SERVER "connections.credential" -> CREDENTIAL, Hidden;
    GatewayCredential: GATEWAY "connections.credential" -> CREDENTIAL, Hidden;
    MuxCredential: MUX "connections.credential" -> CREDENTIAL, Hidden;
    DnsServerCredential: DNS_SERVER "connections.credential" -> CREDENTIAL, Hidden;
    GatewayNic: GATEWAY "networkInterfaces" -> NIC, Hidden;
    MuxNic: MUX "networkInterfaces" -> NIC, Hidden;
    GatewayVirtualServer: GATEWAY "virtualServer" -> VIRTUAL_SERVER, One("gateway");
    MuxVirtualServer: MUX "virtualServer" -> VIRTUAL_SERVER, One("loadBalancerMuxes");

    // Application gateways, and the NICs of their instances.
    InstanceGateway: NIC "server" -> GATEWAY, Hidden,
        |nic: Nic| nic.server.iter().filter(|node| node.kind != Kind::Servers);
    InstanceOf: NIC "applicationGateway" -> APPLICATION_GATEWAY, List("networkInterfaces"),
        |nic: Nic| nic.options().application_gateway.iter();
    NicApplicationPool: IP_CONFIGURATION "ipConfigurations.applicationGatewayBackendAddressPools" -> APPLICATION_POOL,
        List("backendIPConfigurations"),
        |nic: Nic| nic.ip_configurations.iter().flat_map(|ip| ip.application_pools()).map(|pool| &pool.parent);
    ApplicationNetwork: APPLICATION_ADDRESS "gatewayIPConfigurations.subnet" -> VIRTUAL_SUBNET, Hidden,
        |application: ApplicationGateway| application.network();
    ApplicationPublicIp: APPLICATION_FRONTEND "frontendIPConfigurations.publicIPAddress" -> PUBLIC_IP, Hidden,
        |application: ApplicationGateway| application.frontends.iter().filter_map(|frontend| frontend.public());
    ApplicationOnGateway: APPLICATION_GATEWAY "gateways" -> GATEWAY, Hidden,
        |application: ApplicationGateway| application.gateways.iter();
    ApplicationInGatewayPool: APPLICATION_GATEWAY "gatewayPools" -> GATEWAY_POOL, Hidden,
        |application: ApplicationGateway| application.gateway_pools.iter();
    ApplicationTag: APPLICATION_GATEWAY "securityTags" -> SECURITY_TAG, Hidden,
        |application: ApplicationGateway| application.tags.iter();
}

fn frontend_networks(balancer: &LoadBalancer) -> impl Iterator<Item = &ResourceRef> {
    balancer.frontends.iter().filter_map(|frontend| match &frontend.address {
        FrontendAddress::InSubnet(subnet, _) => Some(&subnet.network),
        FrontendAddress::Public(_) => None,
    })
}

fn nat_rule_nics(balancer: &LoadBalancer) -> impl Iterator<Item = &ResourceRef> {
    balancer.inbound.iter().filter_map(|rule| match &rule.target {
        Target::One(named) => Some(&named.as_ref()?.parent),
        Target::Pool { .. } => None,
    })
}

fn vlan_networks(tenant: &VirtualGateway) -> impl Iterator<Item = &ResourceRef> {
    tenant.connections.iter().filter_map(|connection| match &connection.carrier {
        Carrier::Vlan(subnet) => Some(&subnet.network),
        _ => None,
    })
}

impl Relation {
    pub(crate) fn declarations() -> impl Iterator<Item = Declaration> {
        Self::iter().map(Self::declaration)
    }

    /// The type of the resources that hold such a reference.
    pub fn source(self) -> Kind {
        self.declaration().from.0
    }

    /// The type of the resources that such a reference names.
    pub fn target(self) -> Kind {
        self.declaration().to.0
    }

    /// The top-level resources that `resource` names in this way, each once.
    pub fn targets(self, resource: &Resource) -> Vec<&ResourceRef> {
        let mut targets = Vec::new();
        self.visit(resource, |target| targets.push(target));
        targets.sort_unstable();
        targets.dedup();
        targets
    }

    /// Whether `resource` names `target` in this way.
    pub fn holds(self, resource: &Resource, target: &ResourceRef) -> bool {
        let mut is_named = false;
        self.visit(resource, |named| is_named |= named == target);
        is_named
    }
}

impl Resource {
    /// The resources that must exist for this one to work, each with the property that names it.
    ///
    /// A peering's remote network is not among them: it may be missing, and may be deleted.
    pub fn references(&self) -> Vec<(&'static str, &ResourceRef)> {
        let mut references = Vec::new();
        for relation in Relation::iter().filter(|relation| *relation != Relation::Peering) {
            relation.visit(self, |target| references.push((relation.declaration().property, target)));
        }
        references
    }
}
