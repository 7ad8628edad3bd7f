//! Checks the way to the other nodes: the path MTU and the VXLAN tunnels.

use std::net::IpAddr;

use southd_kernel::{Kernel, VXLAN_PORT};
use southd_protocol::text::counted;

use super::report::{Checklist, name};
use super::{probes, wiring};
use crate::Error;
use crate::control::reports::underlay::{Peer, UnderlayInfo};

/// The most peers that are probed. They are spread over the list.
const PEERS: usize = 256;

pub(super) async fn examine(checklist: &mut Checklist, at: &UnderlayInfo) -> Result<(), Error> {
    let kernel = Kernel::open(|_| false).await?;
    let peers: Vec<_> = at.peers.iter().step_by(at.peers.len().div_ceil(PEERS).max(1)).collect();
    let Some(uplink_mtu) = wiring::examine(checklist, &kernel, at, &peers).await else { return Ok(()) };
    let own = at.own.iter().filter(|own| kernel.addresses().iter().any(|(_, held)| held.addr() == **own));
    for source in own {
        let family: Vec<_> =
            peers.iter().copied().filter(|peer| peer.address.is_ipv4() == source.is_ipv4()).collect();
        if !family.is_empty() {
            let answering = mtu(checklist.of("mtu"), *source, uplink_mtu, &family)?;
            if kernel.tunnel().is_some() {
                tunnels(checklist.of("tunnel"), *source, &family, &answering)?;
            }
        }
    }
    checklist.of("mtu").otherwise("it knows no other node to probe");
    Ok(())
}

/// Checks the path MTU to each peer, and returns which peers answer ping.
fn mtu(
    checklist: &mut Checklist,
    source: IpAddr,
    uplink_mtu: u32,
    peers: &[&Peer],
) -> Result<Vec<bool>, Error> {
    let most = uplink_mtu.min(u16::MAX.into());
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
