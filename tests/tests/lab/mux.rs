//! Tests of a MUX's data path on a real uplink.

mod counters;
mod machine;

use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::UdpGsoSegment;
use serde_json::json;
use southd_lab::{
    Attachment, BgpRouter, Daemon, Goal, Host, HostLab, MUX_ASN, MuxLab, Neighbor, Outcome, ROUTER_ASN,
    Source, TIMEOUT, eventually, receive,
};

use crate::balancing::VIPS;
use southd_lab::at;

const ADDRESSES: [&str; 2] = ["192.0.2.21/24", "2001:db8::21/64"];

/// The MUX `m1` at `address`, and `web1` on h1 behind `VIPS`, with port 80 leading to 8080.
pub fn small_goal(address: &str) -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11", "2001:db8::11"]]);
    goal.network("red", 5000, &["10.1.1.0/24", "fd00:1::/64"]).mux("m1", address);
    goal.nic("web1", "h1", "red", &["10.1.1.4", "fd00:1::4"]);
    goal.balancer("web", &VIPS).forward("web", 80, 8080, json!({})).join("web1", "web");
    goal
}

/// With an echo server behind the VIPs.
fn serving(goal: &Goal, source: Source) -> MuxLab {
    let lab = MuxLab::with(goal, source, Attachment::PlainTap, |neighbor| neighbor);
    lab.vm("web1").serve(8080);
    lab.await_paths(&VIPS, 1);
    lab
}

fn small_lab() -> MuxLab {
    serving(&small_goal("192.0.2.21"), Source::Files)
}

/// Puts a program that passes everything in the place of any other.
pub fn attach_foreign_xdp(mux: &Host) {
    let source =
        mux.lab.write("foreign.c", r#"__attribute__((section("xdp"))) int foreign(void *c) { return 2; }"#);
    let (object, pin) = (mux.lab.path("foreign.o"), mux.lab.path("bpf/foreign"));
    Outcome::of(
        mux.command("clang").args(["-target", "bpf", "-O2", "-c"]).arg(source).arg("-o").arg(&object),
    )
    .stdout();
    Outcome::of(mux.command("bpftool").args(["prog", "load"]).arg(object).arg(&pin)).stdout();
    let mut attach = mux.command("bpftool");
    Outcome::of(attach.args(["net", "attach", "xdp", "pinned"]).arg(pin).args([
        "dev",
        "uplink",
        "overwrite",
    ]))
    .stdout();
}

/// Both VIPs carry a stream, and XDP itself sends some of it.
#[track_caller]
fn assert_forwards(lab: &MuxLab) {
    let by_xdp = || {
        let status = lab.mux("m1").status();
        ["TotalPacketsIPv4", "TotalPacketsIPv6"].map(|name| status.counter("m1", name)).iter().sum::<u64>()
            as i64
            - status.counter("m1", "PacketsByKernel") as i64
    };
    for vip in VIPS {
        let (stream, before) = (lab.client.connect(&at(vip, 80)), by_xdp());
        assert!(stream.echoes(200_000) && (0..40).all(|_| stream.echoes(100)));
        assert!(by_xdp() > before + 10, "the kernel sent it all");
    }
}

#[test]
fn an_uplink_with_no_native_xdp_forwards_in_generic_mode() {
    let lab = small_lab();
    let mux = lab.mux("m1");
    assert!(mux.status().says("m1", &["Success", "native mode"]));
    mux.ip("link delete uplink");
    mux.plug("trunk", &lab.router, &[]);
    // Like a NIC, it hands up packets that are merged, and must be given ones that can be cut apart.
    mux.run("ethtool -K trunk tx off").stdout();
    mux.ip("link add uplink link trunk up type macvlan");
    mux.sysctl("net/ipv4/conf/trunk/arp_ignore", "1");
    mux.add_addresses("uplink", &ADDRESSES);
    lab.router.ip("neighbour flush all");
    assert!(mux.settle().says("m1", &["Success", "generic mode"]));
    lab.await_paths(&VIPS, 1);
    for vip in VIPS {
        assert!(lab.client.connect(&at(vip, 80)).echoes(200_000));
        let socket = lab.client.udp(&at(vip, 80));
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        setsockopt(&socket, UdpGsoSegment, &100).unwrap();
        for _ in 0..5 {
            socket.send(&[0; 300]).unwrap();
            (0..3).for_each(|_| assert_eq!(receive(&socket, &mut [0; 300]).unwrap().0, 100));
        }
    }
}

#[test]
fn traffic_that_is_not_for_a_vip_reaches_the_machine() {
    let lab = small_lab();
    let mux = lab.mux("m1");
    mux.route_by(&["192.0.2.1", "2001:db8::1"]);
    mux.serve(80);
    for own in ["192.0.2.21", "2001:db8::21"] {
        assert!(lab.client.reaches(own) && lab.client.connect(&at(own, 80)).echoes(200_000));
        lab.client.udp_echo(&at(own, 80), 9000, TIMEOUT).unwrap();
    }
    let status = mux.status();
    assert_eq!(["TotalPacketsIPv4", "TotalPacketsIPv6"].map(|name| status.counter("m1", name)), [0; 2]);
    assert_forwards(&lab);
}

/// A packet of `mtu` bytes arrives, and a longer one is answered with that number.
fn forwards_up_to(mtu: usize, address: &str) {
    let (mut goal, public) = (small_goal(address), ["203.0.113.30", "2001:db8:f::30"]);
    goal.nic("app", "h1", "red", &["10.1.1.5", "fd00:1::5"]).give_public_ips("app", &public);
    let lab = serving(&goal, Source::Files);
    lab.await_paths(&public, 1);
    lab.vm("app").ip(&format!("link set eth0 mtu {mtu}"));
    for (address, headers) in public.into_iter().zip([28, 48]) {
        assert!(lab.client.reaches(&format!("-M do -s {} {address}", mtu - headers)));
        let ping = format!("ping -n -c 1 -W {} -M do -s {} {address}", TIMEOUT.as_secs(), mtu - headers + 1);
        let said = lab.client.run(&ping).refusal().replace(" = ", "=");
        assert!(said.contains(&format!("From {address}")) && said.contains(&format!("mtu={mtu}")), "{said}");
    }
    assert_eq!(lab.mux("m1").status().counter("m1", "DropTooBig"), 2);
    assert_forwards(&lab);
}

#[test]
fn an_ipv4_underlay_forwards_both_families_and_tells_its_mtu() {
    forwards_up_to(1450, "192.0.2.21");
}

#[test]
fn an_ipv6_underlay_forwards_both_families_and_tells_its_mtu() {
    forwards_up_to(1430, "2001:db8::21");
}

#[test]
fn the_controller_learns_the_address_of_a_mux_that_has_none() {
    let mut goal = small_goal("192.0.2.21");
    goal.peer("m1")["localIPAddress"].take();
    let lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    let (client, mux) = (lab.router.add_client(), Host::mux(&lab.lab, "m1", "m1"));
    lab.vm("web1").serve(8080);
    mux.plug_for_xdp(&lab.router, &ADDRESSES);
    let neighbor = Neighbor { passive: true, ..Neighbor::new("192.0.2.21", MUX_ASN) };
    let bird = BgpRouter::start(Daemon::Bird, &lab.router, ROUTER_ASN, &[neighbor]);
    lab.start(&mux);
    for vip in VIPS {
        eventually("the VIP has a route", || lab.router.paths_to(vip) == 1);
        client.connect(&at(vip, 80));
    }
    let learned = &lab.controller().get("/loadBalancerMuxes/m1")["properties"]["routerConfiguration"];
    assert_eq!(learned["peerRouterConfigurations"][0]["localIPAddress"], "192.0.2.21");
    assert_eq!(bird.establishments("192.0.2.21"), 1);
}
