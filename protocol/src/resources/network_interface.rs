//! `networkInterfaces` (section 3.1.5.11): guests' NICs, with their IP configurations.

use std::net::IpAddr;
use std::sync::LazyLock;

use itertools::Itertools;

use super::address_pair::AddressPair;
pub use super::allocation_method::Allocation;
use super::balancer_lists::GENERATED_FOR;
use super::balancer_lists::{FRONTENDS, NAT_RULES, POOLS};
use super::dhcp_options::DhcpOptions;
use super::dns;
use super::port_settings::{PortSettings, is_set_to};
use crate::child_reference::child_path;
use crate::fields::Fields;
use crate::{ChildRef, Code, Id, Kind, Mac, ResourceRef, Severity, SubnetRef, limits};

pub(crate) const POOLS_OF_IP: &str = "loadBalancerBackendAddressPools";
pub(crate) const NAT_RULES_OF_IP: &str = "loadBalancerInboundNatRules";
pub(crate) const APPLICATION_POOLS: &str = "applicationGatewayBackendAddressPools";
pub(crate) const PORT_BLOCKS: &str = "outboundPortBlocks";

/// The `loadBalancerWeight` of an IP configuration that gives none.
pub const DEFAULT_WEIGHT: u16 = 100;

#[derive(Debug)]
pub struct Nic {
    /// The MAC address. It is absent until it is allocated, and always present in a goal.
    pub mac: Option<Mac>,
    pub server: Option<ResourceRef>,
    /// The NIC's IP configurations, which are all in one network.
    pub ip_configurations: Vec<IpConfiguration>,
    /// Whether it names security tags, even in a form that cannot be read.
    pub has_security_tags: bool,
    /// The optional settings. They are boxed, because many NICs have none.
    options: Option<Box<Options>>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    /// The application gateway whose instance it is.
    pub application_gateway: Option<ResourceRef>,
    pub is_secondary: bool,
    /// The NIC's DNS label, in lower case.
    pub label: Option<String>,
    pub dns_servers: Vec<IpAddr>,
    pub dhcp: Option<Box<DhcpOptions>>,
    pub port: PortSettings,
    pub address_pairs: Vec<AddressPair>,
    /// The security tags that it is in, in order and each once.
    pub tags: Vec<ResourceRef>,
    /// Whether it names security tags that cannot be read, or in an IP configuration. Its port is then blocked.
    pub has_unusable_tags: bool,
}

#[derive(Debug)]
pub struct IpConfiguration {
    pub id: Id,
    /// The IP address. It is absent until it is allocated, and if the method is `Unmanaged`.
    pub address: Option<IpAddr>,
    pub method: Allocation,
    is_primary: bool,
    pub subnet: SubnetRef,
    pub acl: Option<ResourceRef>,
    /// The references for load balancing and mirroring. They are boxed, because most IP configurations have none.
    links: Option<Box<Links>>,
}

/// An IP configuration's references to load balancers, to a public address and to a port mirror.
#[derive(Debug, Default, PartialEq)]
struct Links {
    mirror: Option<ResourceRef>,
    public: Option<ResourceRef>,
    pools: Vec<ChildRef>,
    nat_rules: Vec<ChildRef>,
    application_pools: Vec<ChildRef>,
    port_blocks: Vec<PortBlock>,
    weight: Option<u16>,
    quic_server_id: Option<u16>,
}

/// A block of SNAT ports that an IP configuration owns on one front end.
#[derive(Clone, Debug, PartialEq)]
pub struct PortBlock {
    pub frontend: ChildRef,
    pub first: u16,
}

impl Links {
    fn read(fields: &mut Fields<'_>) -> Self {
        let application_pools = fields.objects(APPLICATION_POOLS, limits::MEMBERSHIPS, |fields| {
            fields.child_target(Kind::ApplicationGateways, POOLS)
        });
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
            application_pools,
            weight: fields.within("loadBalancerWeight", 0..=1000, Code::InvalidParameterValue),
            quic_server_id: fields.within("quicServerId", 0..=u16::MAX, Code::InvalidParameterValue),
            mirror: fields.reference("serviceInsertion", Kind::ServiceInsertions),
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

impl Nic {
    /// The virtual or logical network that the NIC is in.
    pub fn network(&self) -> Option<&ResourceRef> {
        self.ip_configurations.first().map(|ip| &ip.subnet.network)
    }

    pub fn options(&self) -> &Options {
        static NONE: LazyLock<Options> = LazyLock::new(Options::default);
        self.options.as_deref().unwrap_or(&NONE)
    }

    pub fn has_address_pairs(&self) -> bool {
        !self.options().address_pairs.is_empty()
    }

    /// The NIC's primary IP configuration in one family: the first with `isPrimary`, or else the first.
    pub fn primary(&self, ipv4: bool) -> Option<&IpConfiguration> {
        let family =
            self.ip_configurations.iter().filter(|ip| ip.address.is_some_and(|it| it.is_ipv4() == ipv4));
        family.min_by_key(|ip| !ip.is_primary)
    }

    /// The load balancers and public addresses that it names.
    pub fn balancers(&self) -> impl Iterator<Item = &ResourceRef> {
        self.ip_configurations.iter().flat_map(|ip| {
            ip.pools().iter().chain(ip.nat_rules()).map(|child| &child.parent).chain(ip.public())
        })
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["gateway"]);
        let is_multitenant = fields.flag("isMultitenantStack");
        fields.unsupported(
            "isMultitenantStack",
            is_multitenant,
            "the NIC is in one network only; give the VM a NIC in each",
        );
        fields.discard(&["serviceInsertionElements"]);
        fields.belongs_in("accessControlList", "ipConfigurations");
        let method = fields.optional("privateMacAllocationMethod", Code::InvalidParameterValue);
        if method == Some(Allocation::Static) {
            fields.require("privateMacAddress", Code::PrivateMacAddressMissing);
        }
        let mac: Option<Mac> = fields.optional("privateMacAddress", Code::InvalidPrivateMacAddress);
        // Release 0.1.0 let a NIC have the balancers' MACs. One with a MUX's is blocked, but only beside a hosted MUX.
        if let Some(mac) =
            mac.filter(|mac| !mac.is_assignable() && ![Mac::MUX, Mac::INTERNAL_BALANCER].contains(mac))
        {
            let message = format!("{mac} is a multicast address, all zeros or one of southd's own");
            fields.error(Code::InvalidPrivateMacAddress, "privateMacAddress", message);
        }
        let mut options = Options::read(fields);
        // An application gateway's instance may be on a gateway that is no server.
        let server = match options.application_gateway {
            Some(_) => fields.object("server", |fields| fields.target::<ResourceRef>()),
            None => fields.reference("server", Kind::Servers),
        };
        let ip_configurations =
            fields.children("ipConfigurations", limits::IP_CONFIGURATIONS, |id, fields| {
                options.has_unusable_tags |=
                    fields.restricts("securityTags", "the port is blocked; put them on the NIC");
                IpConfiguration::read(id, fields)
            });
        let nic = Self {
            mac,
            server,
            ip_configurations,
            has_security_tags: options.has_unusable_tags || !options.tags.is_empty(),
            options: Some(options).filter(|options| *options != Options::default()).map(Box::new),
        };

        for (index, ip) in nic.ip_configurations.iter().enumerate() {
            if Some(&ip.subnet.network) != nic.network() {
                let message = "is in another network than the NIC's first IP configuration";
                fields.error(Code::InvalidSubnet, &ip.property("subnet"), message);
            }
            if ip.address.is_some()
                && nic.ip_configurations.iter().take(index).any(|other| other.address == ip.address)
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
        fields.keep(&["isHostVirtualNetworkInterface"]);
        Some(nic)
    }
}

impl Options {
    fn read(fields: &mut Fields<'_>) -> Self {
        const LABEL: &str = "internalDnsNameLabel";
        let is_secondary = is_set_to(fields, false, &["isPrimary"]);
        let label = fields.optional::<String>(LABEL, Code::InvalidParameterValue).filter(|label| {
            let obstacle = match is_secondary {
                true => Some("is only for a primary NIC"),
                false => (!dns::is_label(label)).then_some(dns::NOT_A_LABEL),
            };
            obstacle
                .inspect(|why| {
                    fields.report(Severity::Unenforced, LABEL, format!("{why}, so it is not in DNS"))
                })
                .is_none()
        });
        let mut tags = fields.unless_invalid(|fields| {
            fields.refuse_empty_entries("securityTags");
            fields.references("securityTags", limits::SECURITY_TAGS, Kind::SecurityTags)
        });
        tags.iter_mut().for_each(|tags| tags.sort());
        Self {
            is_secondary,
            application_gateway: fields.reference(GENERATED_FOR, Kind::ApplicationGateways),
            has_unusable_tags: tags.is_none(),
            tags: tags.into_iter().flatten().dedup().collect(),
            label: label.map(|label| label.to_ascii_lowercase()),
            dns_servers: fields
                .object("dnsSettings", |fields| Some(dns::servers(fields)))
                .unwrap_or_default(),
            dhcp: DhcpOptions::read_from(fields),
            address_pairs: AddressPair::read_all(fields),
            port: fields.object("portSettings", PortSettings::read).unwrap_or_default(),
        }
    }
}

impl IpConfiguration {
    pub fn mirror(&self) -> Option<&ResourceRef> {
        self.links.as_ref()?.mirror.as_ref()
    }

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

    /// The pools of application gateways that it is in.
    pub fn application_pools(&self) -> &[ChildRef] {
        self.links.as_ref().map_or(&[], |links| &links.application_pools)
    }

    /// Its share of a pool's new connections, relative to the other members'. With 0 it is draining.
    pub fn weight(&self) -> u16 {
        self.links.as_ref().and_then(|links| links.weight).unwrap_or(DEFAULT_WEIGHT)
    }

    /// The number that its QUIC server puts into its connection IDs.
    pub fn quic_server_id(&self) -> Option<u16> {
        self.links.as_ref()?.quic_server_id
    }

    pub(crate) fn property(&self, name: &str) -> String {
        format!("{}.{name}", child_path("ipConfigurations", &self.id))
    }

    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        let links = Some(Links::read(fields)).filter(|links| *links != Links::default()).map(Box::new);
        let is_primary = fields.flag("isPrimary");
        let method = fields.optional("privateIPAllocationMethod", Code::InvalidParameterValue);
        if method == Some(Allocation::Static) {
            fields.require("privateIPAddress", Code::PrivateIPAddressMissing);
        }
        let address = fields.optional("privateIPAddress", Code::InvalidPrivateIPAddressFormat);
        let address = address.filter(|_| method != Some(Allocation::Unmanaged));
        let acl = fields.reference("accessControlList", Kind::AccessControlLists);
        fields.require_content("subnet", Code::SubnetIsRequired);
        let subnet = fields.object("subnet", |fields| fields.target())?;
        Some(Self {
            id,
            address,
            method: method.unwrap_or(Allocation::Dynamic),
            is_primary,
            subnet,
            acl,
            links,
        })
    }
}
