//! `virtualNetworks` (section 3.1.5.18).

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::logical_network::refuse_overlaps;
use crate::read::fields::{Fields, child_path};
use crate::{Code, Id, Kind, ResourceRef, Severity, SubnetRef, Vni, limits};

#[derive(Debug)]
pub struct VirtualNetwork {
    pub logical_network: ResourceRef,
    pub address_space: Vec<IpNet>,
    /// In order of identifier.
    pub subnets: Vec<Subnet>,
}

#[derive(Debug)]
pub struct Subnet {
    pub id: Id,
    pub prefix: IpNet,
    /// Always present in a goal; absent before allocation.
    pub vni: Option<Vni>,
    pub acl: Option<ResourceRef>,
    pub encrypted: bool,
    dual_stack: Option<Id>,
}

impl VirtualNetwork {
    pub fn subnet(&self, id: &Id) -> Option<&Subnet> {
        self.subnets.binary_search_by(|subnet| subnet.id.cmp(id)).ok().map(|index| &self.subnets[index])
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["dhcpOptions", "encryptionCredential", "unbilledAddressRanges"]);
        fields.belongs_in("accessControlList", "subnets");
        if fields.has_content("virtualNetworkPeerings") {
            fields.unenforced("virtualNetworkPeerings");
        }
        if !fields.has_content("logicalNetwork") {
            fields.error(Code::InvalidLogicalNetworkReference, "logicalNetwork", "is missing");
        }
        let logical_network = fields.reference("logicalNetwork", Kind::LogicalNetworks);
        fields.require("addressSpace", Code::InvalidParameterValue);
        let address_space = fields.object("addressSpace", |fields| {
            if !fields.has_content("addressPrefixes") {
                fields.error(Code::InvalidParameterValue, "addressPrefixes", "is missing");
            }
            Some(fields.list::<IpNet>("addressPrefixes", limits::SUBNETS, Code::InvalidIPPrefix))
        });
        let address_space = address_space.unwrap_or_default();
        let mut subnets = fields
            .children("subnets", limits::SUBNETS, |id, fields| Subnet::read(id, &address_space, fields));
        subnets.sort_by(|a, b| a.id.cmp(&b.id));
        refuse_overlaps(fields, subnets.iter().map(|subnet| (subnet.prefix, &subnet.id)).collect());
        check_siblings(&subnets, fields);
        Some(Self { logical_network: logical_network?, address_space, subnets })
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
        if subnet.dual_stack.as_ref().is_some_and(|other| is_ipv4.get(other) != Some(&!is_ipv4[&subnet.id])) {
            let message = "must name a subnet of this network in the other address family";
            fields.error(Code::InvalidSubnet, &property("dualStackSubnet"), message);
        }
    }
}

impl Subnet {
    /// The distributed router: the first host address.
    pub fn router(&self) -> IpAddr {
        match self.prefix.network() {
            IpAddr::V4(network) => Ipv4Addr::from_bits(network.to_bits() | 1).into(),
            IpAddr::V6(network) => Ipv6Addr::from_bits(network.to_bits() | 1).into(),
        }
    }

    /// Whether no NIC may have this address of the subnet.
    pub fn reserves(&self, address: IpAddr) -> bool {
        address <= self.router() || (address.is_ipv4() && address == self.prefix.broadcast())
    }

    fn read(id: Id, address_space: &[IpNet], fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["billedEgressBytes", "ipConfigurations", "unbilledEgressBytes"]);
        for name in ["routeTable", "serviceInsertion"] {
            if fields.has_content(name) {
                fields.unenforced(name);
            }
        }
        let encrypted = fields.flag("encryptionEnabled");
        if encrypted {
            let message = "is not supported by this version of southd, so the subnet's ports are blocked";
            fields.report(Severity::Unenforced, "encryptionEnabled", message);
        }
        let vni = fields.optional("virtualSubnetId", Code::InvalidParameterValue);
        let acl = fields.reference("accessControlList", Kind::AccessControlLists);
        let dual_stack =
            fields.object("dualStackSubnet", |fields| fields.target::<SubnetRef>()).map(|other| other.id);
        let prefix: IpNet = fields.required("addressPrefix", Code::InvalidIPPrefix)?;
        let mut refuse =
            |reason| fields.error(Code::InvalidSubnet, "addressPrefix", format!("{prefix} {reason}"));
        if prefix.max_prefix_len() - prefix.prefix_len() < 2 {
            refuse("has no room for the router and a NIC");
        } else if is_special(prefix) {
            refuse("holds loopback, link-local or multicast addresses");
        } else if !address_space.is_empty() && !address_space.iter().any(|space| space.contains(&prefix)) {
            refuse("is outside the network's addressSpace");
        }
        Some(Self { id, prefix, vni, acl, encrypted, dual_stack })
    }
}

pub(super) fn is_special(prefix: IpNet) -> bool {
    let special = ["0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/4", "::/8", "fe80::/10", "ff00::/8"];
    let mut special = special.iter().filter_map(|text| text.parse::<IpNet>().ok());
    special.any(|special| special.contains(&prefix) || prefix.contains(&special))
}
