//! The goal builder's methods for gateways, virtual gateways and their connections.

use serde_json::{Value, json};

use crate::goal::link;
use crate::{Goal, ROUTER_ASN};

pub const GATEWAY_ASN: u32 = 65002;
pub const TENANT_ASN: u32 = 64512;
pub const SITE_ASN: u32 = 64600;

fn child(id: &str, properties: Value) -> Value {
    json!({"resourceId": id, "properties": properties})
}

impl Goal {
    /// Adds the gateway pool `pool`. Its public address is 203.0.113.1, and its GRE addresses are in 203.0.113.64/26
    /// and 2001:db8:f::/64.
    pub fn gateway_pool(&mut self) -> &mut Self {
        let subnets = [0, 1].map(|index| link(&format!("/logicalNetworks/gre/subnets/{index}")));
        let addresses =
            json!({"greVipSubnets": subnets, "publicIPAddresses": [link("/publicIPAddresses/pool")]});
        self.vlan("gre", 0, &["203.0.113.64/26", "2001:db8:f::/64"])
            .put(
                "/publicIPAddresses/pool",
                json!({"ipAddress": "203.0.113.1", "publicIPAllocationMethod": "Static"}),
            )
            .put("/gatewayPools/pool", json!({"type": "All", "ipConfiguration": addresses}))
    }

    /// Adds a gateway to the pool, at 192.0.2.`last` and 2001:db8::`last`. It peers with the lab's router.
    pub fn gateway(&mut self, id: &str, last: u8) -> &mut Self {
        let addresses =
            [format!("192.0.2.{last}"), format!("2001:db8::{last}")].map(|it| json!({"ipAddress": it}));
        let bgp = json!({"extASNumber": GATEWAY_ASN, "bgpPeer": [{"peerIP": "192.0.2.1", "peerExtAsNumber": ROUTER_ASN}]});
        self.put(
            &format!("/gateways/{id}"),
            json!({"pool": link("/gatewayPools/pool"), "externalIPAddress": addresses, "bgpConfig": bgp}),
        )
    }

    /// Adds a virtual gateway to some of a network's subnets. It has the network's name, which other methods call
    /// `tenant`.
    pub fn tenant(&mut self, network: &str, subnets: &[usize]) -> &mut Self {
        let subnets: Vec<_> =
            subnets.iter().map(|id| link(&format!("/virtualNetworks/{network}/subnets/{id}"))).collect();
        let properties = json!({"gatewayPools": [link("/gatewayPools/pool")], "gatewaySubnets": subnets, "networkConnections": []});
        self.put(&format!("/virtualGateways/{network}"), properties)
    }

    fn connections(&mut self, tenant: &str) -> &mut Vec<Value> {
        self.properties(&format!("/virtualGateways/{tenant}"))["networkConnections"]
            .as_array_mut()
            .expect("a list")
    }

    /// Adds a connection with static routes to `prefixes`.
    pub fn connect(&mut self, tenant: &str, id: &str, prefixes: &[&str], mut properties: Value) -> &mut Self {
        properties["routes"] =
            prefixes.iter().map(|prefix| json!({"destinationPrefix": prefix, "metric": 10})).collect();
        self.connections(tenant).push(child(id, properties));
        self
    }

    /// Adds an L3 connection on 172.16.`number`.0/24 and fd16:`number`::/64. The virtual gateway has the address 1
    /// there, and the remote site 2.
    pub fn l3(&mut self, tenant: &str, id: &str, (vlan, number): (u16, u8), prefixes: &[&str]) -> &mut Self {
        let network = format!("{tenant}-{id}");
        let properties = json!({
            "connectionType": "L3",
            "l3Configuration": {"vlanSubnet": link(&format!("/logicalNetworks/{network}/subnets/0"))},
            "ipAddresses": [
                {"ipAddress": format!("172.16.{number}.1"), "prefixLength": 24},
                {"ipAddress": format!("fd16:{number}::1"), "prefixLength": 64},
            ],
            "peerIPAddresses": [format!("172.16.{number}.2"), format!("fd16:{number}::2")],
        });
        self.vlan(&network, vlan, &[&format!("172.16.{number}.0/24")])
            .connect(tenant, id, prefixes, properties)
    }

    /// Sets the property of a connection at a path such as `routes/0/metric`.
    pub fn set_connection(
        &mut self,
        tenant: &str,
        id: &str,
        path: &str,
        value: impl Into<Value>,
    ) -> &mut Self {
        let index =
            self.connections(tenant).iter().position(|it| it["resourceId"] == id).expect("a connection");
        self.set(
            &format!("/virtualGateways/{tenant}"),
            &format!("networkConnections/{index}/properties/{path}"),
            value,
        )
    }

    /// Gives a virtual gateway a BGP router, with the peers `0`, `1` and so on at these addresses.
    pub fn tenant_router(&mut self, tenant: &str, peers: &[&str]) -> &mut Self {
        let peer = |(index, address): (usize, _)| {
            child(&index.to_string(), json!({"peerIpAddress": address, "extAsNumber": SITE_ASN}))
        };
        let router = json!({"extAsNumber": format!("0.{TENANT_ASN}"), "bgpPeers": peers.iter().enumerate().map(peer).collect::<Value>()});
        self.set(&format!("/virtualGateways/{tenant}"), "bgpRouters", json!([child("router", router)]))
    }

    /// Gives a BGP peer a policy map for one direction, `In` or `Out`. All of a tenant's peers share the map of a
    /// direction.
    pub fn policy(&mut self, tenant: &str, peer: usize, way: &str, entries: Value) -> &mut Self {
        let name = format!("/virtualGateways/{tenant}");
        let maps = &mut self.properties(&name)["policyMaps"];
        let others = maps.as_array().into_iter().flatten().filter(|map| map["resourceId"] != way).cloned();
        *maps = others.chain([child(way, json!({"policyMapEntryList": entries}))]).collect();
        self.set(
            &name,
            &format!("bgpRouters/0/properties/bgpPeers/{peer}/properties/policyMap{way}"),
            link(&format!("{name}/policyMaps/{way}")),
        )
    }
}
