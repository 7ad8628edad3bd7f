//! `logicalNetworks` (section 3.1.5.8): physical networks, such as the underlay, a VLAN or a range of VIPs.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::dhcp_options::DhcpOptions;
use crate::child_reference::child_path;
use crate::fields::Fields;
use crate::{Code, Id, limits};

#[derive(Debug)]
pub struct LogicalNetwork {
    /// Whether this is a provider network: an underlay that virtual networks may run on.
    pub virtualization: bool,
    pub subnets: Vec<LogicalSubnet>,
}

#[derive(Debug)]
pub struct LogicalSubnet {
    pub id: Id,
    /// The subnet's prefix. A subnet that is only a VLAN has none.
    pub prefix: Option<IpNet>,
    pub gateways: Vec<IpAddr>,
    pub is_public: bool,
    /// The VLAN ID, or 0 if the subnet is untagged.
    pub vlan: u16,
    pub dns_servers: Vec<IpAddr>,
    pub dhcp: Option<Box<DhcpOptions>>,
    /// The static routes for hosts in this subnet, each a destination and its next hop.
    pub routes: Vec<(IpNet, IpAddr)>,
    pub pools: Vec<(Id, RangeInclusive<IpAddr>)>,
}

impl LogicalNetwork {
    pub fn subnet(&self, id: &Id) -> Option<&LogicalSubnet> {
        self.subnets.iter().find(|subnet| subnet.id == *id)
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["virtualNetworks"]);
        let subnets = fields.children("subnets", limits::SUBNETS, LogicalSubnet::read);
        refuse_overlaps(
            fields,
            subnets.iter().filter_map(|subnet| Some((subnet.prefix?, &subnet.id))).collect(),
        );
        Some(Self { virtualization: fields.flag("networkVirtualizationEnabled"), subnets })
    }
}

/// Reports an error for each subnet that overlaps another of the same network.
pub(super) fn refuse_overlaps(fields: &mut Fields<'_>, mut subnets: Vec<(IpNet, &Id)>) {
    subnets.sort();
    let mut widest: Option<(IpNet, &Id)> = None;
    for (prefix, id) in subnets {
        match widest {
            Some((outer, other)) if outer.contains(&prefix) => {
                let property = format!("{}.addressPrefix", child_path("subnets", id));
                fields.error(
                    Code::InvalidSubnet,
                    &property,
                    format!("{prefix} overlaps subnet {:?}", other.as_str()),
                );
            }
            _ => widest = Some((prefix, id)),
        }
    }
}

impl LogicalSubnet {
    pub fn pool(&self, id: &Id) -> Option<&RangeInclusive<IpAddr>> {
        self.pools.iter().find(|(own, _)| own == id).map(|(_, range)| range)
    }

    /// The first default gateway in the family of `address`.
    pub fn gateway_for(&self, address: IpAddr) -> Option<IpAddr> {
        self.gateways.iter().copied().find(|gateway| gateway.is_ipv4() == address.is_ipv4())
    }

    /// The addresses that are not handed out, even from within a pool.
    pub(crate) fn reserved(&self) -> Vec<IpAddr> {
        let ends = self.prefix.iter().flat_map(|prefix| [prefix.network(), prefix.broadcast()]);
        ends.chain(self.gateways.iter().copied()).collect()
    }

    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&[
            "gatewayPools",
            "ipConfigurations",
            "networkConnections",
            "networkInterfaces",
            "usage",
        ]);
        let is_public = fields.flag("isPublic");
        let vlan = fields.within("vlanID", 0..=4095, Code::InvalidParameterValue).unwrap_or(0);
        let prefix: Option<IpNet> = fields.optional("addressPrefix", Code::InvalidIPPrefix);
        let gateways = fields.list("defaultGateways", limits::SUBNETS, Code::InvalidIPAddress);
        let pools = fields.children("ipPools", limits::SUBNETS, |id, fields| {
            fields.discard(&["loadBalancerManager", "usage"]);
            let [start, end] = ["startIpAddress", "endIpAddress"].map(|name| {
                let address: IpAddr = fields.required(name, Code::InvalidIPAddress)?;
                if let Some(prefix) = prefix.filter(|prefix| !prefix.contains(&address)) {
                    fields.error(Code::InvalidParameterValue, name, format!("{address} is outside {prefix}"));
                }
                Some(address)
            });
            if start? > end? || start?.is_ipv4() != end?.is_ipv4() {
                fields.error(Code::InvalidParameterValue, "endIpAddress", "does not follow startIpAddress");
            }
            Some((id, start?..=end?))
        });
        let routes = fields.children("routes", limits::ROUTES, |_, fields| read_route(prefix, fields));
        Some(Self {
            id,
            prefix,
            gateways,
            is_public,
            vlan,
            dns_servers: super::dns::servers(fields),
            dhcp: DhcpOptions::read_from(fields),
            routes,
            pools,
        })
    }
}

fn read_route(subnet: Option<IpNet>, fields: &mut Fields<'_>) -> Option<(IpNet, IpAddr)> {
    let destination: Option<IpNet> = fields.required("destination", Code::InvalidRouteAddressPrefix);
    let next_hop: IpAddr = fields.required("nextHop", Code::InvalidNextHopIpAddress)?;
    if !subnet.is_some_and(|subnet| subnet.contains(&next_hop)) {
        fields.error(Code::InvalidNextHopIpAddress, "nextHop", format!("{next_hop} is outside the subnet"));
    } else if destination?.addr().is_ipv4() != next_hop.is_ipv4() {
        fields.error(Code::InvalidRouteAddressPrefix, "destination", "is not of the subnet's family");
    }
    Some((destination?, next_hop))
}
