//! `gateways` and `gatewayPools` (sections 3.1.5.3 and 3.1.5.4): the nodes that run virtual gateways, and groups of
//! those nodes.

use std::net::IpAddr;

use super::bgp_peer::{Asn, Peer, refuse_duplicate_peers};
use super::connection::{ConnectionType, link_addresses};
use crate::fields::{Fields, Scalar, word};
use crate::{Code, Kind, ResourceRef, SubnetRef, limits};

#[derive(Debug)]
pub struct GatewayPool {
    /// The one type of connection that the pool takes. Absent if it takes all.
    only: Option<ConnectionType>,
    pub gre_subnets: Vec<SubnetRef>,
    pub public_addresses: Vec<ResourceRef>,
    pub spares: usize,
    /// The capacity of each gateway, in kbit/s.
    pub capacity: Option<u64>,
}

#[derive(Clone, Copy)]
struct PoolType(Option<ConnectionType>);

impl Scalar for PoolType {
    fn parse(text: &str) -> Result<Self, String> {
        use ConnectionType::*;
        let of_table =
            [("All", None), ("s2sIPsec", Some(Ipsec)), ("s2sGre", Some(Gre)), ("forwarding", Some(L3))];
        word(text, &[&of_table[..], &[("IKEv2", Some(Ipsec)), ("GRE", Some(Gre))]].concat()).map(Self)
    }
}

impl GatewayPool {
    pub fn takes(&self, kind: ConnectionType) -> bool {
        self.only.is_none_or(|only| only == kind)
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let invalid = Code::InvalidParameterValue;
        fields.discard(&["gateways", "virtualGateways"]);
        fields.tolerate(&["radiusSecret", "radiusServer"]);
        // The specification's table has these among the properties, but Microsoft's controllers put them in
        // `ipConfiguration`.
        let addresses = |fields: &mut Fields<'_>| {
            let subnets = fields.objects("greVipSubnets", limits::POOL_ADDRESSES, |it| {
                it.subnet_target(Kind::LogicalNetworks)
            });
            Some((
                subnets,
                fields.references("publicIPAddresses", limits::POOL_ADDRESSES, Kind::PublicIpAddresses),
            ))
        };
        let (mut gre_subnets, mut public_addresses) = addresses(fields)?;
        let nested = fields.object("ipConfiguration", addresses).unwrap_or_default();
        gre_subnets.extend(nested.0);
        public_addresses.extend(nested.1);
        let capacity =
            fields.within_or_unset("gatewayCapacityKiloBitsPerSecond", 1..=u64::from(u32::MAX), invalid);
        Some(Self {
            gre_subnets,
            public_addresses,
            spares: fields.within("redundantGatewayCount", 0..=1024, invalid).unwrap_or(0),
            capacity,
            only: fields.optional("type", invalid).and_then(|PoolType(only)| only),
        })
    }
}

#[derive(Debug)]
pub struct Gateway {
    pub pool: ResourceRef,
    pub addresses: Vec<IpAddr>,
    /// The gateway's AS number, and the BGP peers to which it announces tunnel addresses.
    pub bgp: Option<(Asn, Vec<Peer>)>,
    /// The host whose agent takes this role too.
    pub server: Option<ResourceRef>,
}

impl Gateway {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["connections", "networkInterfaces", "type", "virtualServer"]);
        fields.tolerate(&["certificate", "types"]);
        fields.discard(&["availableCapacity", "healthState", "state", "totalCapacity", "virtualGateways"]);
        let addresses = link_addresses(fields, "externalIPAddress").iter().map(|it| it.addr()).collect();
        let bgp = fields.object("bgpConfig", |fields| {
            let peers = fields
                .objects("bgpPeer", limits::BGP_PEERS, |it| Peer::read(it, "peerIP", "peerExtAsNumber"));
            refuse_duplicate_peers(fields, "bgpPeer", peers.iter());
            let is_used = fields.has("extASNumber") || !peers.is_empty();
            Some((is_used.then(|| fields.required("extASNumber", Code::InvalidParameterValue))??, peers))
        });
        fields.require_content("pool", Code::InvalidResourceReference);
        let server = fields.reference("server", Kind::Servers);
        Some(Self { pool: fields.reference("pool", Kind::GatewayPools)?, addresses, bgp, server })
    }
}
