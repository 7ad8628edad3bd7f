//! The rules that say which resources a node needs. They start at the node itself and follow references.

use std::ops::{Index, IndexMut};

use strum::EnumCount;

use crate::goal::Goal;
use crate::relations::Relation;
use crate::resources::network_interface::Allocation;
use crate::resources::{LoadBalancer, LogicalNetwork, Mux, Nic, Resource, Typed};
use crate::{Kind, ResourceRef};

/// The role that a resource has for one node. It decides which further resources the node needs because of that one.
///
/// A resource can be in several scopes. Each rule leads from a scope to a later one, so following rules always ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, EnumCount, strum::EnumIter)]
pub enum Scope {
    /// The node itself, if it is a host or a gateway.
    Host,
    /// The node itself, if it is a MUX.
    Mux,
    /// The gateway whose role this host takes too.
    HostedGateway,
    /// A NIC on this host.
    LocalNic,
    /// An application gateway that has an instance here.
    ApplicationGateway,
    /// A virtual gateway that is placed on this gateway.
    LocalVirtualGateway,
    /// The pool of this gateway, or of one of its virtual gateways.
    GatewayPool,
    /// A virtual network that has a local NIC or virtual gateway.
    Network,
    /// A virtual network that is peered with such a network.
    PeerNetwork,
    /// A logical network that has a local NIC.
    Vlan,
    /// A virtual network in which a local NIC has `allowedAddressPairs`.
    SharingNetwork,
    /// A security tag that a local NIC is in.
    LocalTag,
    /// An ACL that filters a local NIC.
    Acl,
    /// A NIC that is reached through a tunnel to its host.
    RemoteNic,
    /// A load balancer with a VIP outside the virtual networks, as the MUXes need it.
    PublicBalancer,
    /// A load balancer, or a NIC's public address, as any node plans it.
    LbService,
    /// A virtual network whose subnets a load balancer gives SNAT.
    SnatNetwork,
    /// A NIC behind a VIP.
    Backend,
    /// A port mirror whose collector is on this host.
    CollectedMirror,
    /// A port mirror that a NIC on this host takes part in.
    Mirror,
    /// The NIC that a mirror copies to.
    Collector,
    /// The node itself, if it must know the address of every host.
    AllServers,
    /// A MUX or a gateway whose provider address the node needs.
    OtherNode,
    /// A resource that leads to no other.
    Leaf,
}

/// A value for each scope.
#[derive(Default)]
pub(super) struct ByScope<T>([T; Scope::COUNT]);

#[expect(clippy::indexing_slicing, reason = "the array has a place for every scope")]
impl<T> Index<Scope> for ByScope<T> {
    type Output = T;

    fn index(&self, scope: Scope) -> &T {
        &self.0[scope as usize]
    }
}

#[expect(clippy::indexing_slicing, reason = "the array has a place for every scope")]
impl<T> IndexMut<Scope> for ByScope<T> {
    fn index_mut(&mut self, scope: Scope) -> &mut T {
        &mut self.0[scope as usize]
    }
}

/// How a rule gets from one resource to others.
#[derive(Clone, Copy)]
pub(super) enum Step {
    /// To the resources that it names.
    Names(Relation),
    /// To the resources that name it.
    NamedBy(Relation),
    /// To the resources that it names and that name it in turn. One tenant alone cannot bring in another's network.
    Mutual(Relation),
    /// To every resource of a type.
    Every(Kind),
    /// To the node itself.
    Node,
}

/// One row of the table: a resource in the scope `from` needs those that `step` leads to, in the scope `to`.
#[derive(Clone, Copy)]
pub(super) struct Rule {
    pub from: Scope,
    pub step: Step,
    pub to: Scope,
    /// Whether the controller sends those resources to the node.
    pub is_sent: bool,
    /// Whether the plan of the first resource reads them, and so is stale when they change.
    pub is_read: bool,
    /// A condition on the resource that holds the reference or, for `Every`, on each resource of the type.
    pub condition: fn(&Resource) -> bool,
}

/// A rule for resources that are both sent and read.
const fn needs(from: Scope, step: Step, to: Scope) -> Rule {
    assert!((from as usize) < (to as usize), "a rule must lead to a later scope");
    Rule { from, step, to, is_sent: true, is_read: true, condition: |_| true }
}

/// A rule for resources that are sent, but do not make the first resource dirty. They are planned separately, or are
/// read on every update.
const fn sends(from: Scope, step: Step, to: Scope) -> Rule {
    Rule { is_read: false, ..needs(from, step, to) }
}

/// A rule for resources that are read if the node has them, but are not sent for this reason.
const fn reads(from: Scope, step: Step, to: Scope) -> Rule {
    Rule { is_sent: false, ..needs(from, step, to) }
}

impl Rule {
    const fn only_if(self, condition: fn(&Resource) -> bool) -> Self {
        Self { condition, ..self }
    }
}

pub(super) const RULES: &[Rule] = {
    use Relation::*;
    use Scope::*;
    use Step::*;
    &[
        // What every host and gateway needs.
        needs(Host, Every(Kind::VirtualNetworkManager), Leaf),
        needs(Host, Every(Kind::AuditingSettings), Leaf),
        needs(Host, Every(Kind::LoadBalancerMuxes), OtherNode),
        needs(Host, Every(Kind::Gateways), OtherNode),
        sends(OtherNode, Names(MuxServer), Leaf),
        sends(OtherNode, Names(GatewayServer), Leaf),
        sends(Host, Every(Kind::VirtualSwitchManager), Leaf),
        sends(Host, Every(Kind::IDnsServer), Leaf),
        sends(Host, Every(Kind::LoadBalancerManager), Leaf),
        // Provider networks say which of a server's addresses to tunnel to.
        sends(Host, Every(Kind::LogicalNetworks), Leaf).only_if(is_provider_network),
        reads(Host, Every(Kind::LogicalNetworks), Leaf),
        reads(Host, Every(Kind::Servers), Leaf),
        sends(Host, Names(ServerSubnet), Leaf),
        sends(Host, NamedBy(NicServer), LocalNic),
        // A host's NICs.
        needs(LocalNic, Names(NicVirtualNetwork), Network),
        needs(LocalNic, Names(NicLogicalNetwork), Vlan),
        needs(LocalNic, Names(NicAcl), Acl),
        needs(LocalNic, Names(NicTag), LocalTag),
        needs(LocalTag, Names(TagAcl), Acl),
        // A tag's members come with their networks, so a host is sent none that its rules cannot meet.
        needs(Acl, Names(RuleTag), Leaf),
        sends(Vlan, NamedBy(NicLogicalNetwork), Leaf).only_if(is_placed_with_tags),
        reads(LocalNic, Names(NicServer), Leaf),
        reads(LocalNic, Every(Kind::IDnsServer), Leaf),
        reads(LocalNic, Every(Kind::LoadBalancerMuxes), Leaf),
        sends(LocalNic, Names(NicMirror), Mirror),
        sends(LocalNic, NamedBy(MirrorCollector), CollectedMirror),
        sends(LocalNic, NamedBy(MirrorCollector), Mirror),
        sends(LocalNic, Names(NicPool), LbService),
        sends(LocalNic, Names(NicNatRule), LbService),
        sends(LocalNic, Names(NicPublicIp), LbService),
        sends(LocalNic, NamedBy(NatRuleNic), LbService),
        // A guest that chooses its own address must not be able to spoof a host's.
        sends(LocalNic, Names(NicServer), AllServers).only_if(chooses_addresses),
        // A NIC may come to hold a shared address, and with it the public address of the NIC that owns that.
        sends(LocalNic, Names(NicVirtualNetwork), SharingNetwork).only_if(has_address_pairs),
        sends(SharingNetwork, NamedBy(NicVirtualNetwork), Backend).only_if(has_public_address),
        // An application gateway's instance is a NIC. Its back ends come with its network.
        sends(Host, NamedBy(InstanceGateway), LocalNic),
        sends(LocalNic, Names(InstanceOf), ApplicationGateway),
        reads(ApplicationGateway, NamedBy(InstanceOf), Leaf),
        reads(ApplicationGateway, NamedBy(NicApplicationPool), Leaf),
        reads(ApplicationGateway, Names(ApplicationNetwork), Network),
        reads(ApplicationGateway, Names(ApplicationPublicIp), Leaf),
        // A gateway's virtual gateways.
        sends(Host, Names(GatewayInPool), GatewayPool),
        sends(Host, NamedBy(ConnectionGateway), LocalVirtualGateway),
        sends(Host, NamedBy(GatewayServer), HostedGateway),
        sends(HostedGateway, Names(GatewayInPool), GatewayPool),
        sends(HostedGateway, NamedBy(ConnectionGateway), LocalVirtualGateway),
        needs(LocalVirtualGateway, Names(VirtualGatewayNetwork), Network),
        needs(LocalVirtualGateway, Names(VirtualGatewayPool), GatewayPool),
        needs(LocalVirtualGateway, Names(ConnectionVlan), Leaf),
        // Which addresses a tunnel may leave from, and whether there is a gateway to fail over to.
        reads(LocalVirtualGateway, Every(Kind::Gateways), Leaf),
        reads(LocalVirtualGateway, Every(Kind::GatewayPools), Leaf),
        reads(LocalVirtualGateway, Every(Kind::PublicIpAddresses), Leaf),
        reads(LocalVirtualGateway, Every(Kind::LogicalNetworks), Leaf),
        needs(GatewayPool, Names(GatewayPoolGreSubnet), Leaf),
        needs(GatewayPool, Names(GatewayPoolPublicIp), Leaf),
        // The networks of those NICs and virtual gateways.
        needs(Network, Names(SubnetAcl), Acl),
        needs(Network, Names(EdgeAcl), Acl),
        needs(Network, Names(SubnetRouteTable), Leaf),
        needs(Network, Names(NetworkCredential), Leaf),
        needs(Network, NamedBy(VirtualGatewayNetwork), Leaf),
        needs(Network, Mutual(Peering), PeerNetwork),
        reads(Network, Every(Kind::IDnsServer), Leaf),
        reads(Network, Every(Kind::VirtualNetworkManager), Leaf),
        sends(Network, Names(NetworkUnderlay), Leaf),
        sends(Network, Names(SubnetMirror), Mirror),
        sends(Network, NamedBy(NicVirtualNetwork), RemoteNic).only_if(is_placed),
        sends(Network, NamedBy(FrontendVirtualNetwork), LbService),
        sends(Network, NamedBy(OutboundRuleSubnet), LbService),
        // A peer's routes may make one of this host's NICs an appliance. Its ACLs apply on its own hosts.
        needs(PeerNetwork, Names(SubnetRouteTable), Leaf),
        needs(PeerNetwork, Names(NetworkCredential), Leaf),
        needs(PeerNetwork, NamedBy(VirtualGatewayNetwork), Leaf),
        // A peer's other peers keep it from connecting if their addresses overlap.
        reads(PeerNetwork, Mutual(Peering), Leaf),
        sends(PeerNetwork, NamedBy(NicVirtualNetwork), RemoteNic).only_if(is_placed),
        sends(PeerNetwork, NamedBy(FrontendVirtualNetwork), LbService),
        sends(RemoteNic, Names(NicServer), Leaf),
        // Port mirrors. Copies for a collector may come from any host.
        sends(CollectedMirror, Node, AllServers),
        sends(AllServers, Every(Kind::Servers), Leaf),
        sends(Mirror, Names(MirrorCollector), Collector),
        sends(Collector, Names(NicServer), Leaf),
        sends(Collector, Names(NicVirtualNetwork), Leaf),
        sends(Collector, Names(NicLogicalNetwork), Leaf),
        // A MUX needs every VIP outside the virtual networks, and the way to its back ends.
        needs(Mux, Every(Kind::VirtualNetworkManager), Leaf),
        needs(Mux, Every(Kind::LogicalNetworks), Leaf),
        reads(Mux, Every(Kind::Servers), Leaf),
        reads(Mux, Every(Kind::Gateways), Leaf),
        reads(Mux, Every(Kind::LoadBalancerMuxes), Leaf),
        sends(Mux, Names(MuxServer), Leaf),
        // MUXes with no BGP peer share the VIPs out among themselves.
        sends(Mux, Every(Kind::LoadBalancerMuxes), OtherNode).only_if(is_layer2),
        sends(Mux, Every(Kind::LoadBalancers), PublicBalancer).only_if(has_public_vip),
        sends(Mux, Every(Kind::NetworkInterfaces), Backend).only_if(has_public_address),
        sends(Mux, Every(Kind::NetworkInterfaces), Backend).only_if(has_address_pairs),
        sends(PublicBalancer, Names(FrontendPublicIp), Leaf),
        sends(PublicBalancer, Names(NatRuleNic), Backend),
        sends(PublicBalancer, NamedBy(NicPool), Backend),
        sends(PublicBalancer, NamedBy(NicNatRule), Backend),
        sends(PublicBalancer, Names(OutboundRuleSubnet), SnatNetwork),
        needs(SnatNetwork, NamedBy(NicVirtualNetwork), Backend),
        sends(Backend, Names(NicPublicIp), Leaf),
        // A load balancer or a public address, on a MUX or on a host. A host is not sent back ends that it never reaches.
        needs(LbService, Names(FrontendPublicIp), Leaf),
        reads(LbService, NamedBy(FrontendPublicIp), Leaf),
        reads(LbService, Names(FrontendVirtualNetwork), Leaf),
        reads(LbService, Names(OutboundRuleSubnet), SnatNetwork),
        reads(LbService, Names(NatRuleNic), Backend),
        reads(LbService, NamedBy(NicPool), Backend),
        reads(LbService, NamedBy(NicNatRule), Backend),
        reads(LbService, NamedBy(NicPublicIp), Backend),
        reads(LbService, Every(Kind::LogicalNetworks), Leaf),
        reads(LbService, Every(Kind::LoadBalancerManager), Leaf),
        needs(Backend, Names(NicServer), Leaf),
        needs(Backend, Names(InstanceGateway), Leaf),
        needs(Backend, Names(NicVirtualNetwork), Leaf),
    ]
};

fn is_provider_network(resource: &Resource) -> bool {
    LogicalNetwork::of(resource).is_some_and(|network| network.virtualization)
}

fn is_layer2(resource: &Resource) -> bool {
    Mux::of(resource).is_some_and(Mux::is_layer2)
}

fn is_placed(resource: &Resource) -> bool {
    Nic::of(resource).is_some_and(|nic| nic.server.is_some())
}

fn is_placed_with_tags(resource: &Resource) -> bool {
    Nic::of(resource).is_some_and(|nic| nic.server.is_some() && nic.has_security_tags)
}

fn has_address_pairs(resource: &Resource) -> bool {
    Nic::of(resource).is_some_and(|nic| nic.server.is_some() && nic.has_address_pairs())
}

/// Whether a NIC is on a VLAN, and may use addresses there that it was not allocated.
fn chooses_addresses(resource: &Resource) -> bool {
    Nic::of(resource).is_some_and(|nic| {
        nic.ip_configurations.iter().any(|ip| ip.method == Allocation::Unmanaged)
            || (nic.has_address_pairs() && nic.network().is_some_and(|it| it.kind == Kind::LogicalNetworks))
    })
}

fn has_public_address(resource: &Resource) -> bool {
    Nic::of(resource).is_some_and(|nic| nic.ip_configurations.iter().any(|ip| ip.public().is_some()))
}

/// Whether a load balancer has a VIP outside the virtual networks. An internal VIP is balanced on its clients' hosts,
/// so no MUX needs it.
fn has_public_vip(resource: &Resource) -> bool {
    LoadBalancer::of(resource)
        .is_some_and(|it| it.frontends.iter().any(|frontend| frontend.network().is_none()))
}

impl Scope {
    /// The scope in which a node needs its own resource.
    pub fn of_node(node: &ResourceRef) -> Self {
        if node.kind == Kind::LoadBalancerMuxes { Self::Mux } else { Self::Host }
    }
}

impl Rule {
    /// The resources that this rule leads to from `origin`, each once, in the slice of `node`.
    pub(super) fn follow<'a>(
        &self,
        goal: &'a Goal,
        node: &'a ResourceRef,
        origin: &ResourceRef,
    ) -> Vec<&'a ResourceRef> {
        let resource =
            |reference| goal.document(reference).map(|it| &it.resource).filter(|it| (self.condition)(it));
        let named = |relation: Relation| resource(origin).map(|it| relation.targets(it)).unwrap_or_default();
        let names_origin =
            |relation: Relation, other| resource(other).is_some_and(|other| relation.holds(other, origin));
        match self.step {
            Step::Names(relation) => named(relation),
            Step::NamedBy(relation) => {
                let users = goal.referrers_of_kind(origin, relation.source());
                users.filter(|user| names_origin(relation, user)).collect()
            }
            Step::Mutual(relation) => {
                named(relation).into_iter().filter(|other| names_origin(relation, other)).collect()
            }
            Step::Every(kind) => goal
                .of_kind(kind)
                .filter(|it| (self.condition)(&it.resource))
                .map(|it| &it.reference)
                .collect(),
            Step::Node => vec![node],
        }
    }
}
