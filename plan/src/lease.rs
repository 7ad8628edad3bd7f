//! Plans a NIC's DHCP lease: what DHCP and router advertisements tell its guest.

use std::net::IpAddr;

use ipnet::IpNet;
use itertools::Itertools;
use southd_dhcp::{Boot, FamilyOptions, Lease, Lease4, Lease6, Options, Service};
use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::dhcp_options::DhcpOptions;
use southd_protocol::resources::network_interface::IpConfiguration;
use southd_protocol::resources::virtual_network::{AddressMode, Subnet};
use southd_protocol::resources::{DnsServer, LogicalNetwork, Nic, VirtualNetwork};
use southd_tables::switch::{Host, link_local};

use crate::dns;

/// An address with what its subnet and its network say of it.
struct Placed<'a> {
    /// The address, with its subnet's length.
    address: IpNet,
    router: Option<IpAddr>,
    /// The `dnsServers` of a logical subnet.
    dns_servers: &'a [IpAddr],
    /// The `dhcpOptions` of the subnet and of the network.
    levels: [Option<&'a DhcpOptions>; 2],
    virtual_subnet: Option<&'a Subnet>,
}

fn placed<'a>(goal: &'a Goal, ip: &IpConfiguration) -> Option<Placed<'a>> {
    let address = ip.address?;
    let with_length = |prefix: IpNet| IpNet::new(address, prefix.prefix_len()).ok();
    if let Some(network) = goal.get::<VirtualNetwork>(&ip.subnet.network) {
        let subnet = network.subnet(&ip.subnet.id)?;
        return Some(Placed {
            address: with_length(subnet.prefix)?,
            router: Some(subnet.router()),
            dns_servers: &[],
            levels: [subnet.dhcp.as_deref(), network.dhcp.as_deref()],
            virtual_subnet: Some(subnet),
        });
    }
    let subnet = goal.get::<LogicalNetwork>(&ip.subnet.network)?.subnet(&ip.subnet.id)?;
    Some(Placed {
        address: with_length(subnet.prefix?)?,
        router: subnet.gateway_for(address),
        dns_servers: &subnet.dns_servers,
        levels: [subnet.dhcp.as_deref(), None],
        virtual_subnet: None,
    })
}

/// A NIC's addresses, each with its subnet's length and router.
pub fn addresses_of(goal: &Goal, nic: &Nic) -> Vec<(IpNet, Option<IpAddr>)> {
    nic.ip_configurations.iter().filter_map(|ip| placed(goal, ip)).map(|it| (it.address, it.router)).collect()
}

/// A NIC's lease, and its options if it has any.
pub(crate) fn plan(
    goal: &Goal,
    nic: &Nic,
    is_bridged: bool,
    host: &Host<ResourceRef>,
    mtu: u32,
) -> Option<(Lease, Option<Box<Options>>)> {
    let (options, dns) = (nic.options(), goal.single::<DnsServer>().filter(|_| !is_bridged));
    let primaries = [true, false].map(|ipv4| placed(goal, nic.primary(ipv4)?));
    let ipv4 = primaries[0].as_ref().and_then(|primary| {
        let IpNet::V4(address) = primary.address else { return None };
        let router = primary.router.and_then(|it| if let IpAddr::V4(it) = it { Some(it) } else { None });
        // With no router, any server address will do, because the requests never leave this host.
        let server = router.unwrap_or(address.network());
        Some(Lease4 { address, server, router: router.filter(|_| !options.is_secondary) })
    });
    let all: Vec<_> = nic.ip_configurations.iter().filter_map(|ip| placed(goal, ip)).collect();
    let addresses: Vec<_> =
        all.iter().filter_map(|it| if let IpNet::V6(it) = it.address { Some(it) } else { None }).collect();
    let ipv6 = (!addresses.is_empty()).then(|| Lease6 {
        addresses,
        server: link_local(host.router_mac),
        advertises: (!is_bridged).then_some(!options.is_secondary),
    });
    let merged = [false, true].map(|is_ipv6| {
        let of_subnet = primaries[usize::from(is_ipv6)].iter().flat_map(|it| it.levels).flatten();
        DhcpOptions::merged(&Vec::from_iter(options.dhcp.as_deref().into_iter().chain(of_subnet)), is_ipv6)
    });
    let lease = Lease {
        mac: nic.mac?.0,
        server_mac: host.router_mac,
        ipv4,
        ipv6,
        mtu: mtu.try_into().unwrap_or(u16::MAX),
        dns_servers: dns_servers(nic, &Vec::from_iter(primaries.iter().flatten()), dns.is_some()),
        domain: (merged.iter().find_map(|it| it.domain_name.clone()))
            .or_else(|| dns::domain(dns?, nic.network()?)),
    };
    // A guest whose address is not the one that SLAAC would give needs DHCPv6.
    let by_slaac = all.iter().filter_map(|it| {
        it.virtual_subnet
            .filter(|subnet| nic.mac.and_then(|mac| subnet.slaac_address(mac)) == Some(it.address.addr()))
    });
    let [of_ipv4, of_ipv6] = merged;
    let more = Options {
        ipv4: family_options(of_ipv4, primaries[0].as_ref(), &all),
        ipv6: family_options(of_ipv6, primaries[1].as_ref(), &all),
        autonomous: by_slaac.clone().map(|subnet| subnet.prefix).collect(),
        is_slaac_only: by_slaac.map(|it| it.address_mode == AddressMode::Slaac).min().unwrap_or(false),
    };
    Some((lease, (more != Options::default()).then(|| more.into())))
}

/// The DNS servers of the nearest level that names any: the NIC, its subnets, its network, or the built-in DNS.
fn dns_servers(nic: &Nic, primaries: &[&Placed<'_>], has_built_in: bool) -> Vec<IpAddr> {
    let options = nic.options();
    let of_level =
        |level: usize| primaries.iter().filter_map(move |it| it.levels[level]).flat_map(|it| &it.dns_servers);
    let lists = [
        options.dhcp.iter().flat_map(|it| &it.dns_servers).collect(),
        options.dns_servers.iter().collect(),
        of_level(0).collect(),
        primaries.iter().flat_map(|it| it.dns_servers).chain(of_level(1)).collect(),
        primaries.iter().filter_map(|it| it.router.as_ref().filter(|_| has_built_in)).collect(),
    ];
    let nearest = lists.into_iter().find(|list: &Vec<_>| !list.is_empty());
    nearest.into_iter().flatten().copied().unique().collect()
}

fn family_options(merged: DhcpOptions, primary: Option<&Placed<'_>>, all: &[Placed<'_>]) -> FamilyOptions {
    let Some(primary) = primary else { return FamilyOptions::default() };
    // A tenant's server needs its own address before it can answer anyone.
    let is_server = all.iter().any(|own| merged.relay_servers.contains(&own.address.addr()));
    let service = match primary.virtual_subnet {
        _ if merged.enabled == Some(false) => Service::Off,
        _ if merged.relay_servers.is_empty() || is_server => Service::BuiltIn,
        Some(subnet) => Service::Relay { servers: merged.relay_servers, router: subnet.router() },
        // On a VLAN, relaying is the physical router's work.
        None => Service::Off,
    };
    FamilyOptions {
        service,
        host_name: merged.host_name,
        ntp_servers: merged.ntp_servers,
        routes: merged.routes,
        boot: Boot {
            server: merged.boot_server,
            file: merged.boot_file,
            uefi_file: merged.uefi_boot_file,
            ipxe_file: merged.ipxe_boot_file,
        },
        raw: merged.options.into_iter().map(|option| (option.code, option.value)).collect(),
    }
}
