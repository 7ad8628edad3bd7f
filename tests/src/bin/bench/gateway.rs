//! Measures a gateway with 100 tenants: how soon they are up, what they take, and an L3 connection beside plain
//! forwarding.

use std::time::{Duration, Instant};

use southd_lab::{
    BRANCH, BgpRouter, Daemon, GatewayLab, Host, Lab, Namespace, Neighbor, SITE_ASN, Source, TENANT_ASN,
    eventually,
};

use crate::report;
use crate::traffic::{Pair, rows};

const TENANTS: u8 = 100;

/// The one with a VM comes last in every list, so it is the last to be made.
fn name(number: u8) -> String {
    if number == TENANTS { "red".into() } else { format!("n{number}") }
}

/// What the kernel holds for itself on the whole machine, in KiB.
fn kernel_memory() -> f64 {
    let text = std::fs::read_to_string("/proc/meminfo").expect("the machine's memory");
    let own = text.lines().filter(|line| {
        ["SUnreclaim", "Percpu", "KernelStack", "VmallocUsed"].iter().any(|it| line.starts_with(it))
    });
    own.filter_map(|line| line.split_whitespace().nth(1)?.parse::<f64>().ok()).sum()
}

fn memory(gateway: &Host) -> [f64; 2] {
    [gateway.with_agent(|agent| agent.kibibytes("VmRSS")) as f64, kernel_memory()]
}

/// Each has its connection up and its session established, and has learned the site's route.
fn await_all(frontier: &GatewayLab, gateway: &str) {
    eventually("all tenants are up", || {
        std::thread::sleep(Duration::from_millis(100));
        let all = frontier.controller().curl("operator", "/networking/v1/virtualGateways", &[]).1;
        let is_up = |tenant: &&serde_json::Value| {
            let (properties, text) = (&tenant["properties"], tenant.to_string());
            properties["configurationState"]["status"] == "Success"
                && text.contains("10.9.0.0/24")
                && text.contains(&format!("/gateways/{gateway}"))
        };
        all["value"].as_array().is_some_and(|all| all.iter().filter(is_up).count() == usize::from(TENANTS))
    });
}

/// The same machines and bridges, which only route: no tunnel, no namespace for the tenant, and no filter.
fn baseline() -> Pair {
    let lab = Lab::new();
    let [vm, host, gateway] = ["vm", "host", "gateway"].map(|name| lab.namespace(name));
    let router = lab.router("router", &[]);
    let site = router.add_branch("site");
    vm.wire("eth0", &host, "port");
    vm.ip("link set eth0 mtu 1450");
    vm.add_addresses("eth0", &["10.1.1.4/24"]);
    host.add_addresses("port", &["10.1.1.1/24"]);
    host.plug("uplink", &router, &["192.0.2.11/24"]);
    gateway.plug("uplink", &router, &["192.0.2.31/24"]);
    gateway.plug_outside("external", &router);
    gateway.add_addresses("external", &["172.16.1.1/24"]);
    site.configure_l3_peer("lan", 1, &["10.1.0.0/16"]);
    gateway.ip("route add 10.1.0.0/16 via 192.0.2.11");
    for (machine, next) in [(&vm, "10.1.1.1"), (&host, "192.0.2.31"), (&gateway, "172.16.1.2")] {
        machine.route_by(&[next]);
        machine.sysctl("net/ipv4/ip_forward", "1");
    }
    Pair { client: vm, server: site, address: BRANCH[0] }
}

pub fn run() {
    let mut goal = GatewayLab::goal();
    goal.gateway("g2", 32).set("/gatewayPools/pool", "redundantGatewayCount", 1);
    for number in 1..TENANTS {
        goal.network(
            &name(number),
            6000 + 4 * usize::from(number),
            &["10.2.1.0/24", "fd00:1::/64", "10.2.9.0/24", "fd00:9::/64"],
        );
    }
    let mut frontier = GatewayLab::new(&goal, Source::Controller);
    let site = frontier.router.add_branch("site");
    (1..=TENANTS).for_each(|number| site.configure_l3_peer("lan", number, &[]));
    let neighbors: Vec<_> =
        (1..=TENANTS).map(|number| Neighbor::new(&format!("172.16.{number}.1"), TENANT_ASN)).collect();
    BgpRouter::start(Daemon::Bird, &site, SITE_ASN, &neighbors).originate(&["10.9.0.0/24"]);

    let (before, started) = (memory(frontier.gateway("g1")), Instant::now());
    frontier.write(|goal| {
        for (number, tenant) in (1..=TENANTS).map(|number| (number, name(number))) {
            goal.tenant(&tenant, &[2, 3])
                .l3(&tenant, "a", (0, number), &[])
                .tenant_router(&tenant, &[&format!("172.16.{number}.2")]);
        }
        goal
    });
    await_all(&frontier, "g1");
    let (g1, vm) = (frontier.gateway("g1"), frontier.vm("red"));
    println!(
        "{TENANTS} tenants, each with an L3 connection and a BGP session, are up in {:.1?}",
        started.elapsed()
    );
    let after = memory(g1);
    let [agent, kernel] = [0, 1].map(|part| (after[part] - before[part]) / f64::from(TENANTS));
    println!("Each takes {agent:.0} KiB in the agent, and {kernel:.0} KiB in the kernel");
    report::resident("The agent, with them all", g1);
    report::idle(g1);
    println!();

    report::heading("routed");
    rows(&Pair { client: Namespace::clone(vm), server: site, address: BRANCH[0] }, &baseline());

    let pause = vm.pause_in_pings(BRANCH[0], || g1.die(&frontier.router));
    await_all(&frontier, "g2");
    println!("\nWhen the gateway dies, the last tenant's traffic pauses for {pause:.1?}");
}
