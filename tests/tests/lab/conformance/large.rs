//! Tests that the REST API answers rightly about large resources, and builds no more than it needs. The benchmark
//! `lock` measures the times.

use serde_json::{Value, json};
use southd_lab::*;

use super::ApiLab;
use crate::monitoring::fetch;

const BALANCER: &str = "/loadBalancers/big";

#[test]
fn a_call_about_one_rule_of_a_large_balancer_does_not_build_the_state_of_every_endpoint() {
    let ApiLab { api, controllers, .. } = &ApiLab::new(false);
    api.apply(&Goal::large_balancer(250, 1000)).expect(200);
    let peak = || controllers[0].with_process(|process| process.kibibytes("VmHWM")) >> 10;
    let (before, rule) = (peak(), format!("{BALANCER}/loadBalancingRules/1100"));
    assert_eq!(api.get(&rule).expect(200)["properties"]["frontendPort"], 1100);
    assert_eq!(api.patch(&rule, &json!({"tags": {"a": "b"}})).expect(200)["tags"]["a"], "b");
    let probes = api.get(&format!("{BALANCER}/probes")).expect(200);
    assert_eq!(probes["value"][0]["properties"]["loadBalancingRules"].as_array().unwrap().len(), 250);
    api.get(&format!("{BALANCER}/frontendIPConfigurations/none")).expect(404);
    api.delete(&format!("{BALANCER}/backendAddressPools/pool")).expect(409);
    assert!(fetch(&controllers[0].namespace, "127.0.0.1:7642/metrics").contains("loadBalancers"));
    // Its 250,000 endpoints take 80 MiB even before they are JSON.
    assert!(peak() < before + 40, "the peak has grown from {before} to {} MiB", peak());
}

#[test]
fn a_large_balancer_has_the_state_that_a_small_one_would() {
    // The state of the second is worked out from a copy, while the controller's lock is free.
    let [small, large] = [1, 30].map(|rules| {
        let ApiLab { api, controllers, .. } = &ApiLab::new(false);
        api.apply(&Goal::large_balancer(rules, 20)).expect(200);
        let mut host = controllers[0].fake_agent("/servers/h1", "/servers/h1");
        let verdict = json!({
            "resourceRef": BALANCER, "nic": "/networkInterfaces/nic-0", "address": "10.1.1.1", "probe": "up", "failure": "dead",
        });
        host.say(&json!({"type": "health", "backends": [verdict]})).unwrap();
        let state = || api.get(BALANCER).expect(200)["properties"]["configurationState"].take();
        eventually("the host is heard", || state().to_string().contains("dead"));
        let (state, frontend) = (state(), api.get(&format!("{BALANCER}/frontendIPConfigurations/0")).expect(200));
        for shown in [&state, &frontend["properties"]["configurationState"]] {
            assert_eq!(shown["vipEndpointStates"].as_array().unwrap().len(), usize::from(rules));
        }
        let sample = format!("{{kind=\"loadBalancers\",status={}}} 1", state["status"]);
        assert!(fetch(&controllers[0].namespace, "127.0.0.1:7642/metrics").contains(&sample), "{sample}");
        // Those of h2 change once it counts as lost.
        let backends = state["vipEndpointStates"][0]["dipEndpointStates"].as_array().unwrap().iter();
        let facts = |it: &Value| json!([it["status"], it["dipEndpoint"], it["hostIPAddress"], it["probeRule"]]);
        Vec::from_iter(backends.filter(|it| it["hostId"] == "h1").map(facts))
    });
    assert!(small.len() == 10 && small == large, "{small:?}\n{large:?}");
}

#[test]
fn writes_to_the_children_of_one_resource_at_once_lose_none() {
    let ApiLab { controllers, api, .. } = &ApiLab::new(true);
    api.put("/accessControlLists/a", &json!({})).expect(201);
    std::thread::scope(|scope| {
        for (writer, controller) in controllers.iter().chain(controllers).enumerate() {
            scope.spawn(move || {
                let api = controller.api();
                for priority in (101 + writer..141).step_by(4) {
                    let rule = goal::rule(&format!("{priority} {priority} Inbound Allow TCP * * 80"));
                    api.put(&format!("/accessControlLists/a/aclRules/{priority}"), &rule).expect(201);
                }
            });
        }
    });
    assert_eq!(api.get("/accessControlLists/a/aclRules").expect(200)["value"].as_array().unwrap().len(), 40);
}

#[test]
fn a_nic_that_is_applied_again_keeps_its_allocated_values_unless_its_subnet_moves() {
    const NIC: &str = "/networkInterfaces/a";
    let ApiLab { api, .. } = &ApiLab::new(false);
    let mut goal = Goal::of_hosts(&[]);
    let ip =
        json!({"resourceId": "0", "properties": {"subnet": goal::link("/virtualNetworks/red/subnets/0")}});
    goal.network("red", 5000, &["10.1.1.0/24"]).put(NIC, json!({"ipConfigurations": [ip]}));
    api.apply(&goal).expect(200);
    assert_eq!(api.apply(&goal).expect(200)["updated"], json!([]));
    assert_eq!(api.apply(goal.set_nic("a", "isPrimary", true)).expect(200)["updated"], json!([NIC]));
    api.apply(goal.network("red", 5000, &["10.7.7.0/24"])).expect(200);
    let shown = api.get(&format!("{NIC}/ipConfigurations/0")).expect(200);
    assert!(shown["properties"]["privateIPAddress"].as_str().unwrap().starts_with("10.7.7."), "{shown}");
}
