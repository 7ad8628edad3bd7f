//! Tests of gateway pools: where virtual gateways are placed, and how they fail over.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use super::bgp::speaking_branch;
use super::*;

const POOL: &str = "/gatewayPools/pool";

#[test]
fn the_spare_takes_over_from_a_dead_gateway_which_gives_up_its_tenants_when_it_returns() {
    let mut goal = GatewayLab::goal();
    let mut lab =
        GatewayLab::new(goal.gateway("g2", 32).set(POOL, "redundantGatewayCount", 1), Source::Controller);
    let (north, bird) = speaking_branch(&lab, "north", 1);
    branch(&lab, "south", 2, &OWN_PREFIXES);
    lab.change(|goal| {
        goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]).tenant_router("red", &["172.16.1.2"]);
        goal.tenant("blue", &[2, 3]).l3("blue", "a", (0, 2), &SITE_PREFIXES)
    });
    // Its address is announced even where the kernel has no GRE.
    lab.write(|goal| {
        goal.connect(
            "blue",
            "gre",
            &[],
            json!({"connectionType": "GRE", "destinationIPAddress": "198.51.100.2"}),
        )
    });
    let source = lab.connection("blue", "gre")["sourceIPAddress"].as_str().unwrap().to_owned();
    let is_sent_to =
        |last| lab.router.ip(&format!("route show exact {source}")).contains(&format!("via 192.0.2.{last} "));
    await_answer_from(lab.vm("red"), &BRANCH, "north");
    eventually("the tunnel's address is announced", || is_sent_to(31));
    assert!(
        source.starts_with("203.0.113.") && [lab.gateway_of("red"), lab.gateway_of("blue")] == ["g1", "g1"]
    );
    let state = |id| lab.controller().get(&format!("/gateways/{id}"))["properties"].take();
    assert!(
        state("g1")["state"] == "Active"
            && state("g2")["state"] == "Redundant"
            && state("g2")["healthState"] == "Healthy"
    );
    lab.says(POOL, &["Success"]);

    let (g1, red) = (lab.gateway("g1"), lab.vm("red"));
    let (_, stream) = red.whoami_tcp("10.9.0.1:80");
    let watch = Stopwatch::start();
    let pause = red.pause_in_pings(BRANCH[0], || g1.die(&lab.router));
    println!("traffic paused for {pause:?}");
    assert!(pause < Duration::from_secs(10) + watch.stalled() && stream.echoes(1 << 16));
    await_answer_from(red, &BRANCH, "north");
    await_answer_from(lab.vm("blue"), &BRANCH, "south");
    eventually("the tunnel's address has moved", || is_sent_to(32));
    lab.says(POOL, &["Warning", "0 of its working gateways are spare"]);
    assert!(lab.gateway_of("red") == "g2" && state("g1")["healthState"] == "Unhealthy");

    assert!(g1.ip("address").contains(&source));
    g1.revive(&lab.router);
    eventually("the old gateway has nothing", || {
        let held = g1.ip("address");
        !held.contains("sdgw")
            && !held.contains(&source)
            && lab.bird.next_hops(&format!("{source}/32")) == ["192.0.2.32"]
    });
    lab.says(POOL, &["Success"]);
    assert!(north.reaches(VM[0]) && lab.gateway_of("red") == "g2");
    assert_eq!(bird.establishments("172.16.1.1"), 2);

    // A gateway that says that it cannot work is left too.
    lab.gateway("g2").ip("link set external down");
    eventually("the tenant is back", || lab.gateway_of("red") == "g1");
    await_answer_from(red, &BRANCH, "north");
}

#[test]
fn a_tenant_fails_over_to_another_controllers_gateway_but_not_because_a_controller_is_silent() {
    let mut goal = GatewayLab::goal();
    // h1 has the first controller, g1 the second, and g2 the third.
    let mut lab =
        GatewayLab::new(goal.gateway("g2", 32).set(POOL, "redundantGatewayCount", 1), Source::Scattered);
    let _north = speaking_branch(&lab, "north", 1);
    lab.change(|goal| {
        goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]).tenant_router("red", &["172.16.1.2"])
    });
    await_answer_from(lab.vm("red"), &BRANCH, "north");
    eventually("its state is shown elsewhere", || {
        lab.connection("red", "a")["connectionState"] == "Connected"
    });

    // That takes twice as long as the silence after which a gateway is lost.
    lab.controllers[1].signal(Signal::SIGSTOP);
    lab.says("/gateways/g1", &["its controller", "is not heard"]);
    lab.controllers[1].signal(Signal::SIGCONT);
    lab.says("/gateways/g1", &["Success"]);
    assert_eq!(lab.gateway_of("red"), "g1");

    lab.gateway("g1").die(&lab.router);
    eventually("the tenant has moved", || lab.gateway_of("red") == "g2");
    await_answer_from(lab.vm("red"), &BRANCH, "north");
}

#[test]
fn tenants_are_placed_by_type_and_capacity_and_wait_for_room() {
    let mut goal = GatewayLab::goal();
    goal.gateway("g2", 32).set(POOL, "gatewayCapacityKiloBitsPerSecond", 1000).set(
        POOL,
        "redundantGatewayCount",
        1,
    );
    let mut lab = GatewayLab::new(goal.set(POOL, "type", "s2sGre"), Source::Controller);
    lab.write(|goal| {
        for (number, tenant) in [(1, "red"), (2, "blue")] {
            goal.tenant(tenant, &[2]).l3(tenant, "a", (0, number), &[]).set_connection(
                tenant,
                "a",
                "inboundKiloBitsPerSecond",
                600,
            );
        }
        goal
    });
    lab.says("/virtualGateways/red", &["Failure", "no gateway of its pools can take it"]);
    let homes = |lab: &GatewayLab| [lab.gateway_of("blue"), lab.gateway_of("red")];
    let put_pool = |lab: &mut GatewayLab, name, value: serde_json::Value| {
        let pool = lab.goal.set(POOL, name, value).0[POOL].clone();
        assert_eq!(lab.controller().put(POOL, &pool).0, 200);
    };
    put_pool(&mut lab, "type", "forwarding".into());
    eventually("one is placed, and the spare is kept", || homes(&lab) == ["g1", ""]);
    assert_eq!(lab.controller().get("/gateways/g1")["properties"]["availableCapacity"], 400);
    put_pool(&mut lab, "redundantGatewayCount", 0.into());
    eventually("both are placed", || homes(&lab) == ["g1", "g2"]);
    // When the controller has heard none, the first to dial again does not get everyone.
    ["g1", "g2"].iter().for_each(|id| lab.gateway(id).with_agent(|agent| agent.signal(Signal::SIGSTOP)));
    let is_unhealthy = |id: &str| {
        lab.controller().get(&format!("/gateways/{id}"))["properties"]["healthState"] == "Unhealthy"
    };
    lab.says("/gateways/g2", &["has been away"]);
    lab.gateway("g1").with_agent(|agent| agent.signal(Signal::SIGCONT));
    eventually("one is back", || !is_unhealthy("g1"));
    // This is the length of the fault: the controller must give g2 that long to follow.
    std::thread::sleep(Duration::from_millis(2400));
    lab.gateway("g2").with_agent(|agent| agent.signal(Signal::SIGCONT));
    eventually("both are back", || !is_unhealthy("g2"));
    assert_eq!(homes(&lab), ["g1", "g2"]);
    assert_eq!(lab.controller().delete("/gateways/g2").1["error"]["code"], "ResourceInUse");

    lab.write(|goal| {
        goal.set(
            "/virtualGateways/red",
            "vpnConfiguration",
            json!({"clientAddressSpace": {"addressPrefixes": ["10.7.0.0/24"]}}),
        )
    });
    lab.says("/virtualGateways/red", &["Warning", "vpnConfiguration"]);
}

#[test]
fn a_gateways_address_is_learned_and_its_uplink_can_lead_to_a_site() {
    let mut lab = HostLab::following(
        GatewayLab::goal().put("/gateways/g1", json!({"pool": goal::link(POOL)})),
        Attachment::Veth,
        Source::Controller,
    );
    let (g1, north) = (Host::gateway(&lab.lab, "g1"), lab.lab.namespace("north"));
    g1.plug("uplink", &lab.router, &["192.0.2.31/24"]);
    north.plug("lan", &lab.router, &[]);
    north.configure_l3_peer("lan", 1, &OWN_PREFIXES);
    lab.start(&g1);
    lab.change(|goal| goal.tenant("red", &[2]).l3("red", "a", (0, 1), &[]));
    north.serve_whoami("north", 80);
    await_answer_from(lab.vm("red"), &["172.16.1.2"], "north");
    assert_eq!(
        lab.controller().get("/gateways/g1")["properties"]["externalIPAddress"][0]["ipAddress"],
        "192.0.2.31"
    );
}
