//! The goal builder's methods for routes, peerings, mirrors, VLANs, DNS and port settings.

use serde_json::{Value, json};

use crate::goal::{Goal, link};
use crate::goal_balancing::push;

impl Goal {
    /// Sets the property at a path such as `subnets/0/properties/routeTable`.
    pub fn set(&mut self, reference: &str, path: &str, value: impl Into<Value>) -> &mut Self {
        *path.split('/').fold(self.properties(reference), |outer, step| match step.parse::<usize>() {
            Ok(index) => &mut outer[index],
            Err(_) => &mut outer[step],
        }) = value.into();
        self
    }

    pub fn set_nic(&mut self, nic: &str, path: &str, value: impl Into<Value>) -> &mut Self {
        self.set(&format!("/networkInterfaces/{nic}"), path, value)
    }

    pub fn port_settings(&mut self, nic: &str, settings: Value) -> &mut Self {
        self.set_nic(nic, "portSettings", settings)
    }

    /// Sets a NIC's `allowedAddressPairs`. Each is an address or a prefix, and then perhaps a space and a MAC.
    pub fn allow_addresses(&mut self, nic: &str, pairs: &[&str]) -> &mut Self {
        let pair = |words: &&str| json!({"ipAddress": words.split(' ').next(), "macAddress": words.split(' ').nth(1)});
        self.set_nic(nic, "allowedAddressPairs", pairs.iter().map(pair).collect::<Value>())
    }

    /// Sets a property of some subnets of a virtual network.
    pub fn set_subnets(&mut self, network: &str, subnets: &[usize], name: &str, value: Value) -> &mut Self {
        for index in subnets {
            self.set(
                &format!("/virtualNetworks/{network}"),
                &format!("subnets/{index}/properties/{name}"),
                value.clone(),
            );
        }
        self
    }

    /// Gives some subnets a table of routes such as `10.1.2.0/24 None`. A next hop that is an address is an appliance,
    /// and so are several with commas between them.
    pub fn route(&mut self, network: &str, subnets: &[usize], routes: &[&str]) -> &mut Self {
        let route = |(index, words): (usize, &&str)| {
            let (prefix, hop) = words.split_once(' ').expect("a prefix and a next hop");
            let address = hop.parse::<std::net::IpAddr>().ok();
            let several = hop.contains(',').then(|| Vec::from_iter(hop.split(',')));
            let kind = if address.is_some() || several.is_some() { "VirtualAppliance" } else { hop };
            json!({"resourceId": index.to_string(), "properties": {"addressPrefix": prefix, "nextHopType": kind, "nextHopIpAddress": address, "nextHopIpAddresses": several}})
        };
        let name = format!("/routeTables/{network}-{}", subnets[0]);
        self.put(&name, json!({"routes": routes.iter().enumerate().map(route).collect::<Value>()}));
        self.set_subnets(network, subnets, "routeTable", link(&name))
    }

    /// Adds or replaces one side of a peering.
    pub fn peer_with(&mut self, network: &str, remote: &str, mut properties: Value) -> &mut Self {
        properties["remoteVirtualNetwork"] = link(&format!("/virtualNetworks/{remote}"));
        let all = &mut self.properties(&format!("/virtualNetworks/{network}"))["virtualNetworkPeerings"];
        all.as_array_mut().into_iter().for_each(|all| all.retain(|peering| peering["resourceId"] != remote));
        push(all, json!({"resourceId": remote, "properties": properties}));
        self
    }

    pub fn peer_both(&mut self, one: &str, other: &str) -> &mut Self {
        self.peer_with(one, other, json!({})).peer_with(other, one, json!({}))
    }

    /// Adds a port mirror, with the properties of each of its rules. It copies nothing until a NIC or a subnet names
    /// it.
    pub fn mirror(&mut self, id: &str, priority: u32, collector: &str, rules: &[Value]) -> &mut Self {
        let rules = rules
            .iter()
            .enumerate()
            .map(|(index, rule)| json!({"resourceId": index.to_string(), "properties": rule}));
        let element =
            json!({"order": 1, "networkInterface": link(&format!("/networkInterfaces/{collector}"))});
        let properties = json!({
            "type": "PortMirror",
            "priority": priority,
            "serviceInsertionRules": rules.collect::<Value>(),
            "serviceInsertionElements": [{"resourceId": "collector", "properties": element}],
        });
        self.put(&format!("/serviceInsertions/{id}"), properties)
    }

    /// Adds a logical network on one VLAN. Each subnet's gateway is its first host address.
    pub fn vlan(&mut self, id: &str, vlan: u16, prefixes: &[&str]) -> &mut Self {
        let subnet = |(index, prefix): (usize, &&str)| {
            let parsed: ipnet::IpNet = prefix.parse().expect("a prefix");
            let gateway = parsed.hosts().find(|host| *host != parsed.network());
            json!({"resourceId": index.to_string(), "properties": {"addressPrefix": prefix, "vlanID": vlan, "defaultGateways": [gateway]}})
        };
        self.put(
            &format!("/logicalNetworks/{id}"),
            json!({"subnets": prefixes.iter().enumerate().map(subnet).collect::<Value>()}),
        )
    }

    /// Marks a NIC's addresses as `Unmanaged`. The lab's guest still configures the addresses that the goal has.
    pub fn unmanage(&mut self, nic: &str) -> &mut Self {
        self.ip_configurations(nic).for_each(|ip| ip["privateIPAllocationMethod"] = json!("Unmanaged"));
        self
    }

    pub fn dns(&mut self, zone: &str, upstreams: &[&str]) -> &mut Self {
        self.put(
            "/iDnsServer/configuration",
            json!({"zone": zone, "connections": [{"managementAddresses": upstreams}]}),
        )
    }

    pub fn network_manager(&mut self, properties: Value) -> &mut Self {
        self.put("/virtualNetworkManager/configuration", properties)
    }
}
