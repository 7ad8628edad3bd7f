//! A guest: a namespace whose `eth0` leads to a port of its host.

use std::ops::Deref;

use ipnet::IpNet;

use crate::{Namespace, tap};

/// A guest's MTU: the uplink's 1500, less the overhead of an IPv6 underlay.
const MTU: u32 = 1430;

/// The kind of port by which a guest is attached to its host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attachment {
    Veth,
    /// A tap with checksum and segmentation offload, as virtio has.
    Tap,
    /// A tap without offloads, so that the guest's kernel checks every checksum.
    PlainTap,
}

pub struct Vm {
    namespace: Namespace,
    /// The name of its port, which is the interface on the host.
    pub port: String,
    mac: String,
    addresses: Vec<IpNet>,
}

impl Deref for Vm {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Vm {
    /// Makes a guest that is not yet plugged in. `name` is also the name of its port, and `mac` is twelve digits with
    /// no separators.
    pub fn new(lab: &crate::Lab, name: &str, mac: &str, addresses: &[IpNet]) -> Self {
        let namespace = lab.namespace(name);
        if addresses.iter().all(|address| address.addr().is_ipv4()) {
            namespace.sysctl("net/ipv6/conf/default/disable_ipv6", "1");
        }
        // Its addresses, routes and MTU are set by hand.
        namespace.sysctl("net/ipv6/conf/default/accept_ra", "0");
        let mac = (0..6).map(|byte| &mac[2 * byte..][..2]).collect::<Vec<_>>().join(":");
        Self { namespace, port: name.into(), mac, addresses: addresses.into() }
    }

    /// Makes the guest's port on `host`, calls `prepare` to tie the port to a NIC, and then brings the guest's side up.
    pub fn plug_into(&self, host: &Namespace, attachment: Attachment, prepare: impl FnOnce(&str)) {
        match attachment {
            Attachment::Veth => drop(
                host.ip(&format!("link add name {} type veth peer name eth0 netns {}", self.port, self.name)),
            ),
            _ => tap::join(host, &self.port, self, "eth0", attachment == Attachment::Tap),
        }
        prepare(&self.port);
        host.ip(&format!("link set dev {} up", self.port));
        self.ip(&format!("link set eth0 address {} mtu {MTU} up", self.mac));
        self.add_addresses("eth0", &self.addresses.iter().map(IpNet::to_string).collect::<Vec<_>>());
        for ipv4 in [true, false] {
            if let Some(address) = self.addresses.iter().find(|address| address.addr().is_ipv4() == ipv4) {
                let router = address.hosts().find(|host| *host != address.network()).expect("a router");
                self.ip(&format!("route add default via {router}"));
            }
        }
    }

    /// Gives its port to another host, as a live migration does. The guest's own side stays as it is.
    pub fn migrate(&self, from: &Namespace, to: &Namespace) {
        from.ip(&format!("link set dev {} netns {} up", self.port, to.name));
    }

    /// The packets that the guest's own kernel has sent and received.
    pub fn packets(&self) -> [u64; 2] {
        let link: serde_json::Value =
            serde_json::from_str(&self.ip("-json -stats link show eth0")).expect("JSON");
        ["tx", "rx"].map(|way| link[0]["stats64"][way]["packets"].as_u64().expect("a count"))
    }
}
