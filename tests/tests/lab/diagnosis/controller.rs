//! Tests of the REST API's `diagnostics`, with each node connected to a different controller.

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

use super::assert_tells;

/// Its properties, once its work has ended.
fn result(api: &Api, reference: &Value) -> Value {
    let mut shown = Value::Null;
    eventually("there is a result", || {
        shown = api.get(reference.as_str().unwrap()).expect(200)["properties"].take();
        shown["provisioningState"] == "Succeeded"
    });
    shown
}

#[test]
fn the_agents_answer_the_controllers_diagnostics() {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    goal.leave("web1").forward("web", 80, 80, json!({})).give_public_ips("app", &["203.0.113.20"]);
    goal.acl("db", "Permit", &["no 200 Inbound Deny TCP * * 22"]).attach_acl("web2", "db");
    let lab = MuxLab::new(&goal, Source::Scattered);
    lab.await_paths(&[VIP[0], "203.0.113.20"], 1);
    lab.vm("web2").serve(80);
    let (api, other) = (lab.controllers[0].api(), lab.controllers[1].api());

    let red = link("/virtualNetworks/red");
    let request = json!({"properties": {"senderVirtualNetwork": red, "receiverVirtualNetwork": red,
        "senderIpAddress": "10.1.1.4", "receiverIpAddress": "10.1.1.5", "disableTracing": false, "protocol": "Icmp"}});
    let send = || {
        api.send("PUT", "/diagnostics/ConnectivityCheck", &["x-ms-client-request-id: 1"], &request)
            .expect(200)
    };
    let action = send();
    assert_eq!((&action["resourceRef"], &action), (&json!("/diagnostics/ConnectivityCheck/Action"), &send()));
    let shown = result(&other, &action["properties"]["connectivityCheckResult"]["resourceRef"]);
    let nodes = shown["result"]["nodeOutput"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (it["nodeType"].clone(), it["trace"]["node"].clone()));
    assert_eq!(json!(Vec::from_iter(nodes)), json!([["Sender", "/servers/h1"], ["Receiver", "/servers/h2"]]));
    assert!(
        shown["result"]["status"] == "Success" && shown["result"]["roundTripTimeMSec"].as_u64() > Some(0),
        "{shown}"
    );
    assert_eq!(
        api.get("/diagnostics/ConnectivityCheckResults").expect(200)["value"].as_array().unwrap().len(),
        1
    );
    assert_eq!(api.get("/diagnostics/ConnectivityCheckResults/absent").status, 404);
    for (name, value, code) in [
        ("senderIpAddress", json!("10.1.1.99"), "InvalidParameterValue"),
        ("receiverIpAddress", json!("x"), "InvalidIPAddress"),
        ("senderVirtualNetwork", link("/virtualNetworks/blue"), "InvalidResourceReference"),
    ] {
        let mut request = request.clone();
        request["properties"][name] = value;
        assert_eq!(api.put("/diagnostics/connectivityCheck", &request).code(), format!("400 {code}"));
    }

    let trace = |flags: &str| Outcome::of(lab.controllers[2].command("trace").args(flags.split(' ')));
    let by_mux = [
        "source to 203.0.113.20",
        "/loadBalancerMuxes/m1",
        "/servers/h2",
        "destination to 10.1.1.5:80",
        "was answered",
    ];
    assert_tells(trace("--nic app --to 203.0.113.10:80"), 0, &by_mux);
    assert_tells(trace("--nic app --to [fd00:1::5]:53 --protocol udp"), 0, &["web2 gets it", "Success"]);
    assert_tells(trace("--nic app --to 10.1.1.5:81"), 3, &["nothing listens"]);
    assert_tells(
        trace("--nic app --to 10.1.1.5:22"),
        3,
        &["/servers/h2 drops it at /accessControlLists/db/aclRules/no"],
    );
    // Only a real packet shows these.
    lab.vm("web3").sysctl("net/ipv4/icmp_echo_ignore_all", "1");
    assert_tells(trace("--nic app --to 10.1.1.6"), 3, &["web3 gets it", "its own firewall"]);
    super::block_vxlan_from(lab.host("h2"), &lab.router);
    assert_tells(trace("--nic app --to 10.1.1.5"), 3, &["lost on its way back"]);
    super::block_vxlan_from(lab.host("h1"), &lab.router);
    assert_tells(trace("--nic app --to 10.1.1.5"), 3, &["it does not come to /servers/h2", "southd doctor"]);

    let balancing = || {
        let action = api.put("/diagnostics/SlbState", &json!({})).expect(200);
        let groups =
            result(&api, &action["properties"]["slbStateResult"]["resourceRef"])["output"]["dataGroups"]
                .take();
        let sections =
            groups.as_array().unwrap().iter().flat_map(|group| group["dataSections"].as_array().unwrap());
        sections.map(|it| (it["name"].as_str().unwrap().to_owned(), it.clone())).collect::<Value>()
    };
    let sections = balancing();
    for (name, words) in [
        ("SlbmVips", "203.0.113.20"),
        ("MuxState", "BGP with 192.0.2.1 in AS 65000: Established"),
        ("MuxRoutes", "2001:db8:f::10/128"),
        ("VipConsolidatedState", "All:203.0.113.10:80 Success: 10.1.1.5:80 on 192.0.2.12 Success"),
    ] {
        assert!(
            sections[name].to_string().contains(words) && sections[name]["dataRetrievalFailed"] == false,
            "{}",
            sections[name]
        );
    }

    lab.mux("m1").stop(Signal::SIGTERM);
    eventually("the MUX is away", || lab.controller().status().says("m1", &["away"]));
    assert_eq!(balancing()["MuxState"]["dataRetrievalFailed"], true);
    let action = api.put("/diagnostics/networkcontrollerstate", &json!({"properties": {}})).expect(200);
    assert_eq!(action["properties"]["lastQueryTimeStamp"].as_str().unwrap().len(), "MMddyyyyHHmmssfff".len());
    let nodes = &result(&api, &action["resourceRef"])["nodes"];
    assert_eq!(
        (&nodes["/servers/h2"]["ports"], &nodes["/servers/h2"]["uplink"]["mtu"]),
        (&json!(2), &json!(1500))
    );
    assert_eq!(nodes["/loadBalancerMuxes/m1"]["error"], "/loadBalancerMuxes/m1 is not connected");
}
