//! Tests of a host whose machine changes: restarts, drift, and interfaces that come and go.

use nix::sys::signal::Signal;
use southd_lab::*;

use crate::tenants::Metrics;

/// Waits until a port has southd's filter. It asks the kernel, as a question to the agent would prompt it.
#[track_caller]
fn await_filter(host: &Host, port: &str) {
    eventually("the port has its filter", || {
        host.run(&format!("tc filter show dev {port} ingress")).out.contains("southd")
    });
}

#[test]
fn killing_and_restarting_the_agent_loses_no_packet() {
    let mut goal = HostLab::two_host_goal();
    goal.acl("db", "Deny", &["open 100 Inbound Allow All * * 80"]).attach_acl("db", "db");
    goal.acl("web", "Deny", &[""; 0]).attach_acl("web", "web");
    let lab = HostLab::new(&goal, Attachment::Veth);
    let web = lab.vm("web");
    lab.vm("db").serve(80);
    lab.vm("db").serve(22);
    let stream = web.connect("[fd00:2::4]:80");
    let numbered = NumberedDatagrams::start(web, "10.1.2.4:80");
    for (host, signal) in
        [("h1", Signal::SIGKILL), ("h2", Signal::SIGKILL), ("h1", Signal::SIGTERM), ("h2", Signal::SIGTERM)]
    {
        let before = lab.counter("db", "TotalPacketsIn");
        lab.drops("db", "DropAclDefaultIn").during(|| {
            lab.host(host).stop(signal);
            let denied = web.attempt_connection("10.1.2.4:22");
            assert!(web.connect("10.1.2.4:80").echoes(1000) && denied.is_silent());
            drop(denied);
            lab.host(host).start();
            assert_eq!(lab.host(host).settle().counter(host, "DriftRepairs"), 0);
        });
        assert!(stream.echoes(1000) && lab.counter("db", "TotalPacketsIn") > before);
    }
    let (sent, lost) = numbered.finish();
    assert!(sent > 100 && lost == 0, "{lost} of {sent} were lost");
    assert_eq!(lab.counter("web", "DropPacketsIn") + lab.counter("web", "DropPacketsOut"), 0);
}

#[test]
fn a_port_or_uplink_that_is_made_again_works() {
    let lab = HostLab::two_hosts();
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    for while_stopped in [false, true] {
        if while_stopped {
            h1.stop(Signal::SIGKILL);
        }
        h1.ip("link delete web");
        h1.ip("link delete uplink");
        if !while_stopped {
            assert!(
                h1.status()
                    .says("h1", &["Failure PAAddressConfigurationFailure", "\"uplink\" does not exist"])
            );
            assert!(
                h1.status().says("app", &["Failure"])
                    && h1.status().says("/networkInterfaces/web", &["VM off"])
            );
        }
        h1.plug("uplink", &lab.router, &["192.0.2.11/24"]);
        web.plug_into(h1, Attachment::Veth, |port| drop(h1.ip(&format!("link set {port} alias southd:WEB"))));
        if while_stopped {
            h1.start();
        }
        // No command prompts the agent here: it follows the kernel's events.
        await_filter(h1, "web");
        assert!(web.reaches("10.1.2.4") && lab.vm("db").reaches("fd00:1::4"));
        assert_eq!(h1.settle().state("/networkInterfaces/web"), "Success");
    }
}

#[test]
fn forwarding_recovers_when_the_next_hop_changes_its_mac() {
    let lab = HostLab::two_hosts();
    assert!(lab.vm("web").reaches("10.1.2.4"));
    lab.host("h2").ip("link set uplink address 02:00:00:00:77:77");
    lab.host("h1").ip("neighbour flush all");
    assert!(lab.vm("web").reaches("10.1.2.4"));
}

#[test]
fn drift_is_repaired_and_counted_and_foreign_filters_are_left_alone() {
    let lab = HostLab::two_hosts();
    let h1 = lab.host("h1");
    h1.run("tc filter add dev app egress pref 200 protocol 802.1Q u32 match u32 0 0").stdout();
    let ipv4 = |last| format!("key 0 0 0 0 0 0 0 0 0 0 255 255 192 0 2 {last}");
    let nodes = h1.pin("nodes");
    for damage in [
        "tc filter del dev web ingress".into(),
        "tc qdisc del dev web clsact".into(),
        "ip link set southd-vxlan down".into(),
        "ip link delete southd-vxlan".into(),
        format!("bpftool map delete pinned {nodes} {}", ipv4(12)),
        format!("bpftool map update pinned {nodes} {} value 1 0 0 0", ipv4(99)),
        format!("rm {}", h1.pin("flows")),
    ] {
        let before = h1.status().counter("h1", "DriftRepairs");
        h1.run(&damage).stdout();
        // The maps send no events. This brings their next resync forward.
        h1.with_agent(|agent| agent.signal(Signal::SIGHUP));
        eventually(&format!("`{damage}` is repaired"), || h1.status().counter("h1", "DriftRepairs") > before);
        assert!(lab.vm("web").reaches("10.1.2.4"), "{damage}");
    }
    assert!(
        h1.pins().iter().any(|(map, _)| map == "flows")
            && !h1.run(&format!("bpftool map lookup pinned {nodes} {}", ipv4(99))).succeeded()
    );

    Outcome::of(h1.southd("detach").arg("app")).stdout();
    h1.settle();
    let left = h1.run("tc filter show dev app egress").stdout();
    assert!(left.contains("u32") && !left.contains("southd"), "{left}");
}

#[test]
fn a_flood_of_link_events_while_the_agent_is_paused_ends_in_convergence() {
    let lab = HostLab::two_hosts();
    let h1 = lab.host("h1");
    h1.with_agent(|agent| agent.signal(Signal::SIGSTOP));
    let flaps: String = (0..3000).map(|n| format!("link set app mtu {}\n", 1500 + n % 2)).collect();
    h1.ip(&format!("-batch {}", lab.write_file("flaps", flaps).display()));
    h1.ip("link delete web");
    lab.vm("web")
        .plug_into(h1, Attachment::Veth, |port| drop(h1.ip(&format!("link set {port} alias southd:web"))));
    h1.with_agent(|agent| agent.signal(Signal::SIGCONT));
    assert!(lab.vm("web").reaches("10.1.2.4"));
}

#[test]
fn a_port_that_cannot_be_filtered_is_a_failure_until_it_can() {
    let lab = HostLab::two_hosts();
    let h1 = lab.host("h1");
    h1.ip("link delete web");
    lab.vm("web").plug_into(h1, Attachment::Veth, |port| {
        h1.run("tc qdisc add dev web ingress").stdout();
        h1.attach("web", port);
    });
    assert!(
        h1.status()
            .says("/networkInterfaces/web", &["Failure PolicyConfigurationFailureOnVfp", "`ingress` qdisc"])
    );
    assert!(Outcome::of(h1.southd("status").args(["--wait", "0.1"])).refusal().contains("not in force"));
    h1.run("tc qdisc del dev web ingress").stdout();
    h1.settle();

    // A filter of another kind at southd's priority is refused by the kernel, on each try.
    h1.with_agent(|agent| agent.signal(Signal::SIGSTOP));
    h1.run("tc filter del dev web ingress").stdout();
    h1.run("tc filter add dev web ingress pref 83 u32 match u32 0 0").stdout();
    h1.with_agent(|agent| agent.signal(Signal::SIGCONT));
    eventually("it fails", || h1.status().says("/networkInterfaces/web", &["Failure", "attach a tc filter"]));
    // A try must cause no tc event, as that would wake the agent for the next try at once.
    h1.spawn(h1.command("tc").arg("monitor"), "events.log");
    let events = || std::fs::read_to_string(lab.path("events.log")).unwrap();
    let catch_up = || {
        let before = events().len();
        eventually("the monitor has caught up", || {
            h1.run("tc qdisc add dev lo root pfifo").stdout();
            h1.run("tc qdisc del dev lo root").stdout();
            events().len() > before
        });
    };
    let tries = || Metrics::of(h1).value("southd_reconciles_total");
    catch_up();
    let before = tries();
    eventually("it has tried twice more", || tries() >= before + 2);
    catch_up();
    assert!(events().lines().all(|event| event.contains("dev lo ")), "{}", events());
    h1.run("tc filter del dev web ingress").stdout();
    assert!(lab.vm("web").reaches("10.1.2.4"));
}

#[test]
fn a_port_with_no_goal_is_blocked_unless_the_default_state_says_otherwise() {
    let mut lab = HostLab::two_hosts();
    let stray = lab.lab.namespace("stray");
    lab.host("h1").wire("stray", &stray, "eth0");
    lab.host("h1").add_addresses("stray", &["198.51.100.1/24"]);
    stray.add_addresses("eth0", &["198.51.100.2/24"]);
    assert!(stray.reaches("198.51.100.1"));

    let attach = |interface| Outcome::of(lab.host("h1").southd("attach").args(["web", interface])).refusal();
    assert!(attach("stray").contains("the host's address") && attach("lo").contains("not a tap or a veth"));
    Outcome::of(lab.host("h1").command("ip").args(["link", "set", "stray", "alias", "southd:no such\nNIC"]))
        .stdout();
    assert!(lab.host("h1").settle().says("h1", &["Warning PortBlocked", r#""no such\nNIC""#]));
    lab.host("h1").drops("h1", "DropPortBlockedOut").ping(&stray, "198.51.100.1");
    lab.change(|goal| {
        goal.put(
            "/virtualSwitchManager/configuration",
            serde_json::json!({"PortDefaultState": "AllowTraffic"}),
        )
    });
    assert!(stray.reaches("198.51.100.1"));
}

#[test]
fn cleanup_leaves_the_machine_as_it_was_found() {
    let lab = Lab::new();
    let (router, h1) = (lab.router("router", &[]), Host::new(&lab, "h1", "h1"));
    h1.plug("uplink", &router, &["192.0.2.11/24"]);
    let goal = HostLab::two_host_goal();
    let (mac, addresses) = goal.guest("web");
    let web = Vm::new(&lab, "web", mac, &addresses);
    // `southd attach` would add a filter already.
    web.plug_into(&h1, Attachment::Veth, |port| drop(h1.ip(&format!("link set {port} alias southd:web"))));
    let snapshot = || {
        let links = h1
            .ip("-brief link")
            .lines()
            .map(|line| line.split(' ').next().unwrap().to_owned())
            .collect::<Vec<_>>();
        (links, h1.run("tc qdisc").stdout(), ["state", "run", "bpf"].map(|kind| h1.directory(kind).exists()))
    };
    let before = snapshot();

    h1.follow_files(&lab.write("goal.json", goal.to_json()));
    h1.settle();
    assert!(web.reaches("10.1.1.1"));
    assert!(Outcome::of(&mut h1.southd("cleanup")).refusal().contains("stop it first"));
    let mut elsewhere = h1.command(binary("southd"));
    elsewhere.arg("cleanup").args(
        ["--state-dir", "--run-dir", "--bpf-dir"]
            .map(|flag| format!("{flag}={}", lab.path("other").display())),
    );
    assert!(Outcome::of(&mut elsewhere).refusal().contains("in this network namespace"));
    h1.stop(Signal::SIGTERM);
    assert!(web.reaches("10.1.1.1") && snapshot() != before);
    for _ in 0..2 {
        Outcome::of(&mut h1.southd("cleanup")).stdout();
        assert_eq!(snapshot(), before);
    }
    // With no filter, the ping reaches the host's own stack, which has no use for it.
    let received = || {
        let link: serde_json::Value = serde_json::from_str(&h1.ip("-json -stats link show web")).unwrap();
        link[0]["stats64"]["rx"]["packets"].as_u64().unwrap()
    };
    DropCounter::new("the port's count of packets", received).ping(&web, "10.1.1.1");
}

#[test]
fn run_names_what_is_wrong_with_its_settings() {
    let lab = Lab::new();
    let host = lab.namespace("host");
    let run = |config: &str, flags: &str| {
        let directories = format!("state-dir = {0:?}\nrun-dir = {0:?}\nbpf-dir = {0:?}\n", lab.path("all"));
        let mut southd = host.command(binary("southd"));
        southd.args(["run", "--config"]).arg(lab.write("southd.toml", directories + config));
        Outcome::of(southd.args(flags.split_whitespace())).refusal()
    };
    let usual = "node = '/servers/h1'\nuplink = 'lo'\n";
    for (config, flags, expected) in [
        ("", "", "--node is needed"),
        ("uplnk = 'lo'", "", "unknown field `uplnk`"),
        (usual, "--node h1", "is not of the form /type/identifier"),
        (usual, "--node /macPools/g1", "is not one of /servers"),
        (usual, "", "exactly one of --goal and --controller"),
        (usual, "--controller 127.0.0.1", "HOST:PORT"),
        (usual, "--controller 127.0.0.1:7640", "--tls-dir is needed"),
        (usual, "--goal goal.json --max-flows 1", "--max-flows must be"),
        (usual, "--goal goal.json", "is not on a BPF file system"),
    ] {
        let said = run(config, flags);
        assert!(said.contains(expected), "{flags}: {said}");
    }
}

#[test]
fn status_is_not_green_while_something_on_the_host_stops_the_traffic() {
    let lab = HostLab::two_hosts();
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    assert_eq!(h1.status().counter("h1", "TenantMtu"), 1450);
    assert!(web.reaches("-s 1400 10.1.2.4"));
    for (damage, words, remedy) in [
        ("ip route del 192.0.2.0/24", "no route to 1 other host", "ip route add 192.0.2.0/24 dev uplink"),
        ("ip link set web mtu 1300", "set it to 1450", "ip link set web mtu 1450"),
        (
            "tc filter add dev web ingress pref 1 u32 match u32 0 0 classid 1:1",
            "another tc filter",
            "tc filter del dev web ingress pref 1",
        ),
        ("ip link set uplink down", "is down", "ip link set uplink up"),
    ] {
        h1.run(damage).stdout();
        let stopped = web.attempt_ping("-s 1400 10.1.2.4");
        eventually(words, || h1.status().says("web", &[words]));
        h1.run(remedy).stdout();
        eventually("it is green again", || h1.status().state("web") == "Success");
        assert!(web.reaches("-s 1400 10.1.2.4") && !stopped.is_answered(), "{remedy}");
    }
}
