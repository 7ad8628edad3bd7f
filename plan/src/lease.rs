//! Plans a NIC's DHCP lease: what DHCP and router advertisements tell its guest.

use std::net::IpAddr;

use ipnet::IpNet;
use southd_dhcp::{Lease, Lease4, Lease6};
use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::network_interface::IpConfiguration;
use southd_protocol::resources::{DnsServer, LogicalNetwork, Nic, VirtualNetwork};
use southd_tables::switch::{Host, link_local};

use crate::dns;

/// An address with its subnet's length, the subnet's router, and the DNS servers of its subnet or network.
fn placed<'a>(goal: &'a Goal, ip: &IpConfiguration) -> Option<(IpNet, Option<IpAddr>, &'a [IpAddr])> {
    let (address, subnet) = (ip.address?, &ip.subnet);
    let (prefix, router, servers) = match goal.get::<VirtualNetwork>(&subnet.network) {
        Some(network) => {
            network.subnet(&subnet.id).map(|it| (it.prefix, Some(it.router()), &network.dns_servers))?
        }
        None => {
            let found = goal.get::<LogicalNetwork>(&subnet.network)?.subnet(&subnet.id)?;
            (found.prefix?, found.gateway_for(address), &found.dns_servers)
        }
    };
    Some((IpNet::new(address, prefix.prefix_len()).ok()?, router, servers))
}

/// A NIC's addresses, each with its subnet's length and router.
pub fn addresses_of(goal: &Goal, nic: &Nic) -> Vec<(IpNet, Option<IpAddr>)> {
    let all = nic.ip_configurations.iter().filter_map(|ip| placed(goal, ip));
    all.map(|(address, router, _)| (address, router)).collect()
}

pub(crate) fn plan(
    goal: &Goal,
    nic: &Nic,
    is_bridged: bool,
    host: &Host<ResourceRef>,
    mtu: u32,
) -> Option<Lease> {
    let (options, dns) = (nic.options(), goal.single::<DnsServer>().filter(|_| !is_bridged));
    let primaries = [true, false].map(|ipv4| placed(goal, nic.primary(ipv4)?));
    let ipv4 = primaries[0].and_then(|(address, router, _)| {
        let (IpNet::V4(address), router) =
            (address, router.and_then(|it| if let IpAddr::V4(it) = it { Some(it) } else { None }))
        else {
            return None;
        };
        // With no router, any server address will do, because the requests never leave this host.
        let server = router.unwrap_or(address.network());
        Some(Lease4 { address, server, router: router.filter(|_| !options.is_secondary) })
    });
    let all = nic.ip_configurations.iter().filter_map(|ip| placed(goal, ip));
    let addresses: Vec<_> =
        all.filter_map(|(address, ..)| if let IpNet::V6(it) = address { Some(it) } else { None }).collect();
    let ipv6 = (!addresses.is_empty()).then(|| Lease6 {
        addresses,
        server: link_local(host.router_mac),
        advertises: (!is_bridged).then_some(!options.is_secondary),
    });
    let mut of_network: Vec<_> = Vec::new();
    for server in primaries.iter().flatten().flat_map(|(.., servers)| *servers) {
        of_network.extend(Some(*server).filter(|server| !of_network.contains(server)));
    }
    let built_in =
        primaries.iter().flatten().filter_map(|(_, router, _)| router.filter(|_| dns.is_some())).collect();
    Some(Lease {
        mac: nic.mac?.0,
        server_mac: host.router_mac,
        ipv4,
        ipv6,
        mtu: mtu.try_into().unwrap_or(u16::MAX),
        dns_servers: [options.dns_servers.clone(), of_network, built_in]
            .into_iter()
            .find(|it| !it.is_empty())
            .unwrap_or_default(),
        domain: dns.zip(nic.network()).and_then(|(dns, network)| dns::domain(dns, network)),
    })
}
