//! `logicalNetworks` (section 3.1.5.8).

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::read::fields::{Fields, child_path};
use crate::{Code, Id, limits};

#[derive(Debug)]
pub struct LogicalNetwork {
    /// Whether virtual networks may run on it.
    pub virtualization: bool,
    pub subnets: Vec<LogicalSubnet>,
}

#[derive(Debug)]
pub struct LogicalSubnet {
    pub id: Id,
    /// A subnet that is only a VLAN has none.
    pub prefix: Option<IpNet>,
    pub gateways: Vec<IpAddr>,
    pub is_public: bool,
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

/// No two subnets of one network may share an address.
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

    /// The addresses that are not handed out, even from within a pool.
    pub(crate) fn reserved(&self) -> Vec<IpAddr> {
        let ends = self.prefix.iter().flat_map(|prefix| [prefix.network(), prefix.broadcast()]);
        ends.chain(self.gateways.iter().copied()).collect()
    }

    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["dnsServers"]);
        fields.discard(&[
            "gatewayPools",
            "ipConfigurations",
            "networkConnections",
            "networkInterfaces",
            "usage",
        ]);
        let is_public = fields.flag("isPublic");
        if fields.has_content("routes") {
            fields.unenforced("routes");
        }
        if let Some(vlan @ 4096..) = fields.optional::<u32>("vlanID", Code::InvalidParameterValue) {
            fields.error(Code::InvalidParameterValue, "vlanID", format!("{vlan} is not from 0 to 4095"));
        }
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
        Some(Self { id, prefix, gateways, is_public, pools })
    }
}
