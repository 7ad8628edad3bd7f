//! `make demo`: a controller, two hosts, two MUXes, a gateway and two tenants, with a running commentary.

mod balancing;
mod commentary;
mod office;
mod web;

use southd_lab::{Attachment, Controller, Goal, Host, Lab, Vm, binary, eventually, example, goal};

use crate::balancing::Edge;
use crate::commentary::{observed, report, shown, step};

/// Each NIC of the example, and the host that its VM starts on.
const VMS: [(&str, usize); 4] = [("red-web", 0), ("red-db", 1), ("blue-web", 0), ("blue-app", 1)];

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if let [flag, name] = &arguments[..]
        && flag == web::FLAG
    {
        return web::serve(name);
    }
    let keep = arguments.iter().any(|argument| argument == "--keep");
    let (lab, goal) = (Lab::new(), Goal::read(&example("demo.json")));

    step("Starting a controller, and applying examples/demo.json");
    let router = lab.router("router", &["192.0.2.1/24"]);
    let controller = Controller::new(&router, "192.0.2.1");
    print!("   {}", controller.apply(&example("demo.json")).stdout());

    step("Starting BIRD on the router, two MUXes, and a client outside");
    let edge = Edge::start(&router, &controller);

    step("Starting two hosts and four VMs; the controller learns where they are");
    let hosts = ["h1", "h2"].map(|id| Host::new(&lab, id, id));
    for (host, address) in hosts.iter().zip(["192.0.2.11/24", "192.0.2.12/24"]) {
        host.plug("uplink", &router, &[address]);
        host.route_by(&["192.0.2.1"]);
        host.follow(&controller);
    }
    let [red_web, red_db, blue_web, blue_app] = VMS.map(|(nic, host)| {
        let (mac, addresses) = goal.guest(nic);
        let vm = Vm::new(&lab, nic, mac, &addresses);
        vm.plug_into(&hosts[host], Attachment::Veth, |port| hosts[host].attach(nic, port));
        println!("   {nic:<9} on {}  {addresses:?}", hosts[host].node());
        vm
    });
    web::start(&blue_web);
    let app_server = web::start(&blue_app);
    controller.settle(&VMS.map(|(nic, _)| nic));
    red_db.serve(5432);
    red_db.serve(22);

    step("Sending traffic");
    let stream = red_web.connect("10.1.2.4:5432");
    observed(
        stream.echoes(1 << 20),
        "red-web to red-db, TCP 5432",
        "passes: routed, and allowed by the rule postgres",
    );
    observed(red_web.connect("[fd00:2::4]:5432").echoes(1), "the same over IPv6", "passes");
    hosts[1].drops("red-db", "DropAclDefaultIn").connection(&red_web, "10.1.2.4:22");
    report("red-web to red-db, TCP 22", "denied: no rule allows it");
    observed(blue_web.reaches("10.1.1.5"), "blue-web to blue-app, ping", "passes");
    hosts[0].drops("red-web", "DropNoNeighbourOut").ping(&red_web, "10.1.1.5");
    report("red-web to blue-app, from the same address", "denied: it is another tenant's");

    step("Killing both agents with SIGKILL, then starting them again");
    hosts.iter().for_each(|host| host.stop(nix::sys::signal::Signal::SIGKILL));
    observed(stream.echoes(1 << 20), "the open connection, with no agent", "goes on");
    hosts.iter().for_each(Host::start);
    controller.settle(&["h1", "h2"]);

    step("Adding a deny rule through the REST API, then taking it away");
    let (name, original) = ("/accessControlLists/db", &goal.0["/accessControlLists/db"]);
    let mut stricter = original.clone();
    let rule = goal::rule("lockout 100 Inbound Deny TCP 10.1.1.4 * 5432");
    stricter["properties"]["aclRules"].as_array_mut().expect("a list of rules").push(rule);
    controller.put(name, &stricter);
    controller.settle(&[name]);
    hosts[1].drops("red-db", "DropAclRuleIn").stream(&stream);
    report("the open connection, under the rule", "is cut");
    controller.put(name, original);
    observed(stream.resumes(), "the open connection, without it", "goes on");

    edge.show_spreading(&controller);
    edge.show_probe(&controller, &blue_app, app_server);
    edge.show_outbound_nat(&blue_web);
    edge.show_drain(&controller);
    office::show(&router, &controller, &hosts[0], &red_web, &blue_web);

    step("southd-controller status");
    let sent = hosts[1].status().counter("red-db", "TotalPacketsOut");
    eventually("the counters have arrived", || {
        controller.status().counter("red-db", "TotalPacketsOut") >= sent
    });
    shown(&mut controller.command("status"));
    step("The counters of red-db and its ACL that are not zero");
    let status = controller.status();
    for (counter, value) in
        status.counters("red-db").chain(status.counters(name)).filter(|(_, value)| *value > 0)
    {
        println!("   {counter:<28} {value:>8}");
    }

    if !keep {
        return step("Cleaning up; `make demo KEEP=1` leaves the lab running");
    }
    lab.keep();
    step("The lab is still running. As root, try:");
    let (southd, client) = (binary("southd"), binary("southd-controller"));
    println!("   ip netns exec {} ping 10.1.1.5", blue_web.name);
    println!("   ip netns exec {} tcpdump -ni rack udp port 4789", router.name);
    println!("   {} status --run-dir {}", southd.display(), hosts[0].directory("run").display());
    println!(
        "   ip netns exec {} {} status --tls-dir {}",
        router.name,
        client.display(),
        lab.path("operator").display()
    );
    edge.suggest();
    println!("   tail {}", lab.path("*.log").display());
    println!("\n   and to remove it:  sh {}", lab.path("cleanup.sh").display());
}
