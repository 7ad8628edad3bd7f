//! Tests of the REST API against its specification, on both stores. This file has the controllers and the goal that
//! they share.

/// Makes two tests of each function that takes an `ApiLab`.
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn embedded() {
                super::$test(&crate::conformance::ApiLab::new(false));
            }

            #[test]
            fn etcd() {
                super::$test(&crate::conformance::ApiLab::new(true));
            }
        }
    )*};
}

mod codes;
mod large;
mod odd_input;
mod requests;
mod resources;

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

/// With etcd, `api` and `other` are clients of two controllers.
pub struct ApiLab {
    pub lab: Lab,
    pub etcd: Option<Etcd>,
    pub controllers: Vec<Controller>,
    pub api: Api,
    pub other: Api,
}

impl ApiLab {
    pub fn new(has_etcd: bool) -> Self {
        let lab = Lab::new();
        let namespace = lab.namespace("controller");
        let etcd = has_etcd.then(|| Etcd::new(&namespace, 1));
        let controllers = match &etcd {
            Some(etcd) => Controller::fleet::<2>(&namespace, "127.0.0.1", etcd).into(),
            None => vec![Controller::new(&namespace, "127.0.0.1")],
        };
        let (api, other) = (controllers[0].api(), controllers[controllers.len() - 1].api());
        Self { lab, etcd, controllers, api, other }
    }

    fn fill(&self) {
        self.api.apply(&everything()).expect(200);
    }
}

pub fn with(properties: Value) -> Value {
    json!({"properties": properties})
}

fn child(id: &str, properties: Value) -> Value {
    json!({"resourceId": id, "properties": properties})
}

/// A resource of every type, and a child in every list. The last of each list is one that nothing uses.
pub fn everything() -> Goal {
    let mut goal = MuxLab::goal();
    let pool = |id, start, end| child(id, json!({"startIpAddress": start, "endIpAddress": end}));
    let subnet = json!({
        "addressPrefix": "203.0.113.0/26", "isPublic": true,
        "ipPools": [pool("used", "203.0.113.1", "203.0.113.20"), pool("spare", "203.0.113.30", "203.0.113.39")],
        "routes": [child("r", json!({"destination": "198.51.100.0/24", "nextHop": "203.0.113.62"}))],
    });
    let login = json!([{"managementAddresses": ["192.0.2.21"], "credential": link("/credentials/login")}]);
    goal.put(
        "/logicalNetworks/vips",
        json!({"subnets": [child("public", subnet), child("spare", json!({"vlanID": 7}))]}),
    )
    .put(
        "/loadBalancerManager/config",
        json!({"vipIpPools": [link("/logicalNetworks/vips/subnets/public/ipPools/used")]}),
    )
    .put(
        "/macPools/macs",
        json!({"startMacAddress": "06-00-00-00-00-00", "endMacAddress": "06-00-00-00-00-FF"}),
    )
    .put("/credentials/login", json!({"type": "usernamePassword", "userName": "u", "value": "hunter2"}))
    .put("/virtualServers/m1", json!({"connections": login}))
    .set("/loadBalancerMuxes/m1", "virtualServer", link("/virtualServers/m1"))
    .put("/auditingSettings/configuration", json!({"outputDirectory": "/var/log/southd"}))
    .put("/virtualSwitchManager/configuration", json!({}))
    .network_manager(json!({}))
    .dns("example", &["192.0.2.53"]);
    goal.network("blue", 5010, &["10.2.1.0/24", "10.2.9.0/24", "10.2.3.0/24"])
        .network("twin", 5020, &["10.2.1.0/24"])
        .peer_both("red", "blue")
        .route("red", &[0], &["10.7.0.0/16 None", "10.8.0.0/16 10.1.1.7"])
        .nic("lone", "h1", "twin", &["10.2.1.4", "10.2.1.5"])
        .acl("web", "Deny", &["a 100 Inbound Allow TCP * * 80", "b 101 Inbound Deny TCP * * 22"])
        .attach_acl("web1", "web")
        .mirror("tap", 1, "app", &[json!({"protocol": "Tcp"})])
        .set("/serviceInsertions/tap", "rules", json!([child("other", json!({"protocol": "Udp"}))]))
        .set_subnets("red", &[1], "serviceInsertion", link("/serviceInsertions/tap"));
    goal.child("web", "probes", "alive", json!({"protocol": "Tcp", "port": 80}))
        .child("web", "probes", "spare", json!({"protocol": "Http", "port": 80, "requestPath": "/"}))
        .forward("web", 80, 8080, json!({"probe": "alive"}))
        .forward("web", 81, 8081, json!({}))
        .child(
            "web",
            "inboundNatRules",
            "ssh",
            json!({"protocol": "Tcp", "frontendPort": 22, "backendPort": 22}),
        )
        .child(
            "web",
            "inboundNatRules",
            "spare",
            json!({"protocol": "Tcp", "frontendPort": 23, "backendPort": 23}),
        )
        .snat("web")
        .internal_balancer("inner", "red", &["10.1.1.100", "10.1.1.101"])
        .set_nic(
            "web1",
            "ipConfigurations/0/properties/loadBalancerInboundNatRules",
            json!([link("/loadBalancers/web/inboundNatRules/ssh")]),
        );
    let outside = json!({"externalNetworkInterface": link("/networkInterfaces/lone")});
    goal.gateway_pool().gateway("g1", 31).set("/gateways/g1", "networkInterfaces", outside);
    goal.tenant("blue", &[1]).l3("blue", "a", (0, 1), &[]).l3("blue", "b", (5, 2), &[]);
    goal.tenant_router("blue", &["172.16.1.2"]).policy("blue", 0, "In", json!([])).policy(
        "blue",
        0,
        "Out",
        json!([]),
    );
    goal.set(
        "/virtualGateways/blue",
        "bgpRouters/0/properties/bgpPeers/0/properties/policyMapOut",
        Value::Null,
    );
    goal
}
