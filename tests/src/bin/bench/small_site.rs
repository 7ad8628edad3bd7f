//! Measures the memory of an agent that is a host, a MUX and a gateway at once, beside one that is only a host.

use serde_json::json;
use southd_lab::goal::link;
use southd_lab::{Attachment, GatewayLab, HostLab, Source, at};

const VIP: &str = "192.0.2.100";

pub fn run() {
    let mut goal = GatewayLab::goal();
    goal.0.remove("/gateways/g1");
    let mut lab = HostLab::following(&goal, Attachment::Veth, Source::Controller);
    let resident =
        |lab: &HostLab| lab.host("h1").with_agent(|agent| agent.kibibytes("VmRSS")) as f64 / 1024.0;
    let of_host = resident(&lab);

    let server = link("/servers/h1");
    lab.change(|goal| {
        goal.put("/loadBalancerMuxes/m1", json!({"server": server}))
            .put("/gateways/g1", json!({"server": server, "pool": link("/gatewayPools/pool")}))
            .balancer("web", &[VIP])
            .forward("web", 80, 80, json!({}))
            .snat("web")
            .join("red", "web")
    });
    lab.controller().settle(&["g1", "m1"]);
    lab.change(|goal| goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]));
    let branch = lab.lab.namespace("branch");
    branch.plug("lan", &lab.router, &[]);
    branch.configure_l3_peer("lan", 1, &["10.1.1.0/24"]);
    lab.router.run("ethtool -K to-h1 gro on tx off").stdout();
    lab.host("h1").route_by(&["192.0.2.1"]);
    lab.vm("red").serve(80);
    assert!(lab.router.connect(&at(VIP, 80)).echoes(1000) && branch.connect("10.1.1.4:80").echoes(1000));

    let of_all = resident(&lab);
    println!("{:<48} {of_host:>6.1} MiB resident", "The agent as a host");
    println!(
        "{:<48} {of_all:>6.1} MiB resident, {:.2} times that",
        "As a host, a MUX and a gateway",
        of_all / of_host
    );
}
