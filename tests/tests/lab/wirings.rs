//! One suite of traffic over each way of wiring a rack, and the loss of a link where there are two.

use std::time::Duration;

use serde_json::json;
use southd_lab::*;

use crate::diagnosis::{ask, assert_tells};

const PUBLIC: [&str; 2] = ["203.0.113.20", "2001:db8:f::20"];

/// `FullLab`'s goal, in which `web2` has public addresses.
pub fn goal() -> Goal {
    let mut goal = FullLab::goal();
    goal.give_public_ips("web2", &PUBLIC);
    goal
}

/// The overlay, a VIP, SNAT, a public address and a gateway, in both families.
fn paths(lab: &FullLab) -> Vec<TrafficPath<'_>> {
    let [web2, app] = ["web2", "app"].map(|nic| &**lab.vm(nic));
    let path = |name, opener, server, address| TrafficPath { name, opener, server, address };
    let more = [
        path("between hosts in IPv4", app, web2, "10.1.1.5"),
        path("to a public address", &lab.client, web2, PUBLIC[0]),
        path("from a public address", web2, &lab.client, CLIENT[1]),
        path("to a public address in IPv6", &lab.client, web2, PUBLIC[1]),
    ];
    lab.paths().into_iter().chain(more).collect()
}

/// Asserts that every path carries several connections with full-sized segments, and that every node is `Success`.
#[track_caller]
pub fn assert_carries_everything(lab: &FullLab) {
    for name in FullLab::NODES {
        eventually(&format!("{name} is well"), || lab.node(name).status().state(name).starts_with("Success"));
    }
    for path in paths(lab) {
        let address = at(path.address, OPEN);
        eventually(&format!("the path {:?} opens", path.name), || {
            path.opener.udp_echo(&address, 1, POLL_TIMEOUT).is_ok()
        });
        // With two links, some of these take each.
        for length in [40_000, 1, 1, 1] {
            assert!(path.opener.connect(&address).echoes(length), "{}", path.name);
        }
    }
}

/// Asserts that the MUX forwards in XDP, and not through its kernel.
#[track_caller]
fn assert_takes_the_fast_path(lab: &FullLab) {
    let by_kernel = || lab.node("m1").status().counter("m1", "PacketsByKernel");
    eventually("the MUX knows its next hops", || {
        let (before, streams) = (by_kernel(), VIP.map(|vip| lab.client.connect(&at(vip, OPEN))));
        (0..50).all(|_| streams.iter().all(|stream| stream.echoes(1))) && by_kernel() - before < 20
    });
}

/// Runs `cut` under load, and asserts that no path pauses for a second.
#[track_caller]
fn assert_pause_is_short(load: &Load, what: &str, cut: impl FnOnce()) {
    let (first, watch) = (load.await_all(), Stopwatch::start());
    cut();
    let (last, stalled) = (load.await_all(), watch.stalled());
    let losses = load.losses(first..last);
    let pause = losses.iter().map(|loss| loss.outage).max().unwrap_or_default();
    println!("{what}: a pause of {pause:?}, with {stalled:?} of stalls");
    assert!(pause.saturating_sub(stalled) < Duration::from_secs(1), "{what}: {losses:?}");
}

fn start_load(lab: &FullLab, period_in_ms: u64) -> Load {
    let mut paths = paths(lab);
    // The VIPs forward only the first ports.
    paths.sort_by_key(|path| !path.name.contains("VIP"));
    Load::start(&paths, OPEN + 2, &[], Duration::from_millis(period_in_ms))
}

#[test]
fn everything_crosses_a_flat_link_a_bridges_port_and_a_bridge() {
    let lab = FullLab::new(&goal(), Attachment::Veth);
    assert_carries_everything(&lab);
    for wiring in [Wiring::BridgePort, Wiring::Bridge, Wiring::Flat] {
        println!("{wiring:?}");
        lab.rewire(wiring);
        assert_carries_everything(&lab);
        let mode = if wiring == Wiring::Bridge {
            "generic mode on \"uplink\", as its driver says: "
        } else {
            "native mode"
        };
        assert!(lab.node("m1").status().says("m1", &[mode]), "{}", lab.node("m1").status().state("m1"));
    }
    assert_takes_the_fast_path(&lab);
}

#[test]
#[ignore = "it needs VLAN and bond devices; `make test-guest` runs it"]
fn everything_crosses_vlans_and_bonds_on_debians_kernel() {
    let mut goal = goal();
    goal.vlan("office", TENANT_VLAN, &["10.30.0.0/24"]).nic(
        "desk",
        "h1",
        "/logicalNetworks/office",
        &["10.30.0.4"],
    );
    let lab = FullLab::new(&goal, Attachment::Veth);
    for wiring in [Wiring::Trunk, Wiring::VlanDevice] {
        println!("{wiring:?}");
        lab.rewire(wiring);
        assert_carries_everything(&lab);
        assert_takes_the_fast_path(&lab);
        // A frame with two tags would not reach this address.
        lab.router.ip("address replace 10.30.0.1/24 dev tenants");
        assert!(lab.vm("desk").reaches("10.30.0.1"));
    }
    for wiring in [Wiring::ActiveBackupBond, Wiring::LacpBond] {
        println!("{wiring:?}");
        lab.rewire(wiring);
        assert_carries_everything(&lab);
        assert_takes_the_fast_path(&lab);
        let load = start_load(&lab, 200);
        assert_pause_is_short(&load, "a member of each bond", || {
            for name in FullLab::NODES {
                lab.router.ip(&format!("link set {} down", lab.node(name).cable_end(0)));
            }
        });
    }
}

#[test]
fn everything_crosses_two_routed_links_and_outlasts_either() {
    let mut lab = FullLab::new(&goal(), Attachment::Veth);
    let fabric = lab.move_to_leaf_spine();
    lab.await_paths(&VIP, 2);
    assert_carries_everything(&lab);
    assert_takes_the_fast_path(&lab);
    for name in FullLab::NODES {
        let said = ask(lab.node(name), "doctor").stdout();
        // A development kernel may lack some of a gateway's devices, and a MUX's uplinks are veths here.
        assert_eq!(said.contains("it is a veth"), name == "m1", "{said}");
        let mut warnings =
            said.lines().filter(|line| line.starts_with("Warning") && !line.contains("it is a veth"));
        assert!(
            said.contains("\"uplink2\" is up") && warnings.all(|line| line.starts_with("Warning kernel")),
            "{said}"
        );
    }
    let load = start_load(&lab, 10);
    for (leaf, uplink) in fabric.leaves.iter().zip(["\"uplink\"", "\"uplink2\""]) {
        for name in FullLab::NODES {
            let node = lab.node(name);
            assert_pause_is_short(&load, &format!("{name} loses {uplink}"), || {
                leaf.ip(&format!("link set {} down", node.router_port()));
            });
            eventually("it says so", || node.status().says(name, &["Warning", uplink, "without a carrier"]));
        }
        for name in FullLab::NODES {
            leaf.ip(&format!("link set {} up", lab.node(name).router_port()));
        }
        lab.await_both_paths();
        lab.await_paths(&VIP, 2);
    }
    drop(load);

    let h1 = lab.node("h1");
    h1.sysctl("net/ipv4/conf/uplink2/rp_filter", "1");
    assert_tells(ask(h1, "doctor"), 0, &["Warning reverse-path", "\"uplink2\"", "rp_filter=2"]);
    h1.stop(nix::sys::signal::Signal::SIGTERM);
    h1.follow(lab.controller());
    h1.settle();
    assert_tells(ask(h1, "doctor"), 3, &["Failure routes", "\"uplink2\", which is no uplink"]);
}

#[test]
fn the_provider_address_is_learned_from_the_loopback() {
    let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    lab.write(|goal| goal.put("/servers/h3", json!({})));
    let h3 = Host::new(&lab.lab, "h3", "h3");
    h3.plug("uplink", &lab.router, &["10.250.0.2/24"]);
    lab.router.add_addresses("rack", &["10.250.0.1/24"]);
    h3.add_addresses("lo", &["192.0.2.13"]);
    h3.route_by(&["10.250.0.1"]);
    lab.start(&h3);
    eventually("it is learned", || lab.controller().get("/servers/h3").to_string().contains("192.0.2.13"));
    assert!(h3.settle().says("h3", &["Success"]));
}

/// `MuxLab` with one MUX, whose only back end `web1` serves port 80 and has SNAT.
fn balancing_lab() -> MuxLab {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    goal.forward("web", 80, 80, json!({})).snat("web").leave("web2");
    let lab = MuxLab::new(&goal, Source::Files);
    lab.await_paths(&VIP, 1);
    lab.vm("web1").serve(80);
    lab.client.serve(80);
    lab
}

/// Asserts that this many bytes cross the VIP and SNAT of `balancing_lab`, both ways and in both families.
#[track_caller]
fn assert_vip_and_snat_carry(lab: &MuxLab, bytes: usize) {
    for (vip, client) in VIP.into_iter().zip(CLIENT) {
        assert!(lab.client.connect(&at(vip, 80)).echoes(bytes));
        assert!(lab.vm("web1").connect(&at(client, 80)).echoes(bytes));
    }
}

#[test]
fn nat_and_dsr_follow_a_default_route_by_another_link() {
    let lab = balancing_lab();
    let h1 = lab.host("h1");
    h1.wire("public", &lab.router, "public");
    h1.add_addresses("public", &["10.250.0.2/24", "fd25::2/64"]);
    lab.router.add_addresses("public", &["10.250.0.1/24", "fd25::1/64"]);
    h1.route_by(&["10.250.0.1", "fd25::1"]);
    let wall = "table inet wall { chain pass { type filter hook forward priority 0; iif rack ip saddr 203.0.113.0/24 drop; \
        iif rack ip6 saddr 2001:db8:f::/64 drop; }; }";
    Outcome::of(lab.router.command("nft").arg(wall)).stdout();
    assert_vip_and_snat_carry(&lab, 40_000);
}

#[test]
fn the_mss_is_clamped_for_a_guest_at_1500_and_a_client_that_hears_no_icmp() {
    let lab = balancing_lab();
    lab.vm("web1").ip("link set eth0 mtu 1500");
    lab.host("h1").ip("link set web1 mtu 1500");
    let wall = "table inet wall { chain in { type filter hook input priority 0; icmp type destination-unreachable drop; \
        icmpv6 type packet-too-big drop; }; }";
    Outcome::of(lab.client.command("nft").arg(wall)).stdout();
    assert_vip_and_snat_carry(&lab, 200_000);
}

#[test]
fn jumbo_frames_cross_a_mux_in_native_xdp() {
    let lab = balancing_lab();
    let (m1, h1, web1) = (lab.mux("m1"), lab.host("h1"), lab.vm("web1"));
    m1.stop(nix::sys::signal::Signal::SIGTERM);
    Outcome::of(&mut m1.southd("cleanup")).stdout();
    for node in [m1, h1, lab.host("h2")] {
        node.ip("link set uplink mtu 9000");
        lab.router.ip(&format!("link set {} mtu 9000", node.router_port()));
    }
    let guests: [(&Namespace, _); 4] =
        [(&lab.router, "outside"), (&lab.client, "eth0"), (h1, "web1"), (web1, "eth0")];
    guests.into_iter().for_each(|(machine, link)| drop(machine.ip(&format!("link set {link} mtu 8900"))));
    m1.start();
    lab.settle();
    assert!(m1.status().says("m1", &["Success", "native mode"]));
    lab.await_paths(&VIP, 1);
    for vip in VIP {
        eventually("the VIP answers", || lab.client.udp_echo(&at(vip, 80), 1, POLL_TIMEOUT).is_ok());
        let before = m1.status().counter("m1", "PacketsByKernel");
        (0..20).for_each(|_| lab.client.udp_echo(&at(vip, 80), 8800, TIMEOUT).unwrap());
        assert!(m1.status().counter("m1", "PacketsByKernel") - before < 10);
    }
}

#[test]
fn snat_from_the_host_follows_its_default_route_and_avoids_a_routed_links_address() {
    let mut goal = HostLab::two_host_goal();
    let lab = HostLab::new(goal.set("/virtualNetworks/red", "enableSnatOnHost", true), Attachment::Veth);
    let (h1, client) = (lab.host("h1"), lab.router.add_client());
    client.serve_whoami("client", 80);
    let source = || lab.vm("web").whoami_tcp(&at(CLIENT[0], 80)).0.client.ip().to_string();
    h1.wire("uplink2", &lab.router, "second");
    h1.add_addresses("uplink2", &["10.250.0.2/24"]);
    lab.router.add_addresses("second", &["10.250.0.1/24"]);

    // Only the route changes, and no link or address.
    for (router, expected) in [("192.0.2.1", "192.0.2.11"), ("10.250.0.1", "10.250.0.2")] {
        h1.settle();
        h1.route_by(&[router]);
        assert!(h1.settle().says("web", &["Success"]));
        assert_eq!(source(), expected);
    }
    h1.restart_with(&["--uplink", "uplink2"]);
    assert_eq!(source(), "192.0.2.11");
}
