//! The goal builder's methods for MUXes, load balancers, SNAT and public addresses.

use serde_json::{Value, json};

use crate::goal::{Goal, link};
use crate::mux_lab::{MUX_ASN, ROUTER_ASN};

pub(crate) fn push(list: &mut Value, item: Value) {
    match list.as_array_mut() {
        Some(items) => items.push(item),
        None => *list = json!([item]),
    }
}

impl Goal {
    /// Adds a MUX that peers with the lab's router from `address`.
    pub fn mux(&mut self, id: &str, address: &str) -> &mut Self {
        let router = if address.contains(':') { "2001:db8::1" } else { "192.0.2.1" };
        let peer = json!({"routerName": "tor", "routerIPAddress": router, "peerASN": ROUTER_ASN, "localIPAddress": address});
        let properties =
            json!({"routerConfiguration": {"localASN": MUX_ASN, "peerRouterConfigurations": [peer]}});
        self.put(&format!("/loadBalancerMuxes/{id}"), properties)
    }

    /// The properties of a MUX's first BGP peer.
    pub fn peer(&mut self, mux: &str) -> &mut Value {
        &mut self.properties(&format!("/loadBalancerMuxes/{mux}"))["routerConfiguration"]["peerRouterConfigurations"]
            [0]
    }

    fn with_frontends(&mut self, id: &str, frontends: impl Iterator<Item = Value>) -> &mut Self {
        let frontends = frontends
            .enumerate()
            .map(|(index, properties)| json!({"resourceId": index.to_string(), "properties": properties}));
        let properties = json!({"frontendIPConfigurations": frontends.collect::<Value>(), "backendAddressPools": [{"resourceId": "pool"}]});
        self.put(&format!("/loadBalancers/{id}"), properties)
    }

    /// Adds a load balancer with one pool, and a public address `ID-0`, `ID-1` and so on for each VIP.
    pub fn balancer(&mut self, id: &str, vips: &[&str]) -> &mut Self {
        let names: Vec<_> = (0..vips.len()).map(|index| format!("/publicIPAddresses/{id}-{index}")).collect();
        for (name, vip) in names.iter().zip(vips) {
            self.put(name, json!({"ipAddress": vip}));
        }
        self.with_frontends(id, names.iter().map(|name| json!({"publicIPAddress": link(name)})))
    }

    /// Adds a load balancer with one pool, whose VIPs are in a virtual network.
    pub fn internal_balancer(&mut self, id: &str, network: &str, vips: &[&str]) -> &mut Self {
        let network = format!("/virtualNetworks/{network}");
        let frontend = |vip: &&str| {
            let subnet = self.subnet_of(&network, vip.parse().expect("an address")).0;
            json!({"privateIPAddress": vip, "subnet": link(&format!("{network}/subnets/{subnet}"))})
        };
        self.with_frontends(id, vips.iter().map(frontend).collect::<Vec<_>>().into_iter())
    }

    /// Adds or replaces a probe or a rule in one of a load balancer's lists. A rule gets all the front ends, and the
    /// pool if its kind has one.
    pub fn child(&mut self, balancer: &str, list: &str, id: &str, mut properties: Value) -> &mut Self {
        let name = format!("/loadBalancers/{balancer}");
        let all = self.properties(&name);
        if list != "probes" {
            let count = all["frontendIPConfigurations"].as_array().map_or(0, Vec::len);
            properties["frontendIPConfigurations"] =
                (0..count).map(|index| link(&format!("{name}/frontendIPConfigurations/{index}"))).collect();
        }
        if list == "loadBalancingRules" || list == "outboundNatRules" {
            properties["backendAddressPool"] = link(&format!("{name}/backendAddressPools/pool"));
        }
        if let Some(probe) = properties["probe"].as_str() {
            properties["probe"] = link(&format!("{name}/probes/{probe}"));
        }
        all[list]
            .as_array_mut()
            .into_iter()
            .for_each(|children| children.retain(|child| child["resourceId"] != id));
        push(&mut all[list], json!({"resourceId": id, "properties": properties}));
        self
    }

    /// Adds a load-balancing rule for TCP and UDP from one port to another, named for the first. `more` has further
    /// properties, of which `probe` is a probe's identifier.
    pub fn forward(&mut self, balancer: &str, from: u16, to: u16, mut more: Value) -> &mut Self {
        for (name, value) in
            [("protocol", json!("All")), ("frontendPort", json!(from)), ("backendPort", json!(to))]
        {
            if more[name].is_null() {
                more[name] = value;
            }
        }
        self.child(balancer, "loadBalancingRules", &from.to_string(), more)
    }

    /// Adds an outbound NAT rule, so that the load balancer's pool reaches outside from its VIPs.
    pub fn snat(&mut self, balancer: &str) -> &mut Self {
        self.child(balancer, "outboundNatRules", "out", json!({"protocol": "All"}))
    }

    /// The properties of each of a NIC's IP configurations.
    pub fn ip_configurations(&mut self, nic: &str) -> impl Iterator<Item = &mut Value> {
        let all = self.properties(&format!("/networkInterfaces/{nic}"))["ipConfigurations"].as_array_mut();
        all.into_iter().flatten().map(|configuration| &mut configuration["properties"])
    }

    /// Puts all of a NIC's addresses in a load balancer's pool.
    pub fn join(&mut self, nic: &str, balancer: &str) -> &mut Self {
        let pool = link(&format!("/loadBalancers/{balancer}/backendAddressPools/pool"));
        self.ip_configurations(nic)
            .for_each(|ip| push(&mut ip["loadBalancerBackendAddressPools"], pool.clone()));
        self
    }

    /// Sets a property of each of a NIC's IP configurations.
    pub fn set_ips(&mut self, nic: &str, name: &str, value: impl Into<Value> + Clone) -> &mut Self {
        self.ip_configurations(nic).for_each(|ip| ip[name] = value.clone().into());
        self
    }

    /// Takes a NIC out of all pools.
    pub fn leave(&mut self, nic: &str) -> &mut Self {
        self.ip_configurations(nic).for_each(|ip| ip["loadBalancerBackendAddressPools"] = json!([]));
        self
    }

    /// Gives a NIC's IP configurations, in order, the public addresses `NIC-0`, `NIC-1` and so on.
    pub fn give_public_ips(&mut self, nic: &str, addresses: &[&str]) -> &mut Self {
        for (index, address) in addresses.iter().enumerate() {
            let name = format!("/publicIPAddresses/{nic}-{index}");
            self.put(&name, json!({"ipAddress": address}));
            self.ip_configurations(nic).nth(index).expect("an IP configuration")["publicIPAddress"] =
                link(&name);
        }
        self
    }
}
