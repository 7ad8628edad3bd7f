//! `networkConnections` (section 3.1.5.17.4): a virtual gateway's links to sites, each over a VLAN, GRE or IPsec.

use std::net::IpAddr;

use ipnet::IpNet;

use super::ipsec::Ipsec;
use super::routable::check_routable;
use crate::child_reference::child_path;
use crate::fields::{Fields, Scalar, word};
use crate::{Code, Id, Kind, ResourceRef, SubnetRef, limits};

pub const CONNECTIONS: &str = "networkConnections";
pub(crate) const SOURCE: &str = "sourceIPAddress";
pub(crate) const DESTINATION: &str = "destinationIPAddress";
/// The `protocol` that marks a route as learned by the gateway. The controller stores these beside the static routes.
pub const LEARNED: &str = "BGP";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionType {
    L3,
    Gre,
    Ipsec,
}

impl Scalar for ConnectionType {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("IPSec", Self::Ipsec), ("GRE", Self::Gre), ("L3", Self::L3), ("Forwarding", Self::L3)])
    }
}

#[derive(Debug)]
pub struct Connection {
    pub id: Id,
    pub carrier: Carrier,
    pub is_enabled: bool,
    pub gateway: Option<ResourceRef>,
    pub outbound_kbps: Option<u64>,
    pub inbound_kbps: Option<u64>,
    /// The virtual gateway's addresses on the link. `peers` has the site's.
    pub addresses: Vec<IpNet>,
    pub peers: Vec<IpAddr>,
    pub routes: Vec<StaticRoute>,
    /// The prefixes that the gateway has learned by BGP over this connection, with their next hops.
    pub learned: Vec<(IpNet, Option<IpAddr>)>,
}

/// What carries a connection: a VLAN, a GRE tunnel with its key, or an IPsec tunnel.
#[derive(Debug)]
pub enum Carrier {
    Vlan(SubnetRef),
    Gre(Ends, Option<u32>),
    Ipsec(Ends, Box<Ipsec>),
}

/// The outer addresses of a tunnel.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    /// The tunnel's local address. If absent, the gateway's own address is used.
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
}

#[derive(Debug)]
pub struct StaticRoute {
    pub prefix: IpNet,
    pub next_hop: Option<IpAddr>,
    pub metric: u16,
}

/// Reads a list of `{"ipAddress", "prefixLength"}`.
pub(super) fn link_addresses(fields: &mut Fields<'_>, name: &'static str) -> Vec<IpNet> {
    fields.objects(name, limits::LINK_ADDRESSES, |fields| {
        let address: Option<IpAddr> = fields.required("ipAddress", Code::InvalidIPAddress);
        check_routable(fields, "ipAddress", address);
        let most = if address.is_some_and(|address| address.is_ipv4()) { 32 } else { 128 };
        let length = fields.within_or_unset("prefixLength", 1..=most, Code::InvalidIPPrefix);
        IpNet::new(address?, length.unwrap_or(most)).ok()
    })
}

/// Reads an optional address. Microsoft's controllers write one that is not set as all zeros.
fn address(fields: &mut Fields<'_>, name: &'static str) -> Option<IpAddr> {
    let address = fields.optional(name, Code::InvalidIPAddress).filter(|it: &IpAddr| !it.is_unspecified());
    address.inspect(|_| {
        if !matches!(address, Some(IpAddr::V6(it)) if it.is_unicast_link_local() && name == "nextHop") {
            check_routable(fields, name, address);
        }
    })
}

impl Connection {
    pub(crate) fn property(&self, name: &str) -> String {
        format!("{}.{name}", child_path(CONNECTIONS, &self.id))
    }

    pub fn kind(&self) -> ConnectionType {
        match self.carrier {
            Carrier::Vlan(_) => ConnectionType::L3,
            Carrier::Gre(..) => ConnectionType::Gre,
            Carrier::Ipsec(..) => ConnectionType::Ipsec,
        }
    }

    pub fn ends(&self) -> Option<Ends> {
        match self.carrier {
            Carrier::Vlan(_) => None,
            Carrier::Gre(ends, _) | Carrier::Ipsec(ends, _) => Some(ends),
        }
    }

    /// The prefixes of the link itself.
    pub fn on_link(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().map(IpNet::trunc).chain(self.peers.iter().copied().map(IpNet::from))
    }

    /// Every prefix that is reached through the connection: on-link, static and learned.
    pub fn reach(&self) -> impl Iterator<Item = IpNet> {
        let routes = self.routes.iter().map(|route| route.prefix);
        self.on_link().chain(routes).chain(self.learned.iter().map(|(prefix, _)| *prefix))
    }

    pub(super) fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        let invalid = Code::InvalidParameterValue;
        fields.discard(&[
            "connectionErrorReason",
            "connectionState",
            "connectionUpTime",
            "statistics",
            "unreachabilityReason",
        ]);
        fields.tolerate(&[
            "inboundBytes",
            "inboundDroppedPackets",
            "outboundBytes",
            "outboundDroppedPackets",
        ]);
        let kind = fields.required("connectionType", invalid);
        let [outbound_kbps, inbound_kbps] = ["outboundKiloBitsPerSecond", "inboundKiloBitsPerSecond"]
            .map(|name| fields.within_or_unset(name, 1..=u64::from(u32::MAX), invalid));
        let addresses = link_addresses(fields, "ipAddresses");
        let peers: Vec<IpAddr> =
            fields.list("peerIPAddresses", limits::LINK_ADDRESSES, Code::InvalidIPAddress);
        peers.iter().for_each(|peer| check_routable(fields, "peerIPAddresses", Some(*peer)));
        let (routes, learned) =
            Self::read_routes(fields, (kind == Some(ConnectionType::L3)).then_some(&peers));
        let is_enabled = fields.optional("connectionStatus", invalid) != Some(false);
        let gateway = fields.reference("gateway", Kind::Gateways);
        if kind == Some(ConnectionType::L3) && addresses.is_empty() {
            fields.error(
                Code::InvalidIPAddress,
                "ipAddresses",
                "needs at least one address on an L3 connection",
            );
        }
        let carrier = Self::read_carrier(fields, kind)?;
        Some(Self {
            id,
            carrier,
            is_enabled,
            gateway,
            outbound_kbps,
            inbound_kbps,
            addresses,
            peers,
            routes,
            learned,
        })
    }

    /// Reads the static routes and the learned ones. On a VLAN, a route with no next hop goes to one of the `peers`. A
    /// tunnel needs no next hop.
    fn read_routes(
        fields: &mut Fields<'_>,
        peers: Option<&Vec<IpAddr>>,
    ) -> (Vec<StaticRoute>, Vec<(IpNet, Option<IpAddr>)>) {
        let mut learned = Vec::new();
        let routes = fields.objects("routes", limits::ROUTES + limits::LEARNED_ROUTES, |fields| {
            let protocol: Option<String> = fields.optional("protocol", Code::InvalidParameterValue);
            let metric = fields.within("metric", 0..=u16::MAX, Code::InvalidParameterValue).unwrap_or(0);
            let given = address(fields, "nextHop");
            let prefix: IpNet = fields.required("destinationPrefix", Code::InvalidRouteAddressPrefix)?;
            if protocol.is_some_and(|protocol| protocol.eq_ignore_ascii_case(LEARNED)) {
                learned.push((prefix, given));
                return None;
            }
            let fits = |hop: &IpAddr| hop.is_ipv4() == prefix.addr().is_ipv4();
            let next_hop = peers.and_then(|peers| given.or(peers.iter().copied().find(fits)));
            if peers.is_some() && !next_hop.as_ref().is_some_and(fits) {
                let message = format!("must be an address of {prefix}'s family, as must one of the peerIPAddresses if it is absent");
                fields.error(Code::InvalidNextHopIpAddress, "nextHop", message);
            }
            Some(StaticRoute { prefix, next_hop, metric })
        });
        if routes.len() > limits::ROUTES {
            fields.error(
                Code::InvalidParameterValue,
                "routes",
                format!("has more than the limit of {} static routes", limits::ROUTES),
            );
        }
        (routes, learned)
    }

    fn read_carrier(fields: &mut Fields<'_>, kind: Option<ConnectionType>) -> Option<Carrier> {
        let vlan = fields.object("l3Configuration", |it| {
            it.object("vlanSubnet", |it| it.subnet_target(Kind::LogicalNetworks))
        });
        let key = fields.object("greConfiguration", |it| it.optional("greKey", Code::InvalidParameterValue));
        let is_ipsec = kind == Some(ConnectionType::Ipsec);
        let ipsec = fields.object("ipSecConfiguration", |it| Some(Ipsec::read(it, is_ipsec)));
        let [source, older, destination] =
            [SOURCE, "ipAddress", DESTINATION].map(|name| address(fields, name));
        let source = source.or(older);
        let mut missing = |name| fields.error(Code::InvalidParameterValue, name, "is missing");
        match (kind?, destination) {
            (ConnectionType::L3, _) => vlan.map(Carrier::Vlan).or_else(|| {
                missing("l3Configuration.vlanSubnet");
                None
            }),
            (_, None) => {
                missing(DESTINATION);
                None
            }
            (_, Some(far)) if source.is_some_and(|near| near.is_ipv4() != far.is_ipv4() || near == far) => {
                fields.error(
                    Code::InvalidIPAddress,
                    SOURCE,
                    format!("must be another address of the {DESTINATION}'s family"),
                );
                None
            }
            (ConnectionType::Gre, Some(destination)) => Some(Carrier::Gre(Ends { source, destination }, key)),
            (ConnectionType::Ipsec, Some(destination)) => {
                if ipsec.is_none() {
                    missing("ipSecConfiguration");
                }
                Some(Carrier::Ipsec(Ends { source, destination }, Box::new(ipsec?)))
            }
        }
    }
}
