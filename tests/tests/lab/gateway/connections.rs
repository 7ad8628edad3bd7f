//! Tests of a virtual gateway's connections: their routes, rate limits, MTUs and statistics, and restarts.

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use super::*;

#[test]
fn tenants_with_the_same_addresses_reach_only_their_own_sites_through_restarts_and_drift() {
    let mut lab = GatewayLab::new(&GatewayLab::goal(), Source::Files);
    let links = lab.gateway("g1").ip("-brief link");
    let branches =
        [("north", 1), ("south", 2)].map(|(name, number)| branch(&lab, name, number, &OWN_PREFIXES));
    await_no_route(lab.vm("red"), BRANCH[0]);
    lab.change(|goal| {
        goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &SITE_PREFIXES);
        goal.tenant("blue", &[2, 3]).l3("blue", "a", (0, 2), &SITE_PREFIXES)
    });
    let all_meet = || {
        for ((tenant, name), branch) in [("red", "north"), ("blue", "south")].into_iter().zip(&branches) {
            await_answer_from(lab.vm(tenant), &BRANCH, name);
            await_answer_from(branch, &VM, tenant);
        }
    };
    ["red", "blue"].iter().for_each(|tenant| lab.vm(tenant).serve_whoami(tenant, 80));
    all_meet();
    await_no_route(lab.vm("red"), "172.16.2.2");
    assert!(lab.vm("blue").reaches("172.16.2.2"));

    let g1 = lab.gateway("g1");
    branches[0].serve(7);
    let (stream, numbered) =
        (lab.vm("red").connect("10.9.0.1:7"), NumberedDatagrams::start(lab.vm("red"), "172.16.1.2:7"));
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        g1.stop(signal);
        assert!(stream.echoes(1 << 20));
        g1.start();
        assert_eq!(g1.settle().state("/virtualGateways/red"), "Success");
    }
    assert!(matches!(numbered.finish(), (1.., 0)));

    let pins: Vec<_> =
        g1.directory("run").join("netns").read_dir().unwrap().map(|pin| pin.unwrap().path()).collect();
    let within = |pin: &std::path::Path, line: &str| {
        g1.run(&format!("nsenter --net={} {line}", pin.display())).stdout()
    };
    within(&pins[0], "ip route flush proto 83");
    within(&pins[0], "ip link delete network");
    within(&pins[1], &format!("ip link delete {}", way_in(&within(&pins[1], "ip -brief link"))));
    all_meet();
    assert!(g1.settle().counter("g1", "DriftRepairs") > 0);

    g1.stop(Signal::SIGTERM);
    Outcome::of(&mut g1.southd("cleanup")).stdout();
    assert!(!g1.directory("run").exists());
    let names = |links: &str| {
        links
            .lines()
            .filter_map(|line| line.split([' ', '@']).next())
            .filter(|it| *it != "southd-vxlan")
            .map(String::from)
            .collect::<Vec<_>>()
    };
    assert_eq!(names(&g1.ip("-brief link")), names(&links));
}

fn way_in(links: &str) -> &str {
    links.split([' ', '@', '\n']).find(|word| word.starts_with("sdgx")).unwrap()
}

#[test]
fn the_lowest_metric_that_answers_wins_and_a_disabled_connection_carries_nothing() {
    let (mut lab, north) = red_with_branch(&GatewayLab::goal(), Source::Controller);
    branch(&lab, "south", 2, &OWN_PREFIXES);
    lab.change(|goal| {
        goal.l3("red", "b", (0, 2), &SITE_PREFIXES[..1]).set_connection("red", "b", "routes/0/metric", 20)
    });
    await_answer_from(lab.vm("red"), &BRANCH, "north");
    let g1 = lab.gateway("g1");
    assert!(g1.has_route("red", "10.9.0.0/24 Static - b 172.16.2.2 20 standby"), "{:#?}", g1.routes("red"));
    assert!(g1.has_route("/virtualGateways/red", "10.1.1.0/24 Network /virtualNetworks/red - 10.1.9.1"));
    assert!(Outcome::of(g1.southd("routes").arg("blue")).refusal().contains("no routes for \"blue\""));

    lab.change(|goal| goal.set_connection("red", "a", "routes/0/metric", 30));
    await_answer_from(lab.vm("red"), &BRANCH[..1], "south");
    lab.change(|goal| goal.set_connection("red", "a", "routes/0/metric", 10));
    await_answer_from(lab.vm("red"), &BRANCH[..1], "north");
    let red = lab.vm("red");
    red.spawn(red.command("ping").args(["-qn", "-i", "0.05", "-c", "600", "172.16.1.2"]), "ping.txt");
    north.ip("link set lan arp off");
    north.ip("-6 address flush dev lan");
    lab.says("/virtualGateways/red", &["Warning", "\"a\" is down", "the peer is silent"]);
    await_answer_from(lab.vm("red"), &BRANCH[..1], "south");
    let shown = lab.connection("red", "a");
    assert!(shown["connectionState"] == "Disconnected" && shown["connectionUpTime"] == "00:00:00", "{shown}");
    assert!(
        shown["connectionErrorReason"].to_string().contains("VLAN") && shown["unreachabilityReason"] != ""
    );
    north.ip("link set lan arp on");
    await_answer_from(lab.vm("red"), &BRANCH[..1], "north");

    lab.change(|goal| {
        let hops = [("172.16.1.9", 1), ("172.16.1.2", 2)].map(
            |(hop, metric)| json!({"destinationPrefix": "10.9.0.0/24", "nextHop": hop, "metric": metric}),
        );
        goal.set_connection("red", "a", "routes", hops)
    });
    lab.says("/virtualGateways/red", &["Warning", "has no answer from 172.16.1.9"]);
    await_answer_from(lab.vm("red"), &BRANCH[..1], "north");

    lab.change(|goal| goal.set_connection("red", "a", "connectionStatus", "Disabled"));
    await_answer_from(lab.vm("red"), &BRANCH[..1], "south");
    await_no_route(lab.vm("red"), BRANCH[1]);
    lab.says("/virtualGateways/red", &["Success"]);
    assert_eq!(lab.connection("red", "a")["connectionState"], "Disconnected");
    let shown = lab.connection("red", "b");
    assert!(shown["connectionState"] == "Connected" && shown["connectionUpTime"] != "00:00:00", "{shown}");
}

#[test]
fn both_bandwidth_limits_shape_and_are_counted() {
    let (mut lab, north) = red_with_branch(&GatewayLab::goal(), Source::Controller);
    lab.change(|goal| {
        goal.set_connection("red", "a", "outboundKiloBitsPerSecond", 10_000).set_connection(
            "red",
            "a",
            "inboundKiloBitsPerSecond",
            20_000,
        )
    });
    let statistic = |name: &str| lab.connection("red", "a")["statistics"][name].as_u64().unwrap();
    let red: &Namespace = lab.vm("red");
    let tenant =
        lab.gateway("g1").directory("run").join("netns").read_dir().unwrap().next().unwrap().unwrap().path();
    let [outbound, inbound] = ["sdgx", "network"].map(|device| Shaper::new(&tenant, device));
    for (shaper, from, to, address, mbps, names) in [
        (
            &outbound,
            red,
            &north,
            BRANCH[0],
            10.0,
            ["txRateKbps", "outboundBytes", "txRateLimitedPacketsDropped", "txTotalPacketsDropped"],
        ),
        (
            &inbound,
            &north,
            red,
            VM[1],
            20.0,
            ["rxRateKbps", "inboundBytes", "rxRateLimitedPacketsDropped", "rxTotalPacketsDropped"],
        ),
    ] {
        shaper.assert_limits(mbps, 5201, &[ShapedStream { from, to, address, mbps }]);
        let flood = from.udp(&at(address, 9));
        // Each burst fills the queue, which the kernel then empties at the limit's rate.
        let burst = || (0..1000).for_each(|_| drop(flood.send(&[0; 1200])));

        eventually("the rate is reported", || {
            burst();
            (statistic(names[0]) as f64 / 1e3 / mbps - 1.0).abs() < 0.25
        });
        eventually("drops are counted", || {
            burst();
            statistic(names[1]) > 3_000_000 && statistic(names[2]) > 0 && statistic(names[3]) > 0
        });
    }
    lab.change(|goal| {
        goal.set_connection("red", "a", "outboundKiloBitsPerSecond", 0).set_connection(
            "red",
            "a",
            "inboundKiloBitsPerSecond",
            0,
        )
    });
    let red = lab.vm("red");
    outbound.assert_spares(ShapedStream { from: red, to: &north, address: BRANCH[0], mbps: 40.0 });
    inbound.assert_spares(ShapedStream { from: &north, to: red, address: VM[0], mbps: 40.0 });
}

#[test]
fn the_mss_is_clamped_to_the_narrower_side_and_larger_packets_are_answered() {
    let (lab, north) = red_with_branch(&GatewayLab::goal(), Source::Files);
    let (g1, red) = (lab.gateway("g1"), lab.vm("red"));
    // So the checksums are whole, and tcpdump can check them.
    north.run("ethtool -K lan tx off").stdout();
    let (at_vm, at_branch) = (red.capture("eth0", "-v tcp"), north.capture("lan", "tcp"));
    await_answer_from(red, &BRANCH, "north");
    at_vm.sees(&["10.9.0.1.80 >", "(correct)", "mss 1410"]);
    at_vm.sees(&["fd09::1.80 >", "(correct)", "mss 1390"]);
    at_branch.sees(&["> 10.9.0.1.80", "mss 1390"]);
    assert!(north.ping_error("-M do -s 1440 10.1.1.4").contains("mtu = 1450"));
    assert!(north.reaches("-s 5000 10.1.1.4"));

    g1.ip("link set external mtu 1300");
    g1.settle();
    await_answer_from(red, &BRANCH, "north");
    at_branch.sees(&["> 10.9.0.1.80", "mss 1260"]);
    at_branch.sees(&["> fd09::1.80", "mss 1240"]);
    assert!(red.ping_error("-M do -s 1350 fd09::1").contains("mtu=1300"));
    assert!(red.whoami_tcp("10.9.0.1:80").1.echoes(1 << 20));
}

#[test]
fn a_site_passes_the_acls_reaches_internal_vips_and_cannot_pose_as_the_network() {
    let mut goal = GatewayLab::goal();
    goal.internal_balancer("ilb", "red", &["10.1.1.100"]).join("red", "ilb").forward(
        "ilb",
        80,
        80,
        json!({}),
    );
    goal.network("peer", 5020, &["10.2.0.0/24", "fd00:2::/64"]).peer_both("red", "peer");
    let (mut lab, north) = red_with_branch(&goal, Source::Controller);
    lab.vm("red").serve_whoami("red", 80);
    lab.vm("red").serve(22);
    await_answer_from(&north, &["10.1.1.100"], "red");
    north.connect("10.1.1.4:22");
    lab.change(|goal| {
        goal.acl("edge", "Permit", &["no 200 Outbound Deny TCP * * 22"]);
        goal.set_subnets("red", &[2], "accessControlList", goal::link("/accessControlLists/edge"))
    });
    lab.gateway("g1").drops("/virtualGateways/red", "DropAclRuleOut").connection(&north, "10.1.1.4:22");

    let arrived = lab.vm("red").capture("eth0", "icmp or icmp6");
    let posed = ["10.1.1.77", "fd00:1::77", "10.2.0.77", "fd00:2::77"];
    north.add_addresses("lo", &posed);
    for (posed, (own, vm)) in posed.into_iter().zip(BRANCH.into_iter().zip(VM).cycle()) {
        // No counter of the status has this drop, so an honest ping follows on the same path.
        let forged = north.attempt_ping(&format!("-I {posed} {vm}"));
        assert!(north.reaches(&format!("-I {own} {vm}")));
        arrived.sees(&[own]);
        assert!(arrived.count(&[posed]) == 0 && !forged.is_answered());
    }
    // Nor does the tenant answer on the site's link for an address that it has elsewhere.
    north.ip("route add 10.1.9.2 dev lan");
    let elsewhere = north.attempt_ping("10.1.9.2");
    assert!(north.reaches("172.16.1.1") && !elsewhere.is_answered());
    assert!(!north.ip("neighbour show 10.1.9.2").contains("lladdr"));
    north.ip("route delete 10.1.9.2");
    assert!(north.reaches("10.1.9.2"));
    lab.change(|goal| goal.set_connection("red", "a", "routes/0/destinationPrefix", "10.1.1.0/25"));
    lab.says("/virtualGateways/red", &["Warning", "does not lead to 10.1.1.0/25"]);
}

#[test]
fn a_peer_uses_the_gateway_only_when_both_flags_say_so_and_a_user_route_can_lead_to_it() {
    let mut goal = GatewayLab::goal();
    goal.network("spoke", 5020, &["10.2.0.0/24"])
        .nic("spoke", "h1", "spoke", &["10.2.0.4"])
        .peer_both("red", "spoke");
    let (mut lab, north) = red_with_branch(&goal, Source::Controller);
    lab.vm("spoke").serve_whoami("spoke", 80);
    assert!(lab.vm("spoke").reaches(VM[0]));
    lab.change(|goal| goal.peer_with("spoke", "red", json!({"useRemoteGateways": true})));
    lab.says("/virtualNetworks/spoke", &["Warning", "allowGatewayTransit"]);
    await_no_route(lab.vm("spoke"), BRANCH[0]);
    assert!(north.ping_error("10.2.0.4").contains("From 172.16.1.1"));

    lab.change(|goal| goal.peer_with("red", "spoke", json!({"allowGatewayTransit": true})));
    await_answer_from(lab.vm("spoke"), &BRANCH[..1], "north");
    await_answer_from(&north, &["10.2.0.4"], "spoke");
    assert!(lab.host("h1").has_route("spoke", "10.9.0.0/24 Static /virtualGateways/red a 10.1.9."));
    assert!(lab.gateway("g1").has_route("red", "10.2.0.0/24 Peering /virtualNetworks/spoke"));

    lab.change(|goal| goal.route("red", &[0], &["10.9.0.0/25 None"]));
    lab.drops("red", "DropBlackHoleOut").connection(lab.vm("red"), "10.9.0.1:80");
    lab.change(|goal| goal.route("red", &[0], &["10.9.0.0/25 None", "10.9.0.0/26 VirtualNetworkGateway"]));
    lab.controller().settle(&["/routeTables/red-0", "/virtualNetworks/red"]);
    await_answer_from(lab.vm("red"), &BRANCH[..1], "north");

    lab.change(|goal| goal.peer_with("spoke", "red", json!({})));
    await_no_route(lab.vm("spoke"), BRANCH[0]);
}
