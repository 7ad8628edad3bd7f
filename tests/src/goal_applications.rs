//! The goal builder's methods for the application gateway `shop`.

use serde_json::{Value, json};

use crate::goal::{Goal, link};
use crate::goal_balancing::push;

const SHOP: &str = "/applicationGateways/shop";

/// The list that a reference of this name leads into.
fn list_of(property: &str) -> Option<&'static str> {
    Some(match property.trim_start_matches("default").to_ascii_lowercase().as_str() {
        "backendaddresspool" => "backendAddressPools",
        "backendhttpsettings" => "backendHttpSettingsCollection",
        "backendsettings" => "backendSettingsCollection",
        "frontendipconfiguration" => "frontendIPConfigurations",
        "frontendport" => "frontendPorts",
        "httplistener" | "targetlistener" => "httpListeners",
        "listener" => "listeners",
        "probe" => "probes",
        "redirectconfiguration" => "redirectConfigurations",
        "sslcertificate" => "sslCertificates",
        "urlpathmap" => "urlPathMaps",
        _ => return None,
    })
}

/// Turns the identifiers of `shop`'s children into references, at any depth.
fn expand(value: &mut Value) {
    value.as_array_mut().into_iter().flatten().for_each(expand);
    for (name, member) in value.as_object_mut().into_iter().flatten() {
        match list_of(name).zip(member.as_str()) {
            Some((list, id)) => *member = link(&format!("{SHOP}/{list}/{id}")),
            None => expand(member),
        }
    }
}

impl Goal {
    /// Adds `shop`, in the first two subnets of `red` and the gateway pool `pool`. Its front ends `0`, `1` and so on have
    /// these public VIPs. It has the ports `80` and `443`, the pool `web`, and the settings `web` for HTTP on port 8080.
    pub fn shop(&mut self, vips: &[&str]) -> &mut Self {
        self.put(SHOP, json!({"gatewayPools": [link("/gatewayPools/pool")]}));
        for (index, port) in [80, 443].into_iter().enumerate() {
            let subnet = json!({"subnet": link(&format!("/virtualNetworks/red/subnets/{index}"))});
            self.shop_child("gatewayIPConfigurations", &index.to_string(), subnet);
            self.shop_child("frontendPorts", &port.to_string(), json!({"port": port}));
        }
        for (index, vip) in vips.iter().enumerate() {
            let name = format!("/publicIPAddresses/shop-{index}");
            self.put(&name, json!({"ipAddress": vip}));
            self.shop_child(
                "frontendIPConfigurations",
                &index.to_string(),
                json!({"publicIPAddress": link(&name)}),
            );
        }
        self.shop_child("backendAddressPools", "web", json!({}));
        self.shop_child("backendHttpSettingsCollection", "web", json!({"protocol": "Http", "port": 8080}))
    }

    /// Adds or replaces a child of `shop`. A reference to another child may be given as that child's identifier.
    pub fn shop_child(&mut self, list: &str, id: &str, mut properties: Value) -> &mut Self {
        expand(&mut properties);
        let list = &mut self.properties(SHOP)[list];
        list.as_array_mut()
            .into_iter()
            .for_each(|children| children.retain(|child| child["resourceId"] != id));
        push(list, json!({"resourceId": id, "properties": properties}));
        self
    }

    /// Adds a listener and its rule. By default they lead from HTTP on port 80 of front end `0` to the pool `web`. With a
    /// certificate, the listener is for HTTPS on port 443.
    pub fn shop_site(&mut self, id: &str, listener: Value, mut rule: Value) -> &mut Self {
        let (protocol, port) =
            if listener["sslCertificate"].is_null() { ("Http", "80") } else { ("Https", "443") };
        let mut all = json!({"frontendIPConfiguration": "0", "frontendPort": port, "protocol": protocol});
        listener.as_object().into_iter().flatten().for_each(|(name, value)| all[name] = value.clone());
        if rule == json!({}) {
            rule = json!({"backendAddressPool": "web", "backendHttpSettings": "web"});
        }
        rule["httpListener"] = id.into();
        self.shop_child("httpListeners", id, all).shop_child("requestRoutingRules", id, rule)
    }

    /// Puts all of a NIC's addresses in one of `shop`'s pools.
    pub fn join_shop(&mut self, nic: &str, pool: &str) -> &mut Self {
        self.set_ips(
            nic,
            "applicationGatewayBackendAddressPools",
            json!([link(&format!("{SHOP}/backendAddressPools/{pool}"))]),
        )
    }
}
