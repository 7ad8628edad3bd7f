//! Checks the underlay: the uplink, reverse-path filtering, the path MTU and the VXLAN tunnels to the other nodes.

use std::net::IpAddr;

use southd_kernel::{Kernel, Link, LinkKind, VXLAN_PORT};
use southd_protocol::Kind;
use southd_protocol::text::counted;

use super::probes;
use super::report::Checklist;
use crate::Error;
use crate::control::reports::underlay::{Peer, UnderlayInfo};

/// The most peers that are probed. They are spread over the list.
const PEERS: usize = 256;

fn name(peers: &[&Peer]) -> String {
    let first = peers.first().map(|peer| format!("{} at {}", peer.node, peer.address)).unwrap_or_default();
    if peers.len() > 1 { format!("{first}, and {}", counted(peers.len() - 1, "other node")) } else { first }
}

pub(super) async fn examine(checklist: &mut Checklist, at: &UnderlayInfo) -> Result<(), Error> {
    let (checklist, kernel, uplink) = (checklist.of("uplink"), Kernel::open(|_| false).await?, &at.uplink);
    let Some(link) = kernel.link_named(uplink) else {
        checklist
            .fail(format!("there is no interface {uplink:?}"), "set `uplink` to one that `ip link` lists");
        return Ok(());
    };
    if !link.is_up || !link.has_carrier {
        checklist.fail(
            format!("{uplink:?} is down or has no carrier"),
            format!("check its cable, or `ip link set {uplink} up`"),
        );
        return Ok(());
    }
    checklist.ok(format!("{uplink:?} is up, with the MTU {}", link.mtu));
    if link.kind == LinkKind::Veth && at.node.kind == Kind::LoadBalancerMuxes {
        let remedy = "if you have not, run `ethtool -K PEER gro on tx off` where that peer is";
        checklist.warn("it is a veth, whose peer loses XDP's packets unless it is set up for them", remedy);
    }

    let peers: Vec<_> = at.peers.iter().step_by(at.peers.len().div_ceil(PEERS).max(1)).collect();
    reverse_paths(checklist.of("reverse-path"), &kernel, link, &peers).await;
    let own = at.own.iter().filter(|own| kernel.addresses().iter().any(|(_, held)| held.addr() == **own));
    for source in own {
        let family: Vec<_> =
            peers.iter().copied().filter(|peer| peer.address.is_ipv4() == source.is_ipv4()).collect();
        if !family.is_empty() {
            let answering = mtu(checklist.of("mtu"), *source, link, &family)?;
            if kernel.tunnel().is_some() {
                tunnels(checklist.of("tunnel"), *source, &family, &answering)?;
            }
        }
    }
    checklist.of("mtu").otherwise("it knows no other node to probe");
    Ok(())
}

/// Checks that a strict `rp_filter` does not drop the peers' packets. Only IPv4 has that filter. The higher of the
/// settings for `all` and for the uplink counts, and 1 is strict.
async fn reverse_paths(checklist: &mut Checklist, kernel: &Kernel, uplink: &Link, peers: &[&Peer]) {
    let setting =
        |link: &str| std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{link}/rp_filter")).ok();
    let mode = ["all", &uplink.name]
        .map(|link| setting(link)?.trim().parse::<u8>().ok())
        .into_iter()
        .max()
        .flatten();
    if mode != Some(1) {
        return checklist.ok("the uplink does not filter strictly by the reverse path");
    }
    let mut elsewhere = Vec::new();
    for peer in peers.iter().filter(|peer| peer.address.is_ipv4()) {
        elsewhere.extend(
            kernel
                .link_to(peer.address)
                .await
                .filter(|it| it.index != uplink.index)
                .map(|it| (*peer, &it.name)),
        );
    }
    match elsewhere.first() {
        Some((_, other)) => checklist.fail(
            format!(
                "rp_filter is strict on {:?}, which so drops what comes from {}: the route back leads by {other:?}",
                uplink.name,
                name(&Vec::from_iter(elsewhere.iter().map(|it| it.0))),
            ),
            format!("`sysctl net/ipv4/conf/{}/rp_filter=2`, or correct the route", uplink.name),
        ),
        None => checklist.ok("rp_filter is strict on the uplink, and the routes to the other nodes lead by it"),
    }
}

/// Checks the path MTU to each peer, and returns which peers answer ping.
fn mtu(
    checklist: &mut Checklist,
    source: IpAddr,
    uplink: &Link,
    peers: &[&Peer],
) -> Result<Vec<bool>, Error> {
    let most = uplink.mtu.min(u16::MAX.into());
    let found = probes::path_mtus(source, &Vec::from_iter(peers.iter().map(|peer| peer.address)), most)?;
    let with = |mtu: Option<u32>| {
        Vec::from_iter(peers.iter().zip(&found).filter(|(_, it)| **it == mtu).map(|it| *it.0))
    };
    if found.contains(&None) {
        let remedy =
            "check that it is up and that there is a route each way; if a firewall drops ping, allow that";
        checklist.warn(format!("ping from {source} is not answered by {}", name(&with(None))), remedy);
    }
    if let Some(least) = found.iter().flatten().copied().min().filter(|least| *least < most) {
        checklist.fail(
            format!(
                "only {least} of the uplink's {most} bytes pass to {}, so large packets are lost",
                name(&with(Some(least)))
            ),
            format!("give that node and the switches between the MTU {most}, or all uplinks a smaller one"),
        );
    }
    checklist.otherwise(format!("{most} bytes pass to {}", counted(peers.len(), "other node")));
    Ok(found.iter().map(Option::is_some).collect())
}

fn tunnels(
    checklist: &mut Checklist,
    source: IpAddr,
    peers: &[&Peer],
    answers_ping: &[bool],
) -> Result<(), Error> {
    let (asked, is_up): (Vec<_>, Vec<bool>) =
        peers.iter().copied().zip(answers_ping).filter(|(it, _)| !it.arp_targets.is_empty()).unzip();
    if asked.is_empty() {
        return Ok(());
    }
    let answers = probes::tunnels(source, &asked)?;
    for is_pinged in [true, false] {
        let all = asked.iter().zip(answers.iter().zip(&is_up));
        let silent: Vec<_> =
            all.filter(|(_, (answers, is_up))| !**answers && **is_up == is_pinged).map(|it| *it.0).collect();
        if !silent.is_empty() {
            checklist.fail(
                format!("VXLAN is not answered by {}{}", name(&silent), if is_pinged { ", though ping is" } else { "" }),
                format!("unless none of its VMs has a port, let UDP port {VXLAN_PORT} through both firewalls, and run `southd status` there"),
            );
        }
    }
    checklist.otherwise(format!("VXLAN is answered by {}", counted(asked.len(), "other node")));
    Ok(())
}
