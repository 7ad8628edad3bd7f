//! Fuzzes the REST API. An input is a line `METHOD PATH`, followed by the request's body.

use serde_json::{Value, json};

pub fn body(input: &[u8]) -> bool {
    crate::controller::with(|controller| controller.rest(input))
}

pub fn seeds() -> Vec<Vec<u8>> {
    let request = |method: &str, path: &str, body: &Value| format!("{method} /networking/v1{path}\n{body}");
    let (resources, mut seeds) = (crate::goal::resources(), Vec::new());
    for resource in &resources {
        seeds.push(request("PUT", resource["resourceRef"].as_str().expect("a name"), resource));
    }
    let red = json!({"resourceRef": "/virtualNetworks/red"});
    let check = json!({"senderVirtualNetwork": red, "receiverVirtualNetwork": red,
        "senderIpAddress": "10.1.1.4", "receiverIpAddress": "10.1.1.5", "protocol": "Icmp"});
    let reset = json!({"virtualSubnetResourceReference": {"resourceRef": "/virtualNetworks/red/subnets/0"}});
    let acl = json!({"resourceRef": "/accessControlLists/new", "tags": {"owner": "db"}, "properties": {}});
    seeds.extend([
        request("PATCH", "/networkInterfaces/web1", &json!({"tags": {"owner": "db"}, "properties": {}})),
        request("PATCH", "/virtualGateways/red", &json!({"properties": {"routingType": "Dynamic"}})),
        request(
            "PUT",
            "/virtualNetworks/green/subnets/0",
            &json!({"properties": {"addressPrefix": "10.2.0.0/24"}}),
        ),
        request("PUT", "/diagnostics/connectivityCheck", &json!({"properties": check})),
        request("PUT", "/subnetEgressReset", &json!({"properties": reset})),
        request("DELETE", "/networkInterfaces/blue2", &Value::Null),
        request("GET", "/networkInterfaces?$top=2", &Value::Null),
        request("GET", "/loadBalancers/web/probes/up", &Value::Null),
        // serde_json gives this key a meaning of its own.
        request("PATCH", "/servers/h1", &json!({"tags": {"$serde_json::private::RawValue": "text"}})),
        format!("POST /southd/v1/apply\n{acl}"),
        format!("POST /southd/v2/apply?dryRun=true&prune=false\n{}", json!({"value": [acl]})),
    ]);
    seeds.into_iter().map(String::into_bytes).collect()
}
