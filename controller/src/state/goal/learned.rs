//! Learned values: those that the controller writes into a resource from what agents report.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use southd_protocol::edit::slot;
use southd_protocol::resources::Resource;
use southd_protocol::{Document, ResourceRef};

/// A value that came from an agent. It changes when the agents' reports do, unlike one that an operator has written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Learned {
    /// A NIC's host.
    Server(ResourceRef),
    /// A node's provider addresses.
    Addresses(Vec<IpNet>),
}

/// A resource to write, and the value in it that was learned.
pub type Put = (Arc<Document>, Option<Learned>);

impl Learned {
    /// Whether an operator's version lacks this value, or only repeats it from a GET.
    pub fn leaves_room_in(&self, document: &Document, was_read: bool) -> bool {
        match (self, &document.resource) {
            (Self::Server(server), Resource::Nic(nic)) => {
                nic.server.as_ref().is_none_or(|given| was_read && given == server)
            }
            (Self::Addresses(learned), resource) => node_addresses(resource).is_some_and(|given| {
                let is_learned = |address: &IpAddr| learned.iter().any(|net| net.addr() == *address);
                given.is_empty() || (was_read && given.iter().all(is_learned))
            }),
            _ => false,
        }
    }

    /// A resource with this value written in. It is `None` if the result is not valid.
    pub fn put_into(self, document: &Document) -> Option<Put> {
        Some((document.edited(|json| self.write(json)).into_result().ok()?, Some(self)))
    }

    /// Writes the value into the JSON of a valid resource, whose keys and shapes the reader has normalized.
    pub fn write(&self, resource: &mut Value) {
        let is_of = |kind| resource["resourceRef"].as_str().is_some_and(|path| path.starts_with(kind));
        let (is_gateway, is_mux) = (is_of("/gateways/"), is_of("/loadBalancerMuxes/"));
        let properties = slot(resource, &["properties"]);
        let addresses = match self {
            Self::Server(server) => return *slot(properties, &["server"]) = json!({"resourceRef": server}),
            Self::Addresses(addresses) => addresses,
        };
        let peers = properties.pointer_mut("/routerConfiguration/peerRouterConfigurations");
        if let Some(peers) = peers.filter(|peers| peers.as_array().is_some_and(|all| !all.is_empty())) {
            for peer in peers.as_array_mut().into_iter().flatten().filter(|peer| peer.is_object()) {
                let is_ipv6 = peer["routerIPAddress"].as_str().is_some_and(|address| address.contains(':'));
                *slot(peer, &["localIPAddress"]) =
                    json!(addresses.iter().map(IpNet::addr).find(|own| own.is_ipv6() == is_ipv6));
            }
            return;
        }
        if is_mux {
            return *slot(properties, &["localIPAddresses"]) =
                addresses.iter().map(|net| json!(net.addr())).collect();
        }
        if is_gateway {
            let entry = |net: &IpNet| json!({"ipAddress": net.addr(), "prefixLength": net.prefix_len()});
            return *slot(properties, &["externalIPAddress"]) = addresses.iter().map(entry).collect();
        }
        let mut interfaces = properties["networkInterfaces"].as_array().cloned().unwrap_or_default();
        let is_data = |interface: &Value| {
            let flag = interface["properties"]["isBMC"].to_string().to_lowercase();
            interface.is_object() && !flag.contains("true") && !flag.contains("enable")
        };
        if !interfaces.iter().any(is_data) {
            interfaces.push(json!({"resourceId": "southd-uplink"}));
        }
        let entry =
            |net: &IpNet| json!({"ipAddress": net.addr(), "networkPrefix": net.prefix_len().to_string()});
        if let Some(uplink) = interfaces.iter_mut().find(|interface| is_data(interface)) {
            *slot(uplink, &["properties", "ipConfiguration"]) = addresses.iter().map(entry).collect();
        }
        *slot(properties, &["networkInterfaces"]) = interfaces.into();
    }
}

/// A node's provider addresses. It is `None` for other resources, and for a hosted node, which has its server's.
pub fn node_addresses(resource: &Resource) -> Option<Vec<IpAddr>> {
    match resource {
        Resource::Mux(mux) if mux.server.is_none() => Some(mux.addresses()),
        Resource::Server(server) => Some(server.addresses.clone()),
        Resource::Gateway(gateway) if gateway.server.is_none() => Some(gateway.addresses.clone()),
        _ => None,
    }
}
