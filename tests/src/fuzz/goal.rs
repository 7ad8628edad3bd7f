//! A goal that uses nearly every feature, as the starting point of mutation tests and fuzzers.

use serde_json::json;

use crate::goal::link;
use crate::{FullLab, Goal};

/// The goal of `FullLab`, in which `app` also has public addresses and forwards for others. The network `blue` has the
/// same addresses as `red`, with `blue1` on h1 and `blue2` on h2. `green` is red's peer, and `lan` is on a VLAN of h1.
pub fn goal() -> Goal {
    let mut goal = FullLab::goal();
    goal.network("blue", 6000, &["10.1.1.0/24", "fd00:1::/64"]).network("green", 7000, &["10.2.0.0/24"]);
    goal.nic("blue1", "h1", "blue", &["10.1.1.4", "fd00:1::4"]).nic(
        "blue2",
        "h2",
        "blue",
        &["10.1.1.5", "fd00:1::5"],
    );
    goal.nic("green", "h2", "green", &["10.2.0.4"]).peer_both("red", "green");
    goal.vlan("lan", 100, &["172.17.0.0/24"]).nic("lan", "h1", "/logicalNetworks/lan", &["172.17.0.4"]);
    goal.give_public_ips("app", &["203.0.113.11", "2001:db8:f::11"])
        .port_settings("app", json!({"macSpoofing": "Enabled"}));
    goal.route("red", &[0, 1], &["10.7.0.0/16 10.1.1.7", "fd07::/16 fd00:1::7", "10.6.0.0/16 None"]);
    goal.dns("example", &[]).mirror("all", 1, "web3", &[json!({"protocol": "Tcp"})]);
    goal.set_subnets("green", &[0], "serviceInsertion", link("/serviceInsertions/all"));
    goal.port_settings("web3", json!({"stormLimit": 9, "qosSettings": {"inboundMaximumMbps": 900}}));
    goal
}

impl Goal {
    /// Adds to `fuzz::goal` the features that a lab could not bring up without more daemons, such as IPsec.
    pub fn with_all_features(mut self) -> Self {
        let ipsec = json!({"connectionType": "IPSec", "destinationIPAddress": "198.51.100.9", "ipSecConfiguration": {
            "authenticationMethod": "PSK", "sharedSecret": "hush",
            "mainMode": {"encryptionAlgorithm": "AES128", "integrityAlgorithm": "SHA256", "saLifeTimeSeconds": 28800},
            "quickMode": {"cipherTransformationConstant": "GCMAES128", "saLifeTimeKiloBytes": 9000},
            "remoteVpnTrafficSelector": [{"ipAddressStart": "10.9.3.0", "ipAddressEnd": "10.9.3.255", "portStart": 80, "portEnd": 80}],
        }});
        let gre = json!({"connectionType": "GRE", "destinationIPAddress": "198.51.100.8", "greConfiguration": {"greKey": 1}});
        let entry = json!({"action": "Permit", "matchCriteria": [{"property": "MatchPrefix", "value": ["10.9.0.0/16"]}],
            "setActions": [{"property": "LocalPref", "value": ["7"]}]});
        self.tenant("red", &[2, 3])
            .l3("red", "a", (7, 1), &["10.9.0.0/24"])
            .tenant_router("red", &["172.16.1.2"]);
        self.connect("red", "ipsec", &["10.9.3.0/24"], ipsec).connect("red", "gre", &["10.9.2.0/24"], gre);
        self.policy("red", 0, "In", json!([entry])).set_connection(
            "red",
            "a",
            "inboundKiloBitsPerSecond",
            9000,
        );
        let probe = json!({"protocol": "Http", "port": 81, "requestPath": "up", "intervalInSeconds": 5, "numberOfProbes": 2});
        self.child("web", "probes", "up", probe).forward(
            "web",
            80,
            8080,
            json!({"probe": "up", "idleTimeoutInMinutes": 5}),
        );
        let pem = "-----BEGIN CERTIFICATE-----\nhush\n-----BEGIN PRIVATE KEY-----";
        let rule = json!({"paths": ["/a/*"], "backendAddressPool": "web", "backendHttpSettings": "web"});
        let paths = json!({"pathRules": [{"resourceId": "a", "properties": rule}], "defaultRedirectConfiguration": "up"});
        self.shop(&["203.0.113.30"])
            .join_shop("web1", "web")
            .shop_child("sslCertificates", "shop", json!({"data": pem}))
            .shop_child("redirectConfigurations", "up", json!({"targetListener": "secure"}))
            .shop_child("urlPathMaps", "map", paths)
            .shop_site("plain", json!({}), json!({"urlPathMap": "map"}))
            .shop_site("secure", json!({"hostName": "*.shop.test", "sslCertificate": "shop"}), json!({}));
        self.put("/credentials/seal", json!({"type": "X509Certificate", "value": "ab".repeat(20)}));
        self.set("/virtualNetworks/blue", "encryptionCredential", link("/credentials/seal"));
        self.set_subnets("blue", &[0], "encryptionEnabled", json!(true));
        self.put(
            "/macPools/pool",
            json!({"startMacAddress": "02-AA-00-00-00-00", "endMacAddress": "02-AA-00-00-00-09"}),
        );
        self.network_manager(json!({"virtualSubnetIdRange": {"startId": 4096, "endId": 9000}}));
        self
    }
}
