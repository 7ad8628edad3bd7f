//! Plans one connection to a site: the VLAN, GRE or xfrm device that carries it, and its IPsec tunnel.

use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::goal::Goal;
use southd_protocol::resources::LogicalNetwork;
use southd_protocol::resources::connection::{Carrier, Connection, Ends};
use southd_protocol::resources::ipsec::{Ipsec, Selector};
use southd_protocol::{Id, ResourceRef};
use southd_tables::ipsec::{Auth, Tunnel};
use southd_tables::kernel::{Device, SITE_LINK_PREFIX, SiteLink};

use super::gateway_node::GatewayNode;
use crate::sites::link_name;

const GRE_HEADER: u32 = 4;
const GRE_KEY: u32 = 4;
/// The most bytes that ESP adds: UDP for NAT traversal, the header, the longest IV, padding and trailer, and the
/// longest check value.
const ESP_OVERHEAD: u32 = 8 + 8 + 16 + 17 + 16;
/// The bit that is set in the xfrm interface IDs of connections, and never in that of encrypted networks.
const OF_SITE: u32 = 1 << 31;

/// The plan of one connection to a site.
#[derive(Debug, PartialEq)]
pub struct ConnectionPlan {
    pub id: Id,
    /// The name of its device.
    pub link: String,
    /// Its link to the site. It is `None` if the connection is disabled, or has an `obstacle`.
    pub way: Option<SiteLink>,
    /// Why the connection cannot be made.
    pub obstacle: Option<String>,
    pub tunnel: Option<Tunnel>,
    /// The site's end of its tunnel.
    pub destination: Option<IpAddr>,
    /// This end of its tunnel, if that is an address of the gateway pool and not of the gateway itself.
    pub borrowed: Option<IpAddr>,
    pub is_encrypted: bool,
    /// Warnings about its settings. Each is worded to follow the connection's name.
    pub doubts: Vec<String>,
    pub(super) on_link: Vec<IpNet>,
    /// Its static routes: prefix, next hop and metric.
    pub(super) routes: Vec<(IpNet, Option<IpAddr>, u16)>,
    /// Its routes learned by BGP, as the controller has them.
    pub learned: Vec<(IpNet, Option<IpAddr>)>,
}

fn bytes_per_second(kbps: Option<u64>) -> Option<u64> {
    kbps.map(|kbps| kbps * 125)
}

impl ConnectionPlan {
    pub(super) fn new(
        tenant: &ResourceRef,
        connection: &Connection,
        goal: &Goal,
        outside: &GatewayNode,
    ) -> Self {
        let mut plan = Self {
            id: connection.id.clone(),
            link: String::new(),
            way: None,
            obstacle: None,
            tunnel: None,
            destination: connection.ends().map(|ends| ends.destination),
            borrowed: None,
            is_encrypted: connection.is_enabled && matches!(connection.carrier, Carrier::Ipsec(..)),
            doubts: Vec::new(),
            on_link: connection.on_link().collect(),
            routes: connection
                .routes
                .iter()
                .map(|route| (route.prefix, route.next_hop, route.metric))
                .collect(),
            learned: connection.learned.clone(),
        };
        match connection.is_enabled.then(|| plan.device(tenant, connection, goal, outside)) {
            None => {}
            Some(Err(obstacle)) => plan.obstacle = Some(obstacle),
            Some(Ok((device, mtu))) => {
                plan.link = link_name(
                    SITE_LINK_PREFIX,
                    tenant.fingerprint(&[&connection.id.folded(), &identity(device)]),
                );
                let next_hops = connection.routes.iter().filter_map(|route| route.next_hop);
                let neighbours =
                    connection.peers.iter().copied().chain(next_hops).filter(|_| plan.destination.is_none());
                plan.way = Some(SiteLink {
                    device,
                    mtu,
                    addresses: connection.addresses.iter().copied().collect(),
                    neighbours: neighbours.collect(),
                    outbound: bytes_per_second(connection.outbound_kbps),
                    inbound: bytes_per_second(connection.inbound_kbps),
                });
            }
        }
        plan
    }

    /// Chooses the connection's device, and returns it with its MTU.
    fn device(
        &mut self,
        tenant: &ResourceRef,
        connection: &Connection,
        goal: &Goal,
        outside: &GatewayNode,
    ) -> Result<(Device, u32), String> {
        let name = &outside.external_name;
        let external =
            outside.external.as_ref().ok_or(format!("the external interface {name:?} does not exist"))?;
        let inside = |ends: &Ends, overhead| {
            external.mtu.saturating_sub(overhead + if ends.destination.is_ipv4() { 20 } else { 40 })
        };
        let id = connection.id.folded();
        match &connection.carrier {
            Carrier::Vlan(subnet) => {
                let found = goal
                    .get::<LogicalNetwork>(&subnet.network)
                    .and_then(|network| network.subnet(&subnet.id));
                let tag = found.ok_or(format!("{subnet} is not in the goal"))?.vlan;
                // Each gateway uses a MAC of its own, so that a failed gateway cannot attract the physical switch's
                // frames.
                let [.., a, b, c, d, e] = tenant.fingerprint(&[&id, &outside.node.id.folded()]).to_be_bytes();
                Ok((Device::Vlan { parent: external.ifindex, tag, mac: [0x0e, a, b, c, d, e] }, external.mtu))
            }
            Carrier::Gre(ends, key) => {
                let device = Device::Gre {
                    local: self.source(ends, goal, outside)?,
                    remote: ends.destination,
                    key: *key,
                };
                Ok((device, inside(ends, GRE_HEADER + key.map_or(0, |_| GRE_KEY))))
            }
            Carrier::Ipsec(ends, ipsec) => {
                let secret = ipsec.secret.as_ref().ok_or("it has no sharedSecret")?;
                let (local, id) =
                    (self.source(ends, goal, outside)?, tenant.fingerprint(&[&id]) as u32 | OF_SITE);
                self.tunnel = Some(tuned(
                    Tunnel::new(local, ends.destination, id, Auth::Key(secret.0.clone().into())),
                    ipsec,
                ));
                Ok((Device::Xfrm { id }, inside(ends, ESP_OVERHEAD)))
            }
        }
    }

    fn source(&mut self, ends: &Ends, goal: &Goal, outside: &GatewayNode) -> Result<IpAddr, String> {
        let own = outside.addresses(goal);
        match ends.source {
            Some(source) if own.contains(&source) => Ok(source),
            Some(source) if goal.may_tunnel_from(&outside.node, source) => Ok(*self.borrowed.insert(source)),
            Some(source) => Err(format!("{source} is an address of neither this gateway nor its pool")),
            None => {
                let found = own.into_iter().find(|own| own.is_ipv4() == ends.destination.is_ipv4());
                found.ok_or(format!(
                    "neither this gateway nor its pool has an address in the family of {}",
                    ends.destination
                ))
            }
        }
    }
}

/// The text that a device's name is hashed from. It must never change, or an upgrade would make every device again.
fn identity(device: Device) -> String {
    match device {
        Device::Vlan { parent, tag, mac } => format!("vlan {parent} {tag} {}", southd_protocol::Mac(mac)),
        Device::Gre { local, remote, key } => format!("gre {local} {remote} {}", key.map_or(-1, i64::from)),
        Device::Xfrm { id } => format!("xfrm {id}"),
    }
}

fn tuned(tunnel: Tunnel, ipsec: &Ipsec) -> Tunnel {
    let selectors = |all: &[Selector]| {
        let convert = |it: &Selector| southd_tables::ipsec::Selector {
            addresses: it.addresses.clone(),
            protocol: it.protocol,
            ports: it.ports.clone(),
        };
        all.iter().map(convert).collect()
    };
    Tunnel {
        ike: ipsec.main.algorithms.clone(),
        esp: ipsec.quick.algorithms.clone(),
        ike_seconds: ipsec.main.seconds,
        child_seconds: ipsec.quick.seconds,
        child_bytes: ipsec.kilobytes.map(|kilobytes| u64::from(kilobytes) << 10),
        idle_seconds: ipsec.idle_seconds,
        local_selectors: selectors(&ipsec.local),
        remote_selectors: selectors(&ipsec.remote),
        ..tunnel
    }
}
