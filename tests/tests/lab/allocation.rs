//! What is allocated stays, whatever else changes.

use serde_json::{Value, json};
use southd_lab::*;

#[test]
fn lowering_the_ports_per_back_end_keeps_blocks_and_their_connections() {
    let mut goal = Cloud::goal();
    goal.let_out("web").leave("web2");
    let mut cloud = Cloud::new(&goal, Source::Controller);
    cloud.client.introduce("client", 80);
    cloud.await_paths(&["203.0.113.10"], 2);
    cloud.change(|goal| {
        for last in 8..71 {
            let nic = format!("idle{last}");
            goal.nic(&nic, "h2", "red", &[&format!("10.1.1.{last}")]).join(&nic, "web");
        }
        goal
    });
    let blocks = |cloud: &Cloud| -> Vec<Value> {
        let pool = cloud.controller().get("/networkInterfaces")["value"].take();
        let of = |nic: &Value| {
            nic["properties"]["ipConfigurations"][0]["properties"]["outboundPortBlocks"][0]["firstPort"]
                .clone()
        };
        pool.as_array().unwrap().iter().map(of).filter(|first| !first.is_null()).collect()
    };
    let (before, server) = (blocks(&cloud), at(CLIENT[0], 80));
    let connections = std::iter::repeat_with(|| cloud.vm("web1").meet(&server));
    let in_lower_half = connections.filter(|(seen, _)| (seen.client.port() - 1024) % 1008 < 504);
    let held: Vec<_> = in_lower_half.take(5).map(|(_, stream)| stream).collect();

    let file = cloud.lab.write("full.json", cloud.goal.clone().join("web2", "web").to_json());
    assert!(cloud.controller().apply(&file).refusal().contains("lower its outboundPortsPerBackend"));
    cloud.change(|goal| {
        goal.properties("/loadBalancers/web")["outboundPortsPerBackend"] = json!(512);
        goal
    });
    assert_eq!((before.len(), &blocks(&cloud)), (64, &before));
    assert_eq!(cloud.controller().get("/loadBalancers/web")["properties"]["outboundPortBlockSize"], 504);

    cloud.change(|goal| goal.join("web2", "web"));
    assert!(cloud.vm("web2").meet(&server).1.echoes(1000) && held.iter().all(|stream| stream.echoes(1000)));
}
