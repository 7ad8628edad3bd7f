//! Tests of the DNS server that guests find at their router's address, with dig and dnsmasq.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use southd_lab::*;

use crate::dhcp::mutants;

/// A query for the address of `db.red.example`.
const QUERY: &[u8] = b"\0\x01\x01\0\0\x01\0\0\0\0\0\0\x02db\x03red\x07example\0\0\x01\0\x01";

/// `red` and `blue` have the same addresses. The router runs the operator's server.
fn start_lab(source: Source) -> HostLab {
    let mut goal = HostLab::two_host_goal();
    goal.network("blue", 6000, &["10.1.1.0/24"])
        .nic("blue", "h1", "blue", &["10.1.1.6"])
        .dns("example", &["192.0.2.1"]);
    for (nic, label) in [("peer", "Peer-1"), ("db", "db"), ("blue", "sky")] {
        goal.set_nic(nic, "internalDnsNameLabel", label);
    }
    goal.acl("none", "Deny", &["no 100 Outbound Deny All * * *"]).attach_acl("web", "none");
    let lab = HostLab::following(&goal, Attachment::Veth, source);
    let mut dnsmasq = lab.router.command("dnsmasq");
    dnsmasq.args(
        "-d -C /dev/null -R -h -z -a 192.0.2.1 --local=/#/ --host-record=www.test,198.51.100.9".split(' '),
    );
    dnsmasq.args((0..8).map(|index| format!("--txt-record=long.test,{index}{}", "x".repeat(240))));
    lab.router.spawn(&mut dnsmasq, "dnsmasq.log");
    eventually("dnsmasq answers", || {
        lab.router.run("dig -r +time=1 +tries=1 @192.0.2.1 www.test").succeeded()
    });
    lab
}

/// The answers, or else the status.
fn dig(vm: &Vm, question: &str) -> String {
    let out = vm.run(&format!("dig -r +time=30 +tries=1 +noall +comments +answer {question}")).stdout();
    let answers =
        out.lines().filter(|line| !line.starts_with(';')).filter_map(|line| line.split_whitespace().last());
    let status = out.rsplit("status: ").next().unwrap().split(',').next().unwrap();
    Some(answers.collect::<Vec<_>>().join(" ")).filter(|it| !it.is_empty()).unwrap_or(status.into())
}

#[test]
fn names_are_known_only_in_their_network_and_the_rest_are_forwarded() {
    let mut lab = start_lab(Source::Controller);
    for way in ["@10.1.1.1", "@10.1.1.1 +tcp", "@fd00:1::1", "@fd00:1::1 +tcp"] {
        for (question, answer) in [
            ("pEEr-1.Red.example", "10.1.1.6"),
            ("db.red.example AAAA", "fd00:2::4"),
            ("-x 10.1.1.6", "peer-1.red.example."),
            ("-x fd00:2::4", "db.red.example."),
            ("db.red.example MX", "NOERROR"),
            ("sky.red.example", "NXDOMAIN"),
            ("sky.blue.example", "NXDOMAIN"),
            ("-x 10.1.1.99", "NXDOMAIN"),
            ("www.test", "198.51.100.9"),
            ("-x 198.51.100.9", "www.test."),
            ("+opcode=update test SOA", "NOTIMP"),
            ("version.bind CH TXT", "REFUSED"),
        ] {
            assert_eq!(dig(lab.vm("web"), &format!("{way} {question}")), answer, "{way} {question}");
        }
    }
    // That is cut short, and dig asks again by TCP.
    assert_eq!(dig(lab.vm("web"), "@10.1.1.1 long.test TXT").split(' ').count(), 8);
    assert_eq!(dig(lab.vm("blue"), "@10.1.1.1 -x 10.1.1.6"), "sky.blue.example.");
    assert_eq!(dig(lab.vm("blue"), "@10.1.1.1 db.red.example"), "NXDOMAIN");

    // Nothing listens at the first server.
    lab.change(|goal| {
        goal.set_nic("db", "internalDnsNameLabel", "sql").dns("example", &["192.0.2.12", "192.0.2.1"])
    });
    for (name, answer) in
        [("db.red.example", "NXDOMAIN"), ("sql.red.example", "10.1.2.4"), ("www.test", "198.51.100.9")]
    {
        assert_eq!(dig(lab.vm("web"), &format!("@10.1.1.1 {name}")), answer);
    }
    lab.change(|goal| goal.set_nic("db", "internalDnsNameLabel", "a b").dns("example", &[]));
    assert_eq!(dig(lab.vm("web"), "@10.1.1.1 www.test"), "SERVFAIL");
    assert!(lab.controller().status().says("db", &["Warning", "not in DNS"]));

    assert_eq!(lab.controller().delete("/iDnsServer/configuration").0, 200);
    lab.settle();
    let query =
        lab.drops("web", "DropNoServiceOut").during(|| lab.vm("web").attempt_datagram("10.1.1.1:53", QUERY));
    eventually("the router refuses the query", || query.is_answered());
    assert!(!lab.host("h1").ip("link").contains("southd-service"));
}

#[test]
fn a_flood_of_mutated_queries_starves_no_other_guest() {
    let lab = start_lab(Source::Files);

    let (socket, stop, deadline) =
        (lab.vm("web").udp("10.1.1.1:53"), AtomicBool::new(false), Instant::now() + TIMEOUT);
    // It holds all of its places too.
    let held: Vec<_> = (0..80).map(|_| lab.vm("web").try_connect("10.1.1.1:53", TIMEOUT).unwrap()).collect();
    for (stream, mutant) in held.iter().zip(mutants(QUERY)) {
        let _ = (&stream.0).write_all(&[&(mutant.len() as u16).to_be_bytes()[..], &mutant].concat());
    }
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let going = |_: &_| !stop.load(Ordering::Relaxed) && Instant::now() < deadline;
            mutants(QUERY).take_while(going).for_each(|mutant| drop(socket.send(&mutant)));
        });
        lab.await_counter("web", "DropServiceLimitOut");
        for way in ["+notcp", "+tcp"].repeat(5) {
            assert_eq!(dig(lab.vm("app"), &format!("{way} @10.1.1.1 db.red.example")), "10.1.2.4");
            assert_eq!(dig(lab.vm("app"), &format!("{way} @10.1.1.1 www.test")), "198.51.100.9");
        }
        stop.store(true, Ordering::Relaxed);
    });
    eventually("the flooder is served again", || {
        lab.vm("web").run("dig -r +time=1 +tries=1 +short @10.1.1.1 db.red.example").out == "10.1.2.4\n"
    });
    assert!(lab.counter("web", "TotalPacketsIn") > 200 && lab.counter("app", "DropPacketsOut") == 0);
}
