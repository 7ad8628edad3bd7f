//! Tests with broken set-ups. In each the traffic really fails, and `status`, `trace` or `doctor` must name the cause.

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use super::{ask, assert_tells};

#[test]
fn a_trace_names_what_is_wrong_with_the_goal() {
    let mut goal = HostLab::two_host_goal();
    goal.network("blue", 6000, &["10.2.1.0/24"]).nic("other", "h1", "blue", &["10.2.1.4"]);
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    ["app", "db", "other"].into_iter().for_each(|nic| lab.vm(nic).serve(80));
    ["10.1.1.5:80", "10.1.2.4:80"].into_iter().for_each(|address| drop(lab.vm("web").connect(address)));
    let fails = |lab: &HostLab, address: &str, (nic, counter), words: &[&str]| {
        lab.drops(nic, counter).attempt(lab.vm("web"), |web| web.attempt_connection(address));
        assert_tells(ask(lab.host("h1"), &format!("trace --nic web --to {address}")), 3, words);
    };

    // An address that nobody has, and a network that is no peer.
    fails(&lab, "10.1.1.99:80", ("web", "DropNoNeighbourOut"), &["NoNeighbour", "no placed NIC"]);
    fails(
        &lab,
        "10.2.1.4:80",
        ("web", "DropNoRouteOut"),
        &["no route has the address", "NoRoute", "a peering"],
    );
    // A guest's MTU that is too large.
    lab.vm("web").ip("link set eth0 mtu 1500");
    lab.drops("web", "DropTooBigOut").ping(lab.vm("web"), "-s 1472 10.1.2.4");
    assert_tells(
        ask(lab.host("h1"), "trace --nic web --to 10.1.2.4 --size 1500"),
        3,
        &["TooBig", "1450 bytes"],
    );

    // A denying rule, and a route that leads nowhere.
    lab.change(|goal| {
        goal.acl("app", "Permit", &["no-web 200 Inbound Deny TCP * * 80"]).attach_acl("app", "app");
        goal.route("red", &[0], &["10.1.2.0/24 None"])
    });
    fails(
        &lab,
        "10.1.1.5:80",
        ("app", "DropAclRuleIn"),
        &["/accessControlLists/app/aclRules/no-web denies it inbound, at priority 200", "AclRule"],
    );
    fails(
        &lab,
        "10.1.2.4:80",
        ("web", "DropBlackHoleOut"),
        &["/routeTables/red-0 routes 10.1.2.0/24 by None", "BlackHole"],
    );

    // A VM that is off.
    lab.change(|goal| goal.acl("app", "Permit", &[""; 0]));
    lab.vm("app").ip("link set eth0 down");
    eventually("the port is down", || lab.status_at("app").says("networkInterfaces/app", &["no carrier"]));
    // southd hands the packet to the port, and it is the kernel that drops it.
    fails(&lab, "10.1.1.5:80", ("app", "TotalPacketsIn"), &["PortDown", "/networkInterfaces/app"]);

    // An ACL that is missing.
    lab.write(|goal| goal.attach_acl("web", "absent"));
    eventually("the port is blocked", || lab.status_at("web").says("web", &["Failure"]));
    fails(
        &lab,
        "10.1.1.6:80",
        ("web", "DropPortBlockedOut"),
        &["its ACL /accessControlLists/absent is not in the goal", "PortBlocked"],
    );
    assert_tells(
        ask(lab.host("h1"), "ports"),
        0,
        &["app", "Down", "web", "Blocked", "10.1.1.4/24", "web: its ACL"],
    );
}

fn number_after(word: &str, text: &str) -> u64 {
    text.split_whitespace().skip_while(|it| *it != word).nth(1).unwrap().parse().unwrap()
}

#[test]
fn the_doctor_names_what_is_wrong_with_the_underlay() {
    let lab = HostLab::two_hosts();
    let (h1, h2, web) = (lab.host("h1"), lab.host("h2"), lab.vm("web"));
    let recovers = || assert!(web.reaches("-s 1400 10.1.2.4"));
    recovers();

    // A switch with a small MTU. Status cannot see it.
    lab.router.ip("link set to-h2 mtu 1396");
    let large = web.attempt_ping("-s 1400 10.1.2.4");
    assert!(web.reaches("10.1.2.4") && !large.is_answered());
    assert!(h1.status().says("web", &["Success"]));
    assert_tells(
        ask(h1, "doctor"),
        3,
        &["Failure mtu", "only 1396 of the uplink's 1500 bytes pass to /servers/h2", "Remedy"],
    );
    lab.router.ip("link set to-h2 mtu 1500");
    recovers();

    // A firewall that drops VXLAN.
    let nft = |script| Outcome::of(lab.router.command("nft").arg(script)).stdout();
    super::block_vxlan_from(h1, &lab.router);
    let firewall = DropCounter::new("the firewall's rule", || number_after("packets", &nft("list ruleset")));
    firewall.ping(web, "10.1.2.4");
    assert_tells(
        ask(h1, "doctor"),
        3,
        &["Failure tunnel", "/servers/h2 at 192.0.2.12, though ping is", "UDP port 4789"],
    );
    nft("flush ruleset");
    recovers();

    // A strict reverse-path filter, and a route back by another link. Only the VXLAN device's packets meet that filter.
    h1.restart_with(&["--tunnel-datapath", "kernel"]);
    h1.wire("spare", &lab.router, "spare");
    lab.router.ip("link set spare master rack");
    h1.ip("route add 192.0.2.12 dev spare");
    h1.ip("neighbour add 192.0.2.12 dev spare lladdr 02:00:00:00:00:12");
    h2.ip("link set uplink address 02:00:00:00:00:12");
    h1.sysctl("net/ipv4/conf/spare/arp_ignore", "8");
    recovers();
    h1.sysctl("net/ipv4/conf/uplink/rp_filter", "1");
    let name = "TcpExtIPReversePathFilter";
    DropCounter::new(name, || number_after(name, &h1.run(&format!("nstat -asz {name}")).stdout()))
        .ping(web, "10.1.2.4");
    assert_tells(ask(h1, "doctor"), 3, &["Failure reverse-path", "/servers/h2", "\"spare\"", "rp_filter=2"]);

    // No agent, no BPF file system, and an uplink that is misspelled.
    h1.stop(Signal::SIGTERM);
    let settings = "node = '/servers/h1'\nuplink = 'uplnk'\ngoal = 'goal.json'\nbpf-dir = '/tmp'\nrun-dir = '/nonexistent'";
    let mut doctor = h1.command(binary("southd"));
    let said = Outcome::of(doctor.args(["doctor", "--config"]).arg(lab.write_file("southd.toml", settings)));
    assert_tells(
        said,
        3,
        &["Failure agent", "\"/tmp\" is not on a BPF file system", "no interface \"uplnk\"", "3 failures"],
    );
}

#[test]
fn status_and_the_doctor_name_what_is_wrong_with_peers_and_certificates() {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    goal.forward("web", 80, 80, json!({}));
    let mut lab = MuxLab::new(&goal, Source::Controller);
    lab.await_paths(&VIP[..1], 1);

    // Back ends that fail their probe.
    let probe = json!({"protocol": "Tcp", "port": 81, "intervalInSeconds": 1, "numberOfProbes": 1});
    lab.change(|goal| {
        goal.child("web", "probes", "up", probe).forward("web", 80, 80, json!({"probe": "up"}))
    });
    eventually("the MUX hears of it", || lab.mux("m1").status().says("web", &["no back end in rotation"]));
    lab.mux_drops("DropNoBackend").connection(&lab.client, "203.0.113.10:80");
    assert_tells(
        ask(lab.mux("m1"), "trace --to 203.0.113.10:80"),
        3,
        &["web1 at 10.1.1.4 is out of rotation", "NoBackend"],
    );

    // A wrong AS number.
    lab.write(|goal| {
        goal.peer("m1")["peerASN"] = json!(65099);
        goal
    });
    let wrong = "the peer is in AS 65000, and is configured here as AS 65099";
    eventually("the session is refused", || lab.mux("m1").status().says("m1", &["Failure", wrong]));
    lab.await_paths(&VIP[..1], 0);
    assert_tells(
        ask(lab.mux("m1"), "doctor"),
        3,
        &["Failure bgp", "192.0.2.1 in AS 65099", "both AS numbers"],
    );

    // A certificate that has expired. The agent's open channel hides it until the next restart.
    let (h1, pki) = (lab.host("h1"), lab.controller().pki());
    crate::tls::forge(Some(&pki), &lab.path("tls-h1"), |it| it.not_after = rcgen::date_time_ymd(2001, 1, 1));
    assert_tells(
        ask(h1, "doctor"),
        3,
        &["cert.pem expired at 2001-01-01", "pki issue", "Failure controller"],
    );
    lab.controller().issue("tls-h1", "--node", "/servers/h2");
    assert_tells(ask(h1, "doctor"), 3, &["that of the node /servers/h2, not of /servers/h1"]);

    // A controller that is down.
    lab.controller().stop(Signal::SIGTERM);
    assert_tells(
        ask(lab.host("h2"), "doctor"),
        3,
        &["Failure controller", "192.0.2.1:7640", "refused", "--listen"],
    );
}
