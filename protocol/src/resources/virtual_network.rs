//! `virtualNetworks` (section 3.1.5.18): tenants' overlay networks, with their subnets.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

use super::dhcp_options::DhcpOptions;
use super::logical_network::refuse_overlaps;
use super::peering::Peering;
use super::quotas::{self, Quotas};
use super::routable::is_special;
use crate::child_reference::child_path;
use crate::fields::{Fields, Scalar, word};
use crate::text::quoted;
use crate::{Code, Id, Kind, Mac, ResourceRef, SubnetRef, Vni, limits};

#[derive(Debug)]
pub struct VirtualNetwork {
    pub logical_network: ResourceRef,
    pub address_space: Vec<IpNet>,
    /// The subnets, in order of identifier.
    pub subnets: Vec<Subnet>,
    pub peerings: Vec<Peering>,
    pub dns_servers: Vec<IpAddr>,
    pub dhcp: Option<Box<DhcpOptions>>,
    /// The destinations whose bytes are metered as unbilled.
    pub unbilled: Vec<IpNet>,
    pub credential: Option<ResourceRef>,
    pub quotas: Quotas,
    /// The ACL for all that enters or leaves the network.
    pub edge_acl: Option<ResourceRef>,
    /// Whether it names such an ACL. If that cannot be read, its NICs' ports are blocked.
    pub has_edge_acl: bool,
    /// Whether its NICs reach the outside from their hosts' own addresses, where no other rule gives them a way.
    pub has_host_snat: bool,
}

#[derive(Debug)]
pub struct Subnet {
    pub id: Id,
    pub prefix: IpNet,
    /// The VNI. It is absent until it is allocated, and always present in a goal.
    pub vni: Option<Vni>,
    pub acl: Option<ResourceRef>,
    pub routes: Option<ResourceRef>,
    pub mirror: Option<ResourceRef>,
    pub encrypted: bool,
    pub dhcp: Option<Box<DhcpOptions>>,
    pub address_mode: AddressMode,
    /// The router's address, if it is not the first.
    gateway: Option<IpAddr>,
    dual_stack: Option<Id>,
}

/// How the guests of an IPv6 subnet learn their addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AddressMode {
    /// By DHCPv6.
    #[default]
    Stateful,
    /// By SLAAC, with the other settings by DHCPv6.
    Stateless,
    /// By SLAAC, with no DHCPv6.
    Slaac,
}

impl Scalar for AddressMode {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Stateful", Self::Stateful), ("Stateless", Self::Stateless), ("Slaac", Self::Slaac)])
    }
}

impl VirtualNetwork {
    pub fn subnet(&self, id: &Id) -> Option<&Subnet> {
        self.subnets
            .binary_search_by(|subnet| subnet.id.cmp(id))
            .ok()
            .and_then(|index| self.subnets.get(index))
    }

    pub fn encrypts(&self) -> bool {
        self.subnets.iter().any(|subnet| subnet.encrypted)
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let meets = |own: &IpNet| other.address_space.iter().any(|it| it.contains(own) || own.contains(it));
        self.address_space.iter().any(meets)
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let credential = fields.reference("encryptionCredential", Kind::Credentials);
        let dhcp = DhcpOptions::read_from(fields);
        let unbilled =
            fields.list("unbilledAddressRanges", limits::SUBNETS, Code::InvalidUnbilledAddressRange);
        let unbilled: Vec<_> = unbilled.into_iter().flat_map(|Ranges(prefixes)| prefixes).collect();
        if unbilled.len() > limits::SUBNETS {
            let message = format!("has more than the limit of {} prefixes", limits::SUBNETS);
            fields.error(Code::InvalidUnbilledAddressRange, "unbilledAddressRanges", message);
        }
        fields.belongs_in("accessControlList", "subnets");
        let edge = fields
            .unless_invalid(|fields| fields.reference("edgeAccessControlList", Kind::AccessControlLists));
        let has_host_snat = fields.flag("enableSnatOnHost");
        let (peerings, quotas) = (Peering::read_all(fields), quotas::read(fields, "quotas"));
        fields.require_content("logicalNetwork", Code::InvalidLogicalNetworkReference);
        let logical_network = fields.reference("logicalNetwork", Kind::LogicalNetworks);
        fields.require("addressSpace", Code::InvalidParameterValue);
        let address_space = fields.object("addressSpace", |fields| {
            fields.require_content("addressPrefixes", Code::InvalidParameterValue);
            Some(fields.list::<IpNet>("addressPrefixes", limits::SUBNETS, Code::InvalidIPPrefix))
        });
        let address_space = address_space.unwrap_or_default();
        let mut subnets = fields
            .children("subnets", limits::SUBNETS, |id, fields| Subnet::read(id, &address_space, fields));
        subnets.sort_by(|a, b| a.id.cmp(&b.id));
        refuse_overlaps(fields, subnets.iter().map(|subnet| (subnet.prefix, &subnet.id)).collect());
        check_siblings(&subnets, fields);
        Some(Self {
            logical_network: logical_network?,
            address_space,
            subnets,
            peerings,
            dns_servers: dhcp.iter().flat_map(|dhcp| dhcp.dns_servers.clone()).collect(),
            dhcp,
            credential,
            quotas,
            has_edge_acl: edge != Some(None),
            edge_acl: edge.flatten(),
            has_host_snat,
            unbilled: IpNet::aggregate(&unbilled),
        })
    }
}

/// A comma-separated list of prefixes, addresses and ranges such as `10.0.0.5-10.0.0.9`.
struct Ranges(Vec<IpNet>);

impl Scalar for Ranges {
    fn parse(text: &str) -> Result<Self, String> {
        let mut prefixes = Vec::new();
        for item in text.split(',').map(str::trim).filter(|item| !item.is_empty()) {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            match (IpNet::parse(item), IpAddr::parse(first.trim()), IpAddr::parse(last.trim())) {
                _ if prefixes.len() > limits::SUBNETS => break,
                (Ok(prefix), ..) => prefixes.push(prefix),
                (_, Ok(IpAddr::V4(first)), Ok(IpAddr::V4(last))) if first <= last => {
                    prefixes.extend(Ipv4Subnets::new(first, last, 0).map(IpNet::V4))
                }
                (_, Ok(IpAddr::V6(first)), Ok(IpAddr::V6(last))) if first <= last => {
                    prefixes.extend(Ipv6Subnets::new(first, last, 0).map(IpNet::V6))
                }
                _ => {
                    return Err(format!(
                        "has {}, which is not a prefix, an address or a range",
                        quoted(item)
                    ));
                }
            }
        }
        Ok(Self(prefixes))
    }
}

fn check_siblings(subnets: &[Subnet], fields: &mut Fields<'_>) {
    let is_ipv4: HashMap<_, _> =
        subnets.iter().map(|subnet| (&subnet.id, subnet.prefix.addr().is_ipv4())).collect();
    let mut vnis = HashMap::new();
    for subnet in subnets {
        let property = |name| format!("{}.{name}", child_path("subnets", &subnet.id));
        if let Some(other) = subnet.vni.and_then(|vni| vnis.insert(vni, &subnet.id)) {
            let message = format!("is also that of subnet {:?}", other.as_str());
            fields.error(Code::InvalidParameterValue, &property("virtualSubnetId"), message);
        }
        if subnet
            .dual_stack
            .as_ref()
            .is_some_and(|other| is_ipv4.get(other) != Some(&subnet.prefix.addr().is_ipv6()))
        {
            let message = "must name a subnet of this network in the other address family";
            fields.error(Code::InvalidSubnet, &property("dualStackSubnet"), message);
        }
    }
}

fn is_host_of(prefix: IpNet, address: IpAddr) -> bool {
    prefix.contains(&address)
        && address != prefix.network()
        && (address.is_ipv6() || address != prefix.broadcast())
}

impl Subnet {
    /// The address of the distributed router. By default it is the subnet's first host address.
    pub fn router(&self) -> IpAddr {
        self.gateway.unwrap_or(self.first_host())
    }

    pub(crate) fn first_host(&self) -> IpAddr {
        match self.prefix.network() {
            IpAddr::V4(network) => Ipv4Addr::from_bits(network.to_bits() | 1).into(),
            IpAddr::V6(network) => Ipv6Addr::from_bits(network.to_bits() | 1).into(),
        }
    }

    /// Whether an address is reserved: the subnet's own, its router's, or its IPv4 broadcast address.
    pub fn reserves(&self, address: IpAddr) -> bool {
        address == self.router() || !is_host_of(self.prefix, address)
    }

    /// The address that a guest with this MAC gives itself, if the subnet uses SLAAC.
    pub fn slaac_address(&self, mac: Mac) -> Option<IpAddr> {
        let IpAddr::V6(network) = self.prefix.network() else { return None };
        let [a, b, c, d, e, f] = mac.0;
        let interface = u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
        (self.address_mode != AddressMode::Stateful)
            .then(|| Ipv6Addr::from_bits(network.to_bits() | u128::from(interface)).into())
    }

    fn read(id: Id, address_space: &[IpNet], fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["billedEgressBytes", "ipConfigurations", "unbilledEgressBytes"]);
        let routes = fields.reference("routeTable", Kind::RouteTables);
        let mirror = fields.reference("serviceInsertion", Kind::ServiceInsertions);
        let encrypted = fields.flag("encryptionEnabled");
        let vni = fields.optional("virtualSubnetId", Code::InvalidParameterValue);
        let acl = fields.reference("accessControlList", Kind::AccessControlLists);
        let dual_stack =
            fields.object("dualStackSubnet", |fields| fields.target::<SubnetRef>()).map(|other| other.id);
        fields.keep(&["dualStackSubnet"]);
        let dhcp = DhcpOptions::read_from(fields);
        let mut address_mode =
            fields.optional("ipv6AddressMode", Code::InvalidParameterValue).unwrap_or_default();
        let mut gateway = fields.list::<IpAddr>("defaultGateways", 1, Code::InvalidIPAddress).pop();
        let prefix: IpNet = fields.required("addressPrefix", Code::InvalidIPPrefix)?;
        if let Some(address) = gateway.take_if(|address| !is_host_of(prefix, *address)) {
            fields.error(
                Code::InvalidIPAddress,
                "defaultGateways",
                format!("{address} is not a host address of {prefix}"),
            );
        }
        if address_mode != AddressMode::Stateful && prefix.prefix_len() != 64 {
            fields.error(Code::InvalidParameterValue, "ipv6AddressMode", "needs an IPv6 prefix of length 64");
            address_mode = AddressMode::Stateful;
        }
        let mut refuse =
            |reason| fields.error(Code::InvalidSubnet, "addressPrefix", format!("{prefix} {reason}"));
        if prefix.max_prefix_len() - prefix.prefix_len() < 2 {
            refuse("has no room for the router and a NIC");
        } else if is_special(prefix) {
            refuse("holds loopback, link-local or multicast addresses");
        } else if !address_space.is_empty() && !address_space.iter().any(|space| space.contains(&prefix)) {
            refuse("is outside the network's addressSpace");
        }
        Some(Self {
            id,
            prefix,
            vni,
            acl,
            routes,
            mirror,
            encrypted,
            dhcp,
            address_mode,
            gateway,
            dual_stack,
        })
    }
}
