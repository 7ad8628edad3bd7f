//! `networkInterfaces` (section 3.1.5.11).

use std::net::IpAddr;

use super::load_balancer::{FRONTENDS, NAT_RULES, POOLS};
use crate::read::fields::{Fields, child_path};
use crate::read::scalar::{Scalar, word};
use crate::{ChildRef, Code, Id, Kind, Mac, ResourceRef, SubnetRef, limits};

pub(crate) const POOLS_OF_IP: &str = "loadBalancerBackendAddressPools";
pub(crate) const NAT_RULES_OF_IP: &str = "loadBalancerInboundNatRules";
pub(crate) const PORT_BLOCKS: &str = "outboundPortBlocks";

#[derive(Debug)]
pub struct Nic {
    /// Always present in a goal; absent before allocation.
    pub mac: Option<Mac>,
    pub server: Option<ResourceRef>,
    /// All in one network.
    pub ip_configurations: Vec<IpConfiguration>,
}

#[derive(Debug)]
pub struct IpConfiguration {
    pub id: Id,
    /// Absent before allocation, and for an unmanaged address.
    pub address: Option<IpAddr>,
    pub method: Allocation,
    pub subnet: SubnetRef,
    pub acl: Option<ResourceRef>,
    /// Most have none.
    links: Option<Box<Links>>,
}

/// An IP configuration's part in load balancing.
#[derive(Debug, Default, PartialEq)]
struct Links {
    public: Option<ResourceRef>,
    pools: Vec<ChildRef>,
    nat_rules: Vec<ChildRef>,
    port_blocks: Vec<PortBlock>,
}

/// The outbound ports that it owns on a front end.
#[derive(Clone, Debug, PartialEq)]
pub struct PortBlock {
    pub frontend: ChildRef,
    pub first: u16,
}

impl Links {
    fn read(fields: &mut Fields<'_>) -> Self {
        let mut children = |names: &[&'static str], list| {
            let mut all = Vec::new();
            for name in names {
                let named = fields.objects(name, limits::MEMBERSHIPS, |fields| {
                    fields.child_target(Kind::LoadBalancers, list)
                });
                for child in named {
                    if !all.contains(&child) {
                        all.push(child);
                    }
                }
            }
            all
        };
        Self {
            pools: children(&[POOLS_OF_IP, "loadBalancerBackendAddressPool"], POOLS),
            nat_rules: children(&[NAT_RULES_OF_IP], NAT_RULES),
            public: fields.reference("publicIPAddress", Kind::PublicIpAddresses),
            port_blocks: fields.objects(PORT_BLOCKS, limits::MEMBERSHIPS, |fields| {
                fields.require("frontendIPConfiguration", Code::InvalidResourceReference);
                fields.require("firstPort", Code::PortValueIsOutOfRange);
                let frontend = fields.object("frontendIPConfiguration", |fields| {
                    fields.child_target(Kind::LoadBalancers, FRONTENDS)
                });
                let first = fields.within("firstPort", 1..=u16::MAX, Code::PortValueIsOutOfRange);
                Some(PortBlock { frontend: frontend?, first: first? })
            }),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    Static,
    Dynamic,
    Unmanaged,
}

impl Scalar for Allocation {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Static", Self::Static), ("Dynamic", Self::Dynamic), ("Unmanaged", Self::Unmanaged)])
    }
}

impl Nic {
    /// The virtual or logical network that it is in.
    pub fn network(&self) -> Option<&ResourceRef> {
        self.ip_configurations.first().map(|ip| &ip.subnet.network)
    }

    /// The load balancers and public addresses that it names.
    pub fn balancers(&self) -> impl Iterator<Item = &ResourceRef> {
        self.ip_configurations.iter().flat_map(|ip| {
            ip.pools().iter().chain(ip.nat_rules()).map(|child| &child.parent).chain(ip.public())
        })
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["dnsSettings", "gateway", "internalDnsNameLabel", "isMultitenantStack", "isPrimary"]);
        fields.discard(&["serviceInsertionElements"]);
        fields.belongs_in("accessControlList", "ipConfigurations");
        fields.object("portSettings", read_port_settings);
        let method = fields.optional("privateMacAllocationMethod", Code::InvalidParameterValue);
        if method == Some(Allocation::Static) {
            fields.require("privateMacAddress", Code::PrivateMacAddressMissing);
        }
        let mac: Option<Mac> = fields.optional("privateMacAddress", Code::InvalidPrivateMacAddress);
        if let Some(mac) = mac.filter(|mac| !mac.is_assignable()) {
            let message = format!("{mac} is a multicast address, all zeros or the router's");
            fields.error(Code::InvalidPrivateMacAddress, "privateMacAddress", message);
        }
        let nic = Self {
            mac,
            server: fields.reference("server", Kind::Servers),
            ip_configurations: fields.children(
                "ipConfigurations",
                limits::IP_CONFIGURATIONS,
                IpConfiguration::read,
            ),
        };
        for (index, ip) in nic.ip_configurations.iter().enumerate() {
            if Some(&ip.subnet.network) != nic.network() {
                let message = "is in another network than the NIC's first IP configuration";
                fields.error(Code::InvalidSubnet, &ip.property("subnet"), message);
            }
            if ip.address.is_some()
                && nic.ip_configurations[..index].iter().any(|other| other.address == ip.address)
            {
                fields.error(
                    Code::PrivateIPAddressInUse,
                    &ip.property("privateIPAddress"),
                    "is given twice on this NIC",
                );
            }
        }
        let in_virtual_network = nic.network().is_some_and(|network| network.kind == Kind::VirtualNetworks);
        if fields.flag("isHostVirtualNetworkInterface") && in_virtual_network {
            let code = Code::HostVirtualNetworkInterfaceCannotConnectToVirtualNetwork;
            fields.error(
                code,
                "isHostVirtualNetworkInterface",
                "is true, and the NIC is in a virtual network",
            );
        }
        Some(nic)
    }
}

fn read_port_settings(fields: &mut Fields<'_>) -> Option<()> {
    // The switch answers ARP itself, so the guard always holds. The rest is for hardware.
    fields.keep(&["arpFilter", "arpGuard", "arpGuardEnabled"]);
    fields.keep(&["iovInterruptModeration", "iovQueuePairsRequested", "iovWeight", "vmqWeight"]);
    for name in ["macSpoofing", "macSpoofingEnabled", "dhcpGuard", "dhcpGuardEnabled"] {
        if fields.flag(name) {
            fields.unenforced(name);
        }
    }
    unenforced_limits(fields, &["stormLimit", "portFlowLimit"]);
    fields.object("qosSettings", |fields| {
        fields.keep(&["enableHardwareLimits"]);
        unenforced_limits(fields, &["inboundMaximumMbps", "outboundMaximumMbps", "outboundReservedValue"]);
        Some(())
    })
}

fn unenforced_limits(fields: &mut Fields<'_>, names: &[&'static str]) {
    for name in names {
        if let Some(1..) = fields.optional::<u32>(name, Code::InvalidParameterValue) {
            fields.unenforced(name);
        }
    }
}

impl IpConfiguration {
    pub fn public(&self) -> Option<&ResourceRef> {
        self.links.as_ref()?.public.as_ref()
    }

    pub fn pools(&self) -> &[ChildRef] {
        self.links.as_ref().map_or(&[], |links| &links.pools)
    }

    pub fn nat_rules(&self) -> &[ChildRef] {
        self.links.as_ref().map_or(&[], |links| &links.nat_rules)
    }

    pub fn port_blocks(&self) -> &[PortBlock] {
        self.links.as_ref().map_or(&[], |links| &links.port_blocks)
    }

    pub(crate) fn property(&self, name: &str) -> String {
        format!("{}.{name}", child_path("ipConfigurations", &self.id))
    }

    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        let links = Some(Links::read(fields)).filter(|links| *links != Links::default()).map(Box::new);
        if fields.has_content("serviceInsertion") {
            fields.unenforced("serviceInsertion");
        }
        let method = fields.optional("privateIPAllocationMethod", Code::InvalidParameterValue);
        if method == Some(Allocation::Static) {
            fields.require("privateIPAddress", Code::PrivateIPAddressMissing);
        }
        let address = fields.optional("privateIPAddress", Code::InvalidPrivateIPAddressFormat);
        let acl = fields.reference("accessControlList", Kind::AccessControlLists);
        if !fields.has_content("subnet") {
            fields.error(Code::SubnetIsRequired, "subnet", "is missing");
        }
        let subnet = fields.object("subnet", |fields| fields.target())?;
        Some(Self { id, address, method: method.unwrap_or(Allocation::Dynamic), subnet, acl, links })
    }
}
