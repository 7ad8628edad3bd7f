//! Valid messages of the channel, as the starting point of mutation tests and fuzzers.

use serde_json::{Value, json};

/// What a node sends once it is connected, about the resources of [`goal`](super::goal()).
pub fn node_messages() -> Vec<Value> {
    let applied = json!({"store": "s", "revision": 1});
    let detail = json!({"source": "Firewall", "message": "no", "code": "PortBlocked"});
    let state = json!({"status": "Failure", "lastUpdatedTime": "", "detailedInfo": [detail], "id": "x"});
    let names = [
        "/servers/h1",
        "/networkInterfaces/web1",
        "/virtualNetworks/red",
        "/loadBalancers/web",
        "/virtualGateways/red",
    ];
    let each = |value: &Value| {
        names.iter().map(|name| (name.to_string(), value.clone())).collect::<serde_json::Map<_, _>>()
    };
    let backend = json!({"resourceRef": names[3], "nic": names[1], "address": "10.1.1.4", "probe": "up", "failure": "no"});
    let meter = json!({"network": names[2], "subnet": "0", "billed": 9, "unbilled": 1});
    let connection = json!({"connectionState": "Connected", "statistics": {"inboundBytes": 1}});
    let route = json!({"destinationPrefix": "10.8.0.0/24", "nextHop": "172.16.1.2"});
    vec![
        json!({"type": "facts", "addresses": ["192.0.2.11/24", "2001:db8::11/64"], "ports": {"web1": true, "web2": false}}),
        json!({"type": "status", "applied": applied, "states": each(&state)}),
        json!({"type": "counters", "counters": each(&json!({"TotalPacketsIn": 1, "DropPacketsIn": 2}))}),
        json!({"type": "health", "backends": [backend]}),
        json!({"type": "egress", "isWhole": true, "meters": {"01": meter}}),
        json!({"type": "tenants", "virtualGateways": {names[4]: {"networkConnections": {"a": connection}, "bgpPeers": {"0": {}}}}}),
        json!({"type": "routes", "virtualGateway": names[4], "routes": {"a": [route]}}),
        json!({"type": "answer", "id": "1", "answer": {"kind": "failed", "message": "no"}}),
        json!({"type": "flows", "nic": names[1], "flows": "AAAA"}),
    ]
}
