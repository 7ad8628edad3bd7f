//! A builder of goals as JSON: servers, networks, NICs and ACLs. The files `goal_*.rs` add the other resources.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use serde_json::{Value, json};

/// The resources that a test wants, by `resourceRef`.
#[derive(Clone, Default)]
pub struct Goal(pub BTreeMap<String, Value>);

/// A reference to another resource.
pub fn link(reference: &str) -> Value {
    json!({"resourceRef": reference})
}

/// An ACL rule from words such as `ssh 200 Inbound Allow TCP 10.1.1.0/24 * 22`. They are its name, priority, direction,
/// action, protocol, source, destination and destination ports.
pub fn rule(words: &str) -> Value {
    let [id, priority, direction, action, protocol, source, destination, ports] =
        words.split(' ').collect::<Vec<_>>()[..]
    else {
        panic!("{words:?} is not a rule")
    };
    json!({"resourceId": id, "properties": {
        "priority": priority, "type": direction, "action": action, "protocol": protocol,
        "sourceAddressPrefix": source, "sourcePortRange": "*",
        "destinationAddressPrefix": destination, "destinationPortRange": ports,
    }})
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

impl Goal {
    /// A goal with the servers `h1`, `h2` and so on, each with its provider addresses.
    pub fn of_hosts(hosts: &[&[&str]]) -> Self {
        let mut goal = Self::default();
        let subnets = [("v4", "192.0.2.0/24"), ("v6", "2001:db8::/64")];
        let subnets =
            subnets.map(|(id, prefix)| json!({"resourceId": id, "properties": {"addressPrefix": prefix}}));
        goal.put(
            "/logicalNetworks/provider",
            json!({"networkVirtualizationEnabled": true, "subnets": subnets}),
        );
        for (number, addresses) in (1..).zip(hosts) {
            let addresses: Vec<_> = addresses.iter().map(|address| json!({"ipAddress": address})).collect();
            let uplink = json!({"resourceId": "uplink", "properties": {"ipConfiguration": addresses}});
            goal.put(&format!("/servers/h{number}"), json!({"networkInterfaces": [uplink]}));
        }
        goal
    }

    /// Reads a file that holds an array of resources, in the specification's spelling.
    pub fn read(path: &Path) -> Self {
        let all: Value = serde_json::from_slice(&std::fs::read(path).expect("a goal file")).expect("JSON");
        Self(
            items(&all)
                .map(|resource| (text(&resource["resourceRef"]).to_owned(), resource.clone()))
                .collect(),
        )
    }

    pub fn to_json(&self) -> String {
        json!(self.0.values().collect::<Vec<_>>()).to_string()
    }

    pub fn put(&mut self, reference: &str, properties: Value) -> &mut Self {
        self.0.insert(reference.into(), json!({"resourceRef": reference, "properties": properties}));
        self
    }

    pub fn properties(&mut self, reference: &str) -> &mut Value {
        &mut self.0.get_mut(reference).unwrap_or_else(|| panic!("there is no {reference}"))["properties"]
    }

    /// Adds a virtual network. Its subnets are named `0`, `1` and so on, and their VNIs count up from `vni`.
    pub fn network(&mut self, id: &str, vni: usize, prefixes: &[&str]) -> &mut Self {
        let subnet = |(index, prefix): (usize, _)| json!({"resourceId": index.to_string(), "properties": {"addressPrefix": prefix, "virtualSubnetId": vni + index}});
        let properties = json!({
            "logicalNetwork": link("/logicalNetworks/provider"),
            "addressSpace": {"addressPrefixes": prefixes},
            "subnets": prefixes.iter().enumerate().map(subnet).collect::<Vec<_>>(),
        });
        self.put(&format!("/virtualNetworks/{id}"), properties)
    }

    /// The identifier and prefix of the subnet that holds `address`.
    pub(crate) fn subnet_of(&self, network: &str, address: IpAddr) -> (&str, IpNet) {
        let mut subnets = items(&self.0[network]["properties"]["subnets"]).map(|subnet| {
            (
                text(&subnet["resourceId"]),
                text(&subnet["properties"]["addressPrefix"]).parse::<IpNet>().expect("a prefix"),
            )
        });
        subnets.find(|(_, prefix)| prefix.contains(&address)).expect("a subnet")
    }

    /// Adds a NIC on a server, or on none if `server` is empty. `network` is the identifier of a virtual network, or
    /// the `resourceRef` of a logical one.
    pub fn nic(&mut self, id: &str, server: &str, network: &str, addresses: &[&str]) -> &mut Self {
        let network =
            if network.starts_with('/') { network.into() } else { format!("/virtualNetworks/{network}") };
        let configuration = |(index, address): (usize, &&str)| {
            let subnet = format!(
                "{network}/subnets/{}",
                self.subnet_of(&network, address.parse().expect("an address")).0
            );
            json!({"resourceId": index.to_string(), "properties": {"privateIPAddress": address, "subnet": link(&subnet)}})
        };
        let properties = json!({
            "privateMacAddress": format!("02{:010X}", self.0.len()),
            "server": (!server.is_empty()).then(|| link(&format!("/servers/{server}"))),
            "ipConfigurations": addresses.iter().enumerate().map(configuration).collect::<Vec<_>>(),
        });
        self.put(&format!("/networkInterfaces/{id}"), properties)
    }

    /// Adds an ACL. `inbound` is its default action inbound, and each of `rules` is the words of a [`rule`].
    pub fn acl(&mut self, id: &str, inbound: &str, rules: &[impl AsRef<str>]) -> &mut Self {
        let rules: Vec<_> = rules.iter().map(|words| rule(words.as_ref())).collect();
        self.put(
            &format!("/accessControlLists/{id}"),
            json!({"inboundDefaultAction": inbound, "aclRules": rules}),
        )
    }

    /// Puts an ACL on each IP configuration of a NIC.
    pub fn attach_acl(&mut self, nic: &str, acl: &str) -> &mut Self {
        for configuration in self.ip_configurations(nic) {
            configuration["accessControlList"] = link(&format!("/accessControlLists/{acl}"));
        }
        self
    }

    /// The identifiers and properties of the resources of one type.
    pub(crate) fn all(&self, kind: &str) -> impl Iterator<Item = (&str, &Value)> {
        let prefix = format!("/{kind}/");
        self.0.iter().filter_map(move |(reference, resource)| {
            Some((reference.strip_prefix(&prefix)?, &resource["properties"]))
        })
    }

    pub(crate) fn provider_addresses(server: &Value) -> Vec<String> {
        let addresses = items(&server["networkInterfaces"][0]["properties"]["ipConfiguration"])
            .map(|ip| text(&ip["ipAddress"]));
        addresses
            .map(|address| format!("{address}/{}", if address.contains(':') { 64 } else { 24 }))
            .collect()
    }

    /// What a NIC's guest must configure: its MAC, and its addresses with their prefix lengths.
    pub fn guest(&self, nic: &str) -> (&str, Vec<IpNet>) {
        let properties = &self.0[&format!("/networkInterfaces/{nic}")]["properties"];
        let addresses = items(&properties["ipConfigurations"]).map(|configuration| {
            let address = text(&configuration["properties"]["privateIPAddress"]).parse().expect("an address");
            let subnet = text(&configuration["properties"]["subnet"]["resourceRef"]);
            let (_, prefix) = self.subnet_of(subnet.split_once("/subnets/").expect("a subnet").0, address);
            IpNet::new(address, prefix.prefix_len()).expect("a length")
        });
        (text(&properties["privateMacAddress"]), addresses.collect())
    }
}
