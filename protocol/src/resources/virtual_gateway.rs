//! `virtualGateways` (section 3.1.5.17): each is one tenant's router to its sites, with its connections and BGP peers.

use std::net::{IpAddr, Ipv4Addr};

use super::bgp_peer::{Asn, Peer, refuse_duplicate_peers};
use super::connection::{CONNECTIONS, Connection};
use super::policy_map::{POLICY_MAPS, PolicyMap};
use crate::fields::Fields;
use crate::{Code, Id, Kind, ResourceRef, SubnetRef, limits};

pub(crate) const ADDRESSES: &str = "gatewayIPAddresses";
pub const ROUTERS: &str = "bgpRouters";
pub const PEERS: &str = "bgpPeers";

#[derive(Debug)]
pub struct VirtualGateway {
    pub network: ResourceRef,
    pub subnets: Vec<Id>,
    /// The virtual gateway's own addresses in those subnets. The list is empty until they are allocated.
    pub addresses: Vec<IpAddr>,
    pub pools: Vec<ResourceRef>,
    pub connections: Vec<Connection>,
    pub router: Option<BgpRouter>,
    pub policy_maps: Vec<PolicyMap>,
}

#[derive(Debug)]
pub struct BgpRouter {
    pub asn: Asn,
    pub router_id: Option<Ipv4Addr>,
    /// The addresses at which peers reach the router, unless they are on a connection's link.
    pub addresses: Vec<IpAddr>,
    pub peers: Vec<TenantPeer>,
}

/// A BGP peer of a virtual gateway.
#[derive(Debug)]
pub struct TenantPeer {
    pub id: Id,
    pub session: Peer,
    /// The inbound policy map, for routes from this peer, and then the outbound one.
    pub maps: [Option<Id>; 2],
}

impl VirtualGateway {
    /// The gateway that it is placed on. All of its connections share one.
    pub fn gateway(&self) -> Option<&ResourceRef> {
        self.connections.iter().find_map(|connection| connection.gateway.as_ref())
    }

    /// The bandwidth that it takes of a gateway's capacity, in kbit/s.
    pub fn demand(&self) -> u64 {
        self.connections.iter().map(|it| it.inbound_kbps.max(it.outbound_kbps).unwrap_or(0)).sum()
    }

    pub fn enabled(&self) -> impl Iterator<Item = &Connection> {
        self.connections.iter().filter(|connection| connection.is_enabled)
    }

    /// The local addresses of its tunnels.
    pub fn sources(&self) -> impl Iterator<Item = IpAddr> {
        self.connections.iter().filter_map(|connection| connection.ends()?.source)
    }

    pub fn address_like(&self, other: IpAddr) -> Option<IpAddr> {
        self.addresses.iter().copied().find(|own| own.is_ipv4() == other.is_ipv4())
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let invalid = Code::InvalidResourceReference;
        fields.keep(&["routingType"]);
        fields.tolerate(&["vpnClientAddressSpace"]);
        let has_clients = fields.has_content("vpnConfiguration");
        fields.unsupported("vpnConfiguration", has_clients, "no remote-access client can connect");
        let policy_maps = fields.children(POLICY_MAPS, limits::POLICY_MAPS, PolicyMap::read);
        let owner = fields.owner();
        let router =
            fields.children(ROUTERS, 1, |_, it| BgpRouter::read(it, owner.as_ref(), &policy_maps)).pop();
        let connections = fields.children(CONNECTIONS, limits::CONNECTIONS, Connection::read);
        let mut placed = connections.iter().filter_map(|it| Some((it, it.gateway.as_ref()?)));
        if let Some((_, first)) = placed.next()
            && let Some((other, _)) = placed.find(|(_, gateway)| *gateway != first)
        {
            let message = format!("must be {first}, as all connections of a virtual gateway share one");
            fields.error(invalid, &other.property("gateway"), message);
        }
        let addresses = fields.list(ADDRESSES, 2, Code::InvalidIPAddress);
        let pools = fields.references("gatewayPools", limits::POOL_ADDRESSES, Kind::GatewayPools);
        let subnets: Vec<SubnetRef> =
            fields.objects("gatewaySubnets", 2, |it| it.subnet_target(Kind::VirtualNetworks));
        for name in ["gatewayPools", "gatewaySubnets"] {
            fields.require_content(name, invalid);
        }
        if subnets.is_empty() && !fields.has_error() {
            fields.error(
                invalid,
                "gatewaySubnets",
                "names no subnet: each of its entries is null or has no resourceRef",
            );
        }
        let network = subnets.first()?.network.clone();
        if subnets.iter().any(|subnet| subnet.network != network) {
            fields.error(invalid, "gatewaySubnets", "must be of one network");
        }
        let subnets = subnets.into_iter().map(|subnet| subnet.id).collect();
        Some(Self { network, subnets, addresses, pools, connections, router, policy_maps })
    }
}

impl BgpRouter {
    fn read(fields: &mut Fields<'_>, owner: Option<&ResourceRef>, maps: &[PolicyMap]) -> Option<Self> {
        // Routes are announced once they are in force, and there is no IGP to wait for.
        fields.keep(&["isEnabled", "isGenerated", "requireIgpSync"]);
        let peers = fields.children(PEERS, limits::BGP_PEERS, |id, it| TenantPeer::read(id, it, owner, maps));
        refuse_duplicate_peers(fields, PEERS, peers.iter().map(|peer| &peer.session));
        let router_id = match fields.optional("routerId", Code::InvalidIPAddress) {
            Some(IpAddr::V4(id)) if !id.is_unspecified() => Some(id),
            Some(_) => {
                fields.error(
                    Code::InvalidIPAddress,
                    "routerId",
                    "must be an IPv4 address other than 0.0.0.0",
                );
                None
            }
            None => None,
        };
        let addresses: Vec<IpAddr> = fields.list("routerIP", limits::LINK_ADDRESSES, Code::InvalidIPAddress);
        addresses
            .iter()
            .for_each(|address| super::routable::check_routable(fields, "routerIP", Some(*address)));
        Some(Self {
            asn: fields.required("extAsNumber", Code::InvalidParameterValue)?,
            router_id,
            addresses,
            peers,
        })
    }
}

impl TenantPeer {
    fn read(
        id: Id,
        fields: &mut Fields<'_>,
        owner: Option<&ResourceRef>,
        known: &[PolicyMap],
    ) -> Option<Self> {
        fields.keep(&["isGenerated"]);
        fields.discard(&["connectionState", "statistics"]);
        let maps = ["policyMapIn", "policyMapOut"].map(|name| {
            let map = fields.object(name, |it| it.child_target(Kind::VirtualGateways, POLICY_MAPS))?;
            if Some(&map.parent) != owner || known.iter().all(|known| known.id != map.id) {
                let message = format!("names {map}, which is not a policy map of this virtual gateway");
                fields.error(Code::InvalidResourceReference, name, message);
            }
            Some(map.id)
        });
        let asn =
            if fields.has("asNumber") && !fields.has("extAsNumber") { "asNumber" } else { "extAsNumber" };
        Some(Self { id, session: Peer::read(fields, "peerIpAddress", asn)?, maps })
    }
}
