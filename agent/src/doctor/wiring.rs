//! Checks how the machine is wired: its uplinks, the routes that lead by them, and what the host's own settings take away.

use southd_kernel::{Kernel, LinkKind};
use southd_protocol::Kind;
use southd_tables::kernel::{PortTags, Wiring};
use southd_tables::switch::HOST_SNAT_PORTS;

use super::report::{Checklist, Severity, name};
use crate::control::reports::underlay::{Peer, UnderlayInfo};

fn sysctl(path: &str) -> Option<String> {
    std::fs::read_to_string(format!("/proc/sys/net/{path}")).ok()
}

/// Returns the MTU of the provider network, or `None` if no uplink works.
pub(super) async fn examine(
    checklist: &mut Checklist,
    kernel: &Kernel,
    at: &UnderlayInfo,
    peers: &[&Peer],
) -> Option<u32> {
    let names: Vec<_> = [&at.uplink].into_iter().chain(&at.other_uplinks).cloned().collect();
    let wiring = kernel.wiring(&names);
    let works = wiring.broken.len() < names.len();
    uplinks(
        checklist.of("uplink"),
        kernel,
        &names,
        if works { Severity::Warning } else { Severity::Failure },
    );
    if !works {
        return None;
    }
    if at.node.kind == Kind::LoadBalancerMuxes || at.hosts_mux {
        let mut nics = wiring.routed.iter().filter_map(|link| kernel.link(link.lower));
        if nics.any(|nic| nic.kind == LinkKind::Veth) {
            let remedy = "if you have not, run `ethtool -K PEER gro on tx off` where that peer is";
            checklist
                .warn("it is a veth, whose peer loses XDP's packets unless it is set up for them", remedy);
        }
    }
    let elsewhere = routed_elsewhere(kernel, &wiring, peers).await;
    reverse_paths(checklist.of("reverse-path"), &wiring, &elsewhere);
    routes(checklist.of("routes"), kernel, &wiring, at, &elsewhere);
    vips(checklist.of("vips"), &wiring, at);
    snat_ports(checklist.of("snat"), kernel);
    wiring.mtu(&at.own)
}

/// Checks each uplink. One that does not work is a finding of this `severity`.
fn uplinks(checklist: &mut Checklist, kernel: &Kernel, names: &[String], severity: Severity) {
    for name in names {
        match kernel.link_named(name) {
            None => checklist.note(
                severity,
                format!("there is no interface {name:?}"),
                "set `uplink` to one that `ip link` lists",
            ),
            Some(link) if !link.is_up || !link.has_carrier => checklist.note(
                severity,
                format!("{name:?} is down or has no carrier"),
                format!("check its cable, or `ip link set {name} up`"),
            ),
            Some(link) => checklist.ok(format!("{name:?} is up, with the MTU {}", link.mtu)),
        }
    }
}

/// The peers whose route leads by a link that is no uplink, each with that link's name.
async fn routed_elsewhere<'a>(
    kernel: &'a Kernel,
    wiring: &Wiring,
    peers: &[&'a Peer],
) -> Vec<(&'a Peer, &'a str)> {
    let mut found = Vec::new();
    for peer in peers {
        let links = kernel.links_to(peer.address).await;
        let mut others = links.filter(|link| wiring.routed.iter().all(|own| own.ifindex != link.index));
        found.extend(others.next().map(|link| (*peer, link.name.as_str())));
    }
    found
}

/// Checks that a strict `rp_filter` does not drop the peers' packets. Only IPv4 has that filter. The higher of the
/// settings for `all` and for the link counts, and 1 is strict.
fn reverse_paths(checklist: &mut Checklist, wiring: &Wiring, elsewhere: &[(&Peer, &str)]) {
    let mode = |link: &str| sysctl(&format!("ipv4/conf/{link}/rp_filter"))?.trim().parse::<u8>().ok();
    let (lost, others): (Vec<_>, Vec<&str>) =
        elsewhere.iter().copied().filter(|(peer, _)| peer.address.is_ipv4()).unzip();
    for link in
        wiring.routed.iter().map(|link| &link.name).filter(|link| mode("all").max(mode(link)) == Some(1))
    {
        let remedy = format!("`sysctl net/ipv4/conf/{link}/rp_filter=2`");
        match others.first() {
            Some(other) => checklist.fail(
                format!(
                    "rp_filter is strict on {link:?}, which so drops what comes from {}: the route back leads by {other:?}",
                    name(&lost)
                ),
                format!("{remedy}, or correct the route"),
            ),
            None if wiring.is_multihomed() => checklist.warn(
                format!("rp_filter is strict on {link:?}, which so drops packets whenever the route back leads by another uplink alone"),
                remedy,
            ),
            None => checklist.ok("rp_filter is strict on the uplink, and the routes to the other nodes lead by it"),
        }
    }
    checklist.otherwise("the uplink does not filter strictly by the reverse path");
}

/// Checks that the provider address outlasts a link, and that the routes to the peers lead by the uplinks.
fn routes(
    checklist: &mut Checklist,
    kernel: &Kernel,
    wiring: &Wiring,
    at: &UnderlayInfo,
    elsewhere: &[(&Peer, &str)],
) {
    if let Some((_, other)) = elsewhere.first() {
        let peers = name(&Vec::from_iter(elsewhere.iter().map(|(peer, _)| *peer)));
        let index = kernel.link_named(other).map(|link| link.index);
        let has_address = kernel.addresses().iter().any(|(link, _)| Some(*link) == index);
        // What comes by a routed link of its own misses the programs on the uplinks.
        let severity = if has_address { Severity::Failure } else { Severity::Warning };
        let message = format!("the route to {peers} leads by {other:?}, which is no uplink");
        checklist.note(severity, message, "add that link to `uplink`, or correct the route");
    }
    for family in at
        .own
        .iter()
        .map(|own| if own.is_ipv4() { "ipv4" } else { "ipv6" })
        .filter(|_| wiring.is_multihomed())
    {
        let setting = format!("{family}/fib_multipath_hash_policy");
        if sysctl(&setting).is_some_and(|policy| policy.trim() == "0") {
            checklist
                .warn("all traffic to one node takes the same uplink", format!("`sysctl net/{setting}=1`"));
        }
    }
    let on_link = wiring.routed.iter().find(|link| at.own.iter().any(|own| link.has_address(*own)));
    if let Some(link) = on_link.filter(|_| wiring.is_multihomed() && at.node.kind != Kind::LoadBalancerMuxes)
    {
        let message = format!("its provider address is on {:?}, and is lost with that link", link.name);
        checklist.warn(message, "move it to the loopback, and announce it by both uplinks");
    }
}

/// Checks that the routers will ask for the VIPs that a MUX announces by ARP and neighbour discovery.
fn vips(checklist: &mut Checklist, wiring: &Wiring, at: &UnderlayInfo) {
    if wiring.is_multihomed() && !at.announced.is_empty() {
        let message = "it has several routed uplinks, and announces addresses by ARP on only one";
        checklist.warn(message, "give its MUX a BGP peer on each link, or bond the links");
    }
    let subnets = || wiring.routed.iter().flat_map(|link| &link.addresses);
    if let Some(vip) = at.announced.iter().find(|vip| subnets().all(|subnet| !subnet.contains(*vip))) {
        let message = format!("{vip} is in no subnet of its uplinks, so no router asks for it by default");
        checklist
            .warn(message, "if you have not, give the router a route for it to this link, with no next hop");
    }
}

/// Checks that the host's own sockets keep out of the ports for its guests' SNAT.
fn snat_ports(checklist: &mut Checklist, kernel: &Kernel) {
    let (first, last) = (*HOST_SNAT_PORTS.start(), *HOST_SNAT_PORTS.end());
    let highest = sysctl("ipv4/ip_local_port_range")
        .and_then(|range| range.split_whitespace().nth(1)?.parse::<u16>().ok());
    let covers = |range: &str| {
        range.trim().split_once('-').is_some_and(|(from, to)| {
            from.parse().is_ok_and(|from: u16| from <= first) && to.parse().ok() >= highest
        })
    };
    let is_reserved = sysctl("ipv4/ip_local_reserved_ports").is_some_and(|list| list.split(',').any(covers));
    let has_snat = kernel.links().any(|link| PortTags::parse(&link.tags).snat_block.is_some());
    if has_snat && highest >= Some(first) && !is_reserved {
        let message =
            format!("the host's own sockets may take ports from {first} on, which its guests use for SNAT");
        checklist.warn(message, format!("`sysctl net.ipv4.ip_local_reserved_ports={first}-{last}`"));
    }
}
