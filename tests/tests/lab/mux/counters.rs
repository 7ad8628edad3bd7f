//! Tests of the counters of a MUX and of its VIPs.

use southd_lab::Status;

use super::*;

const COUNTS: [&str; 5] =
    ["TotalPackets", "DroppedPackets", "FlowEntries", "DroppedFlowEntries", "SynPackets"];
const RATES: [&str; 2] = ["AverageBandwidth", "PacketsPerSecond"];

/// The values of these counters, in each place that has them for one of `VIPS`. None if one is not shown.
fn readings<const N: usize>(lab: &MuxLab, index: usize, names: [&str; N]) -> Vec<[Option<u64>; N]> {
    let (family, public) = (["IPv4", "IPv6"][index], format!("/publicIPAddresses/web-{index}"));
    let frontend = format!("/loadBalancers/web/frontendIPConfigurations/{index}");
    let read = |status: &Status, resource: &str, suffix: &str| {
        names
            .map(|name| status.counters(resource).find(|it| it.0 == format!("{name}{suffix}")).map(|it| it.1))
    };
    let (agent, mux) = (lab.mux("m1").status(), "/loadBalancerMuxes/m1");
    let by_rest = |resource| Status::of_resource(lab.controller().get(resource));
    let mut balancer = lab.controller().get("/loadBalancers/web");
    let of_frontend = Status::of_resource(balancer["properties"]["frontendIPConfigurations"][index].take());
    vec![
        read(&agent, mux, family),
        read(&agent, &public, ""),
        read(&agent, "/loadBalancers/web", &format!("/{index}")),
        read(&by_rest(mux), mux, family),
        read(&by_rest(&public), &public, ""),
        read(&of_frontend, &frontend, ""),
    ]
}

#[test]
fn the_agent_and_the_controller_count_each_packet_for_its_vip_and_its_family() {
    let lab = serving(&small_goal("192.0.2.21"), Source::Controller);
    for (index, vip) in VIPS.into_iter().enumerate() {
        let (socket, stray) = (lab.client.udp(&at(vip, 80)), lab.client.udp(&at(vip, 81)));
        (0..3 + index).for_each(|_| assert!(stray.send(b"?").is_ok()));
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        for _ in 0..10 {
            socket.send(b"?").and_then(|_| receive(&socket, &mut [0])).unwrap();
        }
    }
    for (index, dropped) in [3, 4].into_iter().enumerate() {
        let expected = [10 + dropped, dropped, 1, 0, 0].map(Some);
        eventually("all show the counts", || readings(&lab, index, COUNTS).iter().all(|it| *it == expected));
    }

    let streams = VIPS.map(|vip| lab.client.connect(&at(vip, 80)));
    let all = |names, holds: fn(u64) -> bool| {
        (0..2).flat_map(|index| readings(&lab, index, names)).flatten().all(|value| value.is_some_and(holds))
    };
    eventually("all show the rates", || {
        assert!(streams.iter().all(|stream| stream.echoes(1 << 20)));
        all(RATES, |rate| rate > 0)
    });
    assert!(all(["SynPackets", "FlowEntries"], |count| (1..10).contains(&count)));
    eventually("the rates fall to nothing", || all(RATES, |rate| rate == 0));
}
