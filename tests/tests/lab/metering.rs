//! Tests that the bytes which leave a subnet are counted once, as billed or unbilled.

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

const RED: &str = "/virtualNetworks/red";

/// Sends datagrams that nobody answers, and gives their IP bytes.
fn send(lab: &HostLab, nic: &str, to: &str, count: u64) -> u64 {
    let socket = lab.vm(nic).udp(to);
    (0..count).for_each(|_| assert_eq!(socket.send(&[0; 1000]).unwrap(), 1000));
    count * (1000 + if to.starts_with('[') { 48 } else { 28 })
}

fn start_lab(source: Source) -> HostLab {
    let mut goal = HostLab::two_host_goal();
    goal.set(RED, "UnbilledAddressRanges", "10.1.2.5-10.1.2.9, ::/0").nic("free", "h2", "red", &["10.1.2.5"]);
    goal.acl("deaf", "Deny", &[""; 0]).attach_acl("db", "deaf").attach_acl("free", "deaf");
    goal.acl("web", "Permit", &["no 100 Outbound Deny UDP * * 13"]).attach_acl("web", "web");
    HostLab::following(&goal, Attachment::Veth, source)
}

#[test]
fn totals_equal_the_bytes_sent_through_restarts_moves_and_resets() {
    let mut lab = start_lab(Source::Controller);
    let totals = |lab: &HostLab, subnet: usize| {
        let shown = lab.controller().get(RED)["properties"]["subnets"][subnet]["properties"].take();
        ["billedEgressBytes", "unbilledEgressBytes"].map(|name| shown[name].as_u64().unwrap())
    };
    // What an ACL keeps in was not sent.
    send(&lab, "web", "10.1.2.4:13", 5);
    let mut billed = send(&lab, "web", "10.1.2.4:9", 10) + send(&lab, "peer", "10.1.2.4:9", 20);
    let (free, six) = (send(&lab, "app", "10.1.2.5:9", 7), send(&lab, "web", "[fd00:2::4]:9", 3));
    eventually("all are counted", || [totals(&lab, 0), totals(&lab, 2)] == [[billed, free], [0, six]]);

    // Bytes are sent while each is away, and h2 loses its kernel's meters as in a reboot.
    lab.controller().stop(Signal::SIGKILL);
    lab.host("h1").stop(Signal::SIGKILL);
    billed += send(&lab, "web", "10.1.2.4:9", 11) + send(&lab, "peer", "10.1.2.4:9", 12);
    lab.host("h2").stop(Signal::SIGTERM);
    std::fs::remove_dir_all(lab.host("h2").directory("bpf")).unwrap();
    lab.controller().start(&[]);
    assert!(totals(&lab, 0)[0] > 0);
    ["h1", "h2"].into_iter().for_each(|host| lab.host(host).start());
    lab.controller().settle(&["h1", "h2"]);
    billed += send(&lab, "peer", "10.1.2.4:9", 13);
    // The last bytes of a subnet that leaves a host count too.
    billed += send(&lab, "web", "10.1.2.4:9", 14);
    lab.change(|goal| {
        goal.set_nic("web", "server/resourceRef", "/servers/h2").set_nic(
            "app",
            "server/resourceRef",
            "/servers/h2",
        )
    });
    eventually("each is counted once", || totals(&lab, 0) == [billed, free]);

    let reset = |subnet| {
        lab.controller()
            .put("/SubnetEgressReset", &json!({"properties": {"virtualSubnetResourceReference": subnet}}))
    };
    assert_eq!([reset("/virtualNetworks/red/subnets/9").0, reset("red").0], [404, 400]);
    assert_eq!(reset("/virtualnetwork/red/subnet/0").1["properties"]["billedEgressBytes"], billed);
    lab.controller().stop(Signal::SIGKILL);
    lab.controller().start(&[]);
    eventually("both hosts have repeated their meters", || {
        lab.controller().status().says("h1", &["PortBlocked"])
    });
    lab.controller().settle(&["h2"]);
    assert_eq!(lab.controller().get("/subnetEgressReset")["properties"]["status"], "Success");
    let billed = send(&lab, "peer", "10.1.2.4:9", 1);
    eventually("only the new are counted", || [totals(&lab, 0), totals(&lab, 2)] == [[billed, 0], [0, six]]);
    assert_eq!(lab.controller().status().counter(RED, "BilledEgressBytes/0"), billed);
}

#[test]
fn a_host_counts_joined_segments_as_the_wire_carries_them() {
    let lab = start_lab(Source::Files);
    lab.vm("peer").serve(80);
    assert!(lab.vm("web").connect("10.1.1.6:80").echoes(3 << 20));
    let sent = |name| lab.status_at("web").counter(RED, name);
    let counts = lab.vm("web").run("nstat -asz TcpOutSegs TcpRetransSegs").stdout();
    let segments: u64 =
        counts.lines().filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum();
    // Each segment has 52 bytes of headers. A few are sent again, and the last acknowledgements may be on their way.
    let excess = sent("BilledEgressBytes/0") as f64 / ((3 << 20) + 52 * segments) as f64;
    assert!((0.999..1.2).contains(&excess) && sent("UnbilledEgressBytes/0") == 0, "{excess}");
}

#[test]
fn what_leaves_by_nat_is_billed_and_what_asks_the_router_is_not() {
    let mut goal = MuxLab::goal();
    goal.snat("web")
        .set(RED, "unbilledAddressRanges", "10.1.1.0/24")
        .acl("deaf", "Deny", &[""; 0])
        .attach_acl("web2", "deaf");
    let lab = MuxLab::new(&goal, Source::Files);
    lab.client.enter(|| std::net::UdpSocket::bind("[::]:9").map(std::mem::forget)).unwrap();
    let sent = [at(CLIENT[0], 9), at(CLIENT[1], 9), at("10.1.1.5", 9)].map(|to| send(&lab, "web1", &to, 5));
    assert!(lab.vm("web1").reaches("10.1.1.1"));
    let names = ["BilledEgressBytes/0", "BilledEgressBytes/1", "UnbilledEgressBytes/0"];
    eventually("each is counted", || names.map(|name| lab.status_at("web1").counter(RED, name)) == sent);
}

#[test]
fn a_host_that_gets_another_name_is_not_counted_again() {
    let mut lab = start_lab(Source::Controller);
    let total = |lab: &HostLab| lab.controller().status().counter(RED, "BilledEgressBytes/0");
    let billed = send(&lab, "web", "10.1.2.4:9", 10);
    eventually("they are counted", || total(&lab) == billed);
    lab.host("h1").stop(Signal::SIGTERM);
    lab.write(|goal| {
        let machine = goal.properties("/servers/h1").take();
        goal.put("/servers/new", machine).put("/servers/h1", json!({}));
        ["web", "app"]
            .into_iter()
            .fold(goal, |goal, nic| goal.set_nic(nic, "server/resourceRef", "/servers/new"))
    });
    let (h1, controller) = (lab.host("h1"), lab.controller());
    let mut run = h1.southd("run");
    run.args([
        "--node",
        "/servers/new",
        "--uplink",
        "uplink",
        "--controller",
        &controller.channel(),
        "--tls-dir",
    ]);
    h1.spawn(run.arg(controller.issue("tls-new", "--node", "/servers/new")), "new.log");
    eventually("it has taken over", || controller.status().state("/networkInterfaces/web") == "Success");
    let more = send(&lab, "web", "10.1.2.4:9", 1);
    eventually("only the new are added", || total(&lab) == billed + more);
}
