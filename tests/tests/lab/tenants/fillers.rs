//! Builds the goals by which the tenant red fills one table, and no other table first.

use serde_json::{Value, json};
use southd_lab::Goal;
use southd_lab::goal::link;

use super::{allowing, as_strs, unused_routes};

/// Tables that are small enough to fill in a moment. A local NIC takes one entry of `ports` and one of `counters`, so
/// only the smaller of those can fill, and each is made that on one host.
pub const SIZES: [(&str, usize); 21] = [
    ("addresses", 1024),
    ("meters", 256),
    ("stations", 1024),
    ("endpoints", 2048),
    ("floods", 512),
    ("routes", 1024),
    ("prefixes", 512),
    ("mirrors", 256),
    ("acls", 256),
    ("rules", 512),
    ("hits", 1024),
    ("classes", 2048),
    ("inbound", 1024),
    ("outbound", 256),
    ("probes", 256),
    ("vips", 256),
    ("blocks", 1024),
    ("services", 1024),
    ("backends", 512),
    ("members", 1024),
    ("chunks", 2048),
];
pub const NICS: usize = 256;

/// Gives red so many subnets, of which the first is the one that its VMs are in.
fn subnets(goal: &mut Goal, count: usize) {
    let more = (1..count).map(|n| format!("10.{}.{}.0/24", 2 + (n >> 8), n & 255));
    goal.network("red", 5000, &as_strs(&Vec::from_iter(["10.1.0.0/16".into()].into_iter().chain(more))));
}

/// The NIC `fN`, with some addresses in the first subnet.
fn nic(goal: &mut Goal, number: usize, server: &str, addresses: usize) -> String {
    let addresses =
        (number * addresses..).take(addresses).map(|n| format!("10.1.{}.{}", 10 + (n >> 8), n & 255));
    goal.nic(&format!("f{number}"), server, "red", &as_strs(&addresses.collect::<Vec<_>>()));
    format!("f{number}")
}

/// The same with one address in each of these subnets.
fn wide_nic(goal: &mut Goal, number: usize, server: &str, subnets: std::ops::Range<usize>) {
    let addresses = subnets.map(|n| format!("10.{}.{}.{}", 2 + (n >> 8), n & 255, 4 + number));
    goal.nic(&format!("f{number}"), server, "red", &as_strs(&addresses.collect::<Vec<_>>()));
}

/// Gives each of so many local addresses a resource of its own, which `make` puts in the goal and names.
fn one_each(goal: &mut Goal, count: usize, property: &str, make: impl Fn(&mut Goal, usize) -> String) {
    for number in 0..count.div_ceil(20) {
        let (name, made) = (nic(goal, number, "h1", 20), (20 * number..count).take(20));
        let made: Vec<_> = made.map(|n| make(goal, n)).collect();
        goal.ip_configurations(&name).zip(made).for_each(|(ip, made)| ip[property] = link(&made));
    }
}

fn acls(goal: &mut Goal, count: usize, default: &str, rules: &[String]) {
    one_each(goal, count, "accessControlList", |goal, n| {
        goal.acl(&format!("f{n}"), default, rules);
        format!("/accessControlLists/f{n}")
    });
}

/// How a load balancer is made.
#[derive(Clone, Copy)]
struct Shape {
    vips: usize,
    backends: usize,
    server: &'static str,
    rules: u16,
    is_probed: bool,
    lets_out: bool,
}

const PLAIN: Shape =
    Shape { vips: 1, backends: 1, server: "far", rules: 1, is_probed: false, lets_out: false };

fn balancers(goal: &mut Goal, count: usize, is_internal: bool, shape: Shape) {
    let backends = |goal: &mut Goal, first: usize| {
        Vec::from_iter((first..first + shape.backends).map(|number| nic(goal, number, shape.server, 1)))
    };
    let mut nics = if shape.lets_out { Vec::new() } else { backends(goal, 0) };
    for number in 0..count {
        let id = &format!("f{number}");
        let vip = |n| {
            if is_internal { format!("10.1.{}.{n}", 100 + number) } else { format!("198.18.{number}.{n}") }
        };
        let vips: Vec<_> = (1..=shape.vips).map(vip).collect();
        match is_internal {
            true => goal.internal_balancer(id, "red", &as_strs(&vips)),
            false => goal.balancer(id, &as_strs(&vips)),
        };
        if shape.lets_out {
            // An address has only one way out.
            nics = backends(goal, number * shape.backends);
            goal.snat(id);
        }
        nics.iter().for_each(|nic| _ = goal.join(nic, id));
        for port in 1..=shape.rules {
            let mut more = json!({"protocol": "Tcp"});
            if shape.is_probed {
                more["probe"] = port.to_string().into();
                goal.child(id, "probes", &port.to_string(), json!({"protocol": "Tcp", "port": port}));
            }
            goal.forward(id, port, port, more);
        }
    }
}

/// Makes red want about so many `entries` of a table of a node. It has the server `far`, where no agent runs.
pub fn fill(goal: &mut Goal, node: &str, table: &str, entries: usize) {
    let (each, is_internal) = (|size: usize| entries.div_ceil(size), node != "m1");
    match table {
        "ports" | "counters" => (0..entries).for_each(|n| drop(nic(goal, n, node, 1))),
        "addresses" => (0..each(20)).for_each(|n| drop(nic(goal, n, node, 20))),
        "endpoints" => (0..each(20)).for_each(|n| drop(nic(goal, n, "far", 20))),
        "stations" | "floods" => {
            subnets(goal, 21);
            (0..each(20))
                .for_each(|n| wide_nic(goal, n, if table == "floods" { node } else { "far" }, 1..21));
        }
        "meters" => {
            subnets(goal, 1 + 10 * each(10));
            (0..each(10)).for_each(|n| wide_nic(goal, n, node, 1 + 10 * n..11 + 10 * n));
        }
        "routes" => {
            subnets(goal, 1 + each(32));
            (1..=each(32)).for_each(|subnet| _ = goal.route("red", &[subnet], &as_strs(&unused_routes(30))));
        }
        "prefixes" => {
            let prefixes = unused_routes(entries).join(",").replace(" None", "");
            goal.set("/virtualNetworks/red", "unbilledAddressRanges", Value::from(prefixes));
        }
        "mirrors" => one_each(goal, entries, "serviceInsertion", |goal, n| {
            goal.mirror(&format!("f{n}"), 10 + n as u32, "red", &[]);
            format!("/serviceInsertions/f{n}")
        }),
        "acls" => acls(goal, entries, "Deny", &[]),
        "hits" => acls(goal, each(2), "Permit", &[]),
        "rules" => acls(goal, each(16), "Deny", &allowing(16)),
        "classes" => {
            // Such a range is 14 prefixes.
            let rule = |n: usize| {
                format!("r{n} {} Inbound Allow TCP * * {}-{}", 100 + n, n * 256 + 1, n * 256 + 254)
            };
            acls(goal, each(63), "Deny", &Vec::from_iter((1..=4).map(rule)));
        }
        "inbound" => balancers(goal, each(40), false, Shape { server: "h1", vips: 4, rules: 10, ..PLAIN }),
        "outbound" => balancers(
            goal,
            each(30),
            false,
            Shape { server: "h1", backends: 10, rules: 0, lets_out: true, ..PLAIN },
        ),
        "probes" => {
            balancers(goal, each(10), false, Shape { server: "h1", backends: 10, is_probed: true, ..PLAIN })
        }
        "blocks" => {
            balancers(goal, each(60), false, Shape { backends: 20, rules: 0, lets_out: true, ..PLAIN })
        }
        "vips" => balancers(goal, each(10), false, Shape { vips: 10, ..PLAIN }),
        "services" => balancers(goal, each(40), is_internal, Shape { vips: 4, rules: 10, ..PLAIN }),
        "backends" => balancers(goal, each(50), is_internal, Shape { backends: 50, ..PLAIN }),
        "members" => balancers(
            goal,
            each(200),
            is_internal,
            Shape { backends: 50, rules: 4, is_probed: true, ..PLAIN },
        ),
        "chunks" => balancers(goal, each(38), is_internal, Shape { backends: 5, ..PLAIN }),
        _ => panic!("there is no filler for {table}"),
    }
}
