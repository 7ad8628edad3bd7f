//! Where nodes run, and their provider addresses. A MUX or a gateway that names a `server` is *hosted*: that host's agent
//! takes its role too.

use std::net::IpAddr;

use super::Goal;
use crate::resources::Resource;
use crate::{Kind, ResourceRef};

impl Goal {
    /// The node whose agent does the work of `node`: its server if it is hosted, and otherwise itself.
    pub fn agent_of<'a>(&'a self, node: &'a ResourceRef) -> &'a ResourceRef {
        let server = self.document(node).and_then(|document| match &document.resource {
            Resource::Mux(mux) => mux.server.as_ref(),
            Resource::Gateway(gateway) => gateway.server.as_ref(),
            _ => None,
        });
        server.unwrap_or(node)
    }

    /// The MUX or the gateway, according to `kind`, whose work the agent of `node` does.
    pub fn role_of<'a>(&'a self, node: &'a ResourceRef, kind: Kind) -> Option<&'a ResourceRef> {
        match node.kind {
            Kind::Servers => self.referrers_of_kind(node, kind).find(|role| self.agent_of(role) == node),
            _ => (node.kind == kind && self.agent_of(node) == node).then_some(node),
        }
    }

    /// The addresses that a node's tunnels use.
    pub fn addresses_of_node(&self, node: &ResourceRef) -> Vec<IpAddr> {
        match self.document(self.agent_of(node)).map(|document| &document.resource) {
            Some(Resource::Server(server)) => self.provider_addresses(&server.addresses),
            Some(Resource::Gateway(gateway)) => self.provider_addresses(&gateway.addresses),
            Some(Resource::Mux(mux)) => mux.addresses(),
            _ => Vec::new(),
        }
    }
}
