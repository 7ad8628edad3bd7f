//! Tests of a MUX whose machine changes: drift, a new uplink, new MACs, and cleanup.

use nix::sys::signal::Signal;

use super::*;

#[test]
fn drift_on_a_mux_is_repaired_and_counted() {
    let lab = small_lab();
    let mux = lab.mux("m1");
    mux.run("tc filter add dev uplink ingress pref 200 protocol 802.1Q u32 match u32 0 0").stdout();
    let delete_first = |name| {
        let first = mux.run(&format!("bpftool -j map getnext pinned {}", mux.pin(name))).stdout();
        let first: serde_json::Value = serde_json::from_str(&first).unwrap();
        let key: Vec<_> = first["next_key"].as_array().unwrap().iter().filter_map(|it| it.as_str()).collect();
        format!("bpftool map delete pinned {} key {}", mux.pin(name), key.join(" "))
    };
    let commands = [
        "ip link set uplink xdp off",
        "tc filter del dev uplink ingress pref 83",
        "tc filter del dev uplink egress",
        "tc qdisc del dev southd-vxlan clsact",
        "ip link delete southd-vxlan",
    ];
    let entries = ["vips", "services", "ranks", "backends", "next_hops"].map(delete_first);
    let repairs = || mux.status().counter("m1", "DriftRepairs");
    assert_eq!(repairs(), 0);
    for damage in commands.map(String::from).into_iter().chain(entries) {
        let before = repairs();
        mux.run(&damage).stdout();
        // The maps send no events. This brings their next resync forward.
        mux.with_agent(|agent| agent.signal(Signal::SIGHUP));
        eventually(&format!("`{damage}` is repaired"), || repairs() > before);
        assert_forwards(&lab);
    }
    assert!(mux.run("tc filter show dev uplink ingress").stdout().contains("u32"));
    assert_eq!(lab.bird.establishments("192.0.2.21"), 1);
}

#[test]
fn an_uplink_that_is_made_again_forwards() {
    let lab = small_lab();
    let mux = lab.mux("m1");
    for while_stopped in [false, true] {
        if while_stopped {
            mux.stop(Signal::SIGKILL);
        }
        mux.ip("link delete uplink");
        if !while_stopped {
            assert!(mux.status().says("loadBalancers/web", &["Failure", "\"uplink\" does not exist"]));
        }
        mux.plug_for_xdp(&lab.router, &ADDRESSES);
        lab.router.ip("neighbour flush all");
        if while_stopped {
            mux.start();
        }
        assert!(mux.settle().says("m1", &["Success", "native mode"]));
        // A withdrawal from the time without an uplink may still be on its way.
        for vip in VIPS {
            eventually("the VIP answers", || {
                lab.client.udp_echo(&at(vip, 80), 1, southd_lab::POLL_TIMEOUT).is_ok()
            });
        }
        assert_forwards(&lab);
    }
}

#[test]
fn forwarding_follows_a_new_mac_and_a_flushed_neighbour_even_with_no_agent() {
    let lab = small_lab();
    let (mux, host) = (lab.mux("m1"), lab.host("h1"));
    let stream = lab.client.connect(&at(VIPS[0], 80));
    mux.ip("link set uplink address 02:00:00:00:77:01");
    lab.router.ip("neighbour flush all");
    assert_forwards(&lab);

    mux.stop(Signal::SIGTERM);
    mux.ip("neighbour flush all");
    assert!(stream.echoes(1000));
    // The kernel hears of the first MAC by ARP, and has to ask for the second.
    for (mac, announces) in [("02:00:00:00:77:02", true), ("02:00:00:00:77:03", false)] {
        host.sysctl("net/ipv4/conf/uplink/arp_notify", if announces { "1" } else { "0" });
        host.ip(&format!("link set uplink address {mac}"));
        if !announces {
            mux.ip("neighbour flush all");
        }
        assert!(stream.echoes(1000), "{mac}");
    }
}

#[test]
fn cleanup_leaves_a_mux_as_it_was_found_and_a_foreign_program_alone() {
    let lab = southd_lab::Lab::new();
    let mux = Host::mux(&lab, "m1", "m1");
    mux.plug_for_xdp(&lab.router("router", &[]), &ADDRESSES);
    eventually("the uplink is up", || mux.ip("link show uplink").contains("state UP"));
    let snapshot = || {
        let directories = ["state", "run", "bpf"].map(|kind| mux.directory(kind).exists());
        (mux.ip("link"), mux.run("tc qdisc").stdout(), directories)
    };
    for has_foreign_program in [false, true] {
        if has_foreign_program {
            attach_foreign_xdp(&mux);
        }
        let before = snapshot();
        mux.follow_files(&lab.write("goal.json", small_goal("192.0.2.21").to_json()));
        let words = if has_foreign_program { "another XDP program" } else { "native mode" };
        eventually(words, || mux.status().says("m1", &[words]));
        Outcome::of(&mut mux.southd("drain")).stdout();
        mux.stop(Signal::SIGTERM);
        assert_ne!(snapshot(), before);
        Outcome::of(&mut mux.southd("cleanup")).stdout();
        assert_eq!(snapshot(), before);
    }
}
