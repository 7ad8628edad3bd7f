//! Tests of sites with a plain switch: machines that have every role, MUXes with no BGP, and hosts with no MUX.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

use crate::diagnosis::{ask, assert_tells};

/// The VIPs of `web1` and of `web2`. The other machine's MUX holds each, in every release.
const OWN_VIPS: [[&str; 2]; 2] = [["192.0.2.103", "2001:db8::102"], ["192.0.2.101", "2001:db8::101"]];
/// A VIP with both as its back ends.
const SHARED_VIP: &str = "192.0.2.120";

fn hosts_goal() -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11", "2001:db8::11"], &["192.0.2.12", "2001:db8::12"]]);
    goal.network("red", 5000, &["10.1.1.0/24", "fd00:1::/64", "10.1.9.0/24", "fd00:9::/64"])
        .nic("web1", "h1", "red", &["10.1.1.4", "fd00:1::4"])
        .nic("web2", "h2", "red", &["10.1.1.5", "fd00:1::5"]);
    goal
}

/// Two machines, each a host, a MUX and a gateway.
fn all_roles_goal() -> Goal {
    let mut goal = hosts_goal();
    goal.gateway_pool().balancer("both", &[SHARED_VIP]).forward("both", 80, 80, json!({}));
    for (number, vips) in (1..).zip(OWN_VIPS) {
        let (server, nic) = (link(&format!("/servers/h{number}")), format!("web{number}"));
        goal.put(&format!("/loadBalancerMuxes/m{number}"), json!({"server": server}))
            .put(
                &format!("/gateways/g{number}"),
                json!({"server": server, "pool": link("/gatewayPools/pool")}),
            )
            .balancer(&nic, &vips)
            .snat(&nic)
            .join(&nic, &nic)
            .join(&nic, "both");
        (OPEN..OPEN + 16).for_each(|port| _ = goal.forward(&nic, port, port, json!({})));
    }
    goal
}

/// Builds the lab, with a client beyond a router that speaks no routing protocol.
fn start(goal: &Goal, source: Source) -> (HostLab, Namespace) {
    let lab = HostLab::following(goal, Attachment::Veth, source);
    for host in ["h1", "h2"].map(|name| lab.host(name)) {
        lab.router.run(&format!("ethtool -K {} gro on tx off", host.router_port())).stdout();
        host.route_by(&["192.0.2.1", "2001:db8::1"]);
    }
    let client = lab.router.add_client();
    client.serve_whoami("client", 80);
    ["web1", "web2"].into_iter().for_each(|nic| lab.vm(nic).serve_whoami(nic, 80));
    (lab, client)
}

fn held_by(host: &Host) -> Vec<Value> {
    // It is empty while no agent answers.
    serde_json::from_str::<Value>(&ask(host, "bgp --json").out).unwrap_or_default()["heldVips"]
        .as_array()
        .cloned()
        .unwrap_or_default()
}

#[track_caller]
fn await_vips_spread(lab: &HostLab) {
    eventually("each MUX holds its own VIPs", || {
        let held = ["h2", "h1"].map(|name| held_by(lab.host(name)));
        held.concat().len() == 5
            && OWN_VIPS
                .iter()
                .zip(&held)
                .all(|(vips, held)| vips.iter().all(|vip| held.contains(&json!(vip))))
    });
}

fn gateway_of_red(lab: &HostLab) -> String {
    let shown = lab.controller().get("/virtualGateways/red");
    shown["properties"]["networkConnections"][0]["properties"]["gateway"]["resourceRef"].to_string()
}

/// Runs `event` under load, and gives the longest pauses of the streams to a site and of the others, less any stalls.
fn pauses(load: &Load, what: &str, event: impl FnOnce()) -> [Duration; 2] {
    let (first, watch) = (load.await_all(), Stopwatch::start());
    event();
    let (last, stalled) = (load.await_all(), watch.stalled());
    let losses = load.losses(first..last);
    let longest = |word| {
        losses.iter().filter(|it| it.stream.contains(word)).map(|it| it.outage).max().unwrap_or_default()
    };
    let [vip, snat, site] = ["VIP", "SNAT", "site"].map(longest);
    println!(
        "{what}: VIPs pause for {vip:?}, SNAT for {snat:?} and the gateway for {site:?}, with {stalled:?} of stalls"
    );
    [site, vip.max(snat)].map(|pause| pause.saturating_sub(stalled))
}

#[test]
fn two_machines_keep_their_vips_snat_and_a_gateway_through_the_death_of_either() {
    let (mut lab, client) = start(&all_roles_goal(), Source::Controller);
    let branch = lab.lab.namespace("branch");
    branch.plug("lan", &lab.router, &[]);
    branch.configure_l3_peer("lan", 1, &["10.1.1.0/24", "fd00:1::/64"]);
    lab.controller().settle(&["g1", "g2"]);
    lab.change(|goal| goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]));
    let first = usize::from(gateway_of_red(&lab).contains("g2"));
    let start_load = |survivor: usize, port, paths_taken| {
        let vm = &**lab.vm(["web1", "web2"][survivor]);
        let path = |name, opener, server, address| TrafficPath { name, opener, server, address };
        let paths = [
            path("to a VIP", &client, vm, OWN_VIPS[survivor][0]),
            path("to a VIP in IPv6", &client, vm, OWN_VIPS[survivor][1]),
            path("by SNAT", vm, &client, CLIENT[0]),
            path("by SNAT in IPv6", vm, &client, CLIENT[1]),
            path("to a site", vm, &branch, "172.16.1.2"),
            path("to a site in IPv6", vm, &branch, "fd16:1::2"),
        ];
        Load::start(&paths[..paths_taken], port, &[], Duration::from_millis(10))
    };
    let seconds = Duration::from_secs;
    for (dying, loses_power) in [(first, true), (1 - first, false)] {
        await_vips_spread(&lab);
        let (victim, survivor) = (lab.host(["h1", "h2"][dying]), ["web2", "web1"][dying]);
        eventually("both back ends answer", || client.responders(&at(SHARED_VIP, 80), 20).len() == 2);
        let load = start_load(1 - dying, OPEN, 6);
        let [site, others] = pauses(&load, "a machine dies", || match loses_power {
            true => victim.die(&lab.router),
            false => victim.cable(&lab.router, "down"),
        });
        assert!(others < seconds(3) && site < seconds(10));
        assert_eq!(client.responders(&at(SHARED_VIP, 80), 20), [survivor]);

        // It takes its VIPs back once, and leaves the tenant where that is now.
        let longest = pauses(&load, "it comes back", || {
            if loses_power {
                victim.revive(&lab.router)
            } else {
                victim.cable(&lab.router, "up")
            }
            await_vips_spread(&lab);
            lab.controller().settle(&["g1", "g2", "m1", "m2"]);
            eventually("it has no tenant", || !victim.ip("link").contains("sdgw"));
        });
        assert!(longest.iter().all(|pause| *pause < seconds(1)));
        assert!(gateway_of_red(&lab).contains(["g2", "g1"][dying]));
    }

    lab.controller().stop(Signal::SIGKILL);
    let load = start_load(0, OPEN + 8, 4);
    let [_, longest] = pauses(&load, "a machine dies with no controller", || lab.host("h2").die(&lab.router));
    assert!(longest < seconds(3));
    assert_eq!(client.responders(&at(SHARED_VIP, 80), 20), ["web1"]);
}

#[test]
fn a_host_takes_a_muxs_role_keeps_it_through_a_restart_and_gives_it_up() {
    let mut goal = all_roles_goal();
    let gateways = ["/gateways/g1", "/gateways/g2"];
    goal.0.retain(|name, _| !gateways.contains(&name.as_str()));
    let (mut lab, client) = start(&goal, Source::Files);
    await_vips_spread(&lab);
    let (h1, h2) = (lab.host("h1"), lab.host("h2"));
    h1.serve(80);
    // A VIP is reached from outside, from its MUX's own host and from the other one. None is an address of a host.
    for (nic, vips) in ["web1", "web2"].into_iter().zip(OWN_VIPS) {
        lab.vm(nic).serve_whoami(nic, OPEN + 1);
        for vip in vips {
            for from in [&client, h1, h2, lab.vm("web1")] {
                assert_eq!(from.whoami_tcp(&at(vip, OPEN + 1)).0.name, nic);
            }
        }
    }
    h1.drops("m1", "DropNoService").connection(&client, &at(OWN_VIPS[1][0], 80));
    assert!(h1.status().says("m1", &["Success", "by ARP"]));
    let with_256_processors = 256 * h1.with_agent(Process::map_bytes_per_processor);
    println!("the per-CPU maps of a host and a MUX would take {with_256_processors} bytes");
    assert!((1..32 << 20).contains(&with_256_processors));

    // A restart and a drain each keep a connection, whichever MUX then has it.
    let (_, stream) = client.whoami_tcp(&at(OWN_VIPS[1][0], OPEN + 1));
    h1.stop(Signal::SIGKILL);
    eventually("the other MUX takes all", || held_by(h2).len() == 5);
    assert!(h2.status().says("m2", &["Warning", "does not hear /loadBalancerMuxes/m1"]));
    h1.start();
    await_vips_spread(&lab);
    assert!(stream.echoes(1000));
    ask(h1, "drain").stdout();
    eventually("the other MUX takes all", || held_by(h2).len() == 5 && held_by(h1).is_empty());
    assert!(stream.echoes(1000));

    // A VIP in another subnet needs a route, and the doctor says so.
    lab.change(|goal| {
        goal.balancer("far", &["203.0.113.10"]).forward("far", 80, 80, json!({})).join("web1", "far")
    });
    eventually("it is held", || held_by(lab.host("h2")).len() == 6);
    assert_tells(ask(lab.host("h2"), "doctor"), 0, &["Warning vips", "203.0.113.10", "route"]);

    lab.remove(&["/loadBalancerMuxes/m1"], |goal| goal);
    let h1 = lab.host("h1");
    eventually("nothing of the MUX is left", || {
        !h1.ip("link").contains("xdp") && !h1.directory("bpf").join("mux").exists()
    });
    assert!(stream.echoes(1000) && !h1.ip("route").contains("southd-vxlan"));
}

#[test]
fn a_mux_and_a_gateway_on_one_machine_are_told_not_to_share_a_bgp_session() {
    let mut goal = hosts_goal();
    goal.gateway_pool().gateway("g1", 11).mux("m1", "192.0.2.11").set(
        "/gateways/g1",
        "externalIPAddress",
        Value::Null,
    );
    ["/gateways/g1", "/loadBalancerMuxes/m1"]
        .into_iter()
        .for_each(|role| _ = goal.set(role, "server", link("/servers/h1")));
    let lab = Lab::new();
    let h1 = Host::new(&lab, "h1", "h1");
    h1.plug("uplink", &lab.router("router", &["192.0.2.1/24"]), &["192.0.2.11/24", "2001:db8::11/64"]);
    h1.follow_files(&lab.write("goal.json", goal.to_json()));
    eventually("it warns", || h1.status().says("g1", &["Warning", "peers with 192.0.2.1 too"]));
}

#[test]
fn public_addresses_and_snat_need_no_mux() {
    let public = ["192.0.2.100", "2001:db8::100"];
    let mut goal = hosts_goal();
    goal.nic("app", "h1", "red", &["10.1.1.6", "fd00:1::6"]).give_public_ips("web1", &public);
    goal.acl("guard", "Deny", &["web 100 Inbound Allow TCP * * 80"]).attach_acl("web1", "guard");
    let (mut lab, client) = start(&goal, Source::Controller);
    lab.drops("app", "DropNoRouteOut").connection(lab.vm("app"), &at(CLIENT[0], 80));
    lab.change(|goal| goal.set("/virtualNetworks/red", "enableSnatOnHost", true));
    lab.allow_migration("web1");
    lab.controller().settle(&["/publicIPAddresses/web1-0"]);
    let (h1, h2) = (lab.host("h1"), lab.host("h2"));
    h1.serve_whoami("h1", 61056);
    let mut streams = Vec::new();
    for (family, own) in ["192.0.2.11", "2001:db8::11"].into_iter().enumerate() {
        let outside = at(CLIENT[family], 80);
        for from in [&client, h1, h2, lab.vm("app"), lab.vm("web2")] {
            assert_eq!(from.whoami_tcp(&at(public[family], 80)).0.name, "web1");
        }
        lab.drops("web1", "DropAclDefaultIn").connection(&client, &at(public[family], 22));
        assert_eq!(lab.vm("web1").whoami_tcp(&outside).0.client.ip().to_string(), public[family]);
        let (seen, stream) = lab.vm("app").whoami_tcp(&outside);
        assert_eq!(seen.client.ip().to_string(), own);
        assert!(stream.echoes(200_000) && lab.vm("app").reaches(&format!("-s 3000 {}", CLIENT[family])));
        assert_eq!(lab.vm("app").whoami_udp(&outside).name, "client");
        // The host keeps every port that no connection uses, and its own pings.
        assert!(client.whoami_tcp(&at(own, 61056)).0.name == "h1" && client.reaches(own));
        streams.push(stream);
    }
    // A guest must not pass for its host in the overlay, or at its router.
    lab.drops("app", "DropNoRouteOut").attempt(lab.vm("app"), |app| app.attempt_connection("192.0.2.1:179"));
    lab.drops("app", "DropNoRouteOut").datagram(lab.vm("app"), "192.0.2.12:4789", 100);
    h1.restart_with(&[]);
    assert!(streams.iter().all(|stream| stream.echoes(1)));

    h1.sysctl("net/ipv4/ip_local_port_range", "1024 65535");
    assert_tells(ask(h1, "doctor"), 0, &["Warning snat", "ip_local_reserved_ports"]);

    lab.vm("web1").migrate(h1, h2);
    for address in public {
        assert_eq!(client.whoami_tcp(&at(address, 80)).0.name, "web1");
    }
    h2.stop(Signal::SIGTERM);
    Outcome::of(&mut h2.southd("cleanup")).stdout();
    assert!(
        !h2.ip("link").contains("altname southd-")
            && !h2.ip("route").contains("southd-")
            && !h2.run("tc qdisc").stdout().contains("clsact")
    );
}

#[test]
fn a_hosted_mux_speaks_bgp_and_a_hosted_gateway_announces_its_tunnel_address_by_arp() {
    let (mut lab, client) = start(&hosts_goal(), Source::Controller);
    let _bird =
        BgpRouter::start(Daemon::Bird, &lab.router, ROUTER_ASN, &[Neighbor::new("192.0.2.11", MUX_ASN)]);
    let server = link("/servers/h1");
    lab.change(|goal| {
        goal.mux("m1", "192.0.2.11").set("/loadBalancerMuxes/m1", "server", server.clone());
        goal.peer("m1")["localIPAddress"] = Value::Null;
        goal.balancer("web", &VIP).forward("web", 80, 80, json!({})).join("web2", "web")
    });
    for vip in VIP {
        eventually("the router has a route", || lab.router.paths_to(vip) == 1);
        assert_eq!(client.whoami_tcp(&at(vip, 80)).0.name, "web2");
    }

    // The connection never comes up, as there is no strongSwan, but its address must be found.
    let ipsec = json!({"connectionType": "IPSec", "destinationIPAddress": CLIENT[0],
        "ipSecConfiguration": {"authenticationMethod": "PSK", "sharedSecret": "secret"}});
    lab.write(|goal| {
        goal.gateway_pool().set("/publicIPAddresses/pool", "ipAddress", "192.0.2.130");
        goal.put("/gateways/g1", json!({"server": server, "pool": link("/gatewayPools/pool")}));
        goal.tenant("red", &[2, 3]).connect("red", "a", &["172.20.0.0/24"], ipsec)
    });
    eventually("the address answers", || client.run("ping -n -c 1 -W 1 192.0.2.130").succeeded());

    // A NIC must not pass for the MUX beside it.
    lab.write(|goal| goal.set_nic("web1", "privateMacAddress", "065344000004"));
    eventually("it is blocked", || lab.status_at("web1").says("web1", &["PortBlocked", "this host's MUX"]));
}
