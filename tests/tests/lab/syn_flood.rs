//! Tests that a flood of SYNs from spoofed sources keeps no real client out.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

use serde_json::json;
use southd_lab::packets::{Packet, SYN};
use southd_lab::*;

use crate::balancing::VIPS;

const FLOWS: u32 = 512;

#[test]
fn under_a_syn_flood_clients_connect_and_the_back_end_keeps_room_for_flows() {
    let mut goal = MuxLab::goal();
    goal.leave("web2").forward("web", 80, 8080, json!({})).snat("web");
    let lab = MuxLab::new(&goal, Source::Files);
    lab.host("h1").resize_flows(Some(FLOWS));
    lab.serve_whoami(&["web1"], 8080);
    lab.client.serve(7);
    lab.await_paths(&VIPS, 2);
    // The answers vanish, as they do when the sources are spoofed.
    lab.router.ip("route add blackhole 198.18.0.0/16");
    lab.router.ip("route add blackhole 2001:db8:5::/48");
    let (mut socket, macs) =
        (lab.client.packet_socket("eth0", 0), [lab.client.mac("eth0"), lab.router.mac("outside")]);
    let mut held = Vec::new();
    for number in 0..40 * FLOWS as u16 {
        let [high, low] = number.to_be_bytes();
        let sources: [IpAddr; 2] =
            [[198, 18, high, low].into(), [0x2001, 0xdb8, 5, 0, 0, 0, 0, number].into()];
        let family = usize::from(low % 2);
        let vip: SocketAddr = at(VIPS[family], 80).parse().unwrap();
        let syn = Packet::udp((macs[0], (sources[family], 4000).into()), (macs[1], vip)).tcp(SYN, 1, 0);
        socket.write_all(&syn.carrying(0).bytes()).unwrap();
        if number % 501 == 0 {
            held.push(lab.client.whoami_tcp(&vip.to_string()).1);
            held.push(lab.vm("web1").connect(&at(CLIENT[family], 7)));
        }
    }
    assert!(held.iter().all(|stream| stream.echoes(100)));
    assert!(lab.counter("web1", "TotalPacketsIn") > 20 * u64::from(FLOWS));
    assert_eq!(lab.counter("web1", "DropFlowLimitIn"), 0);
    assert!(lab.counter("web1", "ActiveFlows") < u64::from(FLOWS / 3));
}
