//! Tests that blue is served while red fills each table of a host and of a MUX in turn. The seed decides the order and
//! the amounts.

use std::net::UdpSocket;

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

use super::fillers::{self, NICS, SIZES};
use super::{Metrics, await_refusal};

const MAX_FLOWS: usize = 8192;
const BLUE_VIP: &str = "203.0.113.20";
const BLUE_INTERNAL_VIP: &str = "10.1.1.200";
const OPEN: u16 = 8000;
const DENIED: u16 = 8001;
/// Blue's change opens it.
const LATER: u16 = 8002;
const ON_THE_MUX: [&str; 6] = ["vips", "blocks", "services", "backends", "members", "chunks"];

/// `blue1` on h1 serves `blue2` on h2, by its own address and by an internal VIP, and the client by a public one.
fn goal() -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    goal.mux("m1", "192.0.2.21").network("red", 5000, &["10.1.0.0/16"]).nic(
        "red",
        "h1",
        "red",
        &["10.1.1.4"],
    );
    goal.nic("red2", "h1", "red", &["10.1.1.5"]);
    for (id, is_internal) in [("red-public", false), ("red-internal", true)] {
        match is_internal {
            true => goal.internal_balancer(id, "red", &["10.1.1.200"]),
            false => goal.balancer(id, &["203.0.113.10"]),
        };
        goal.forward(id, 0, 0, json!({})).join("red2", id);
    }
    goal.network("blue", 9000, &["10.1.1.0/24", "10.1.2.0/24"]);
    goal.nic("blue1", "h1", "blue", &["10.1.1.4"]).nic("blue2", "h2", "blue", &["10.1.1.5"]);
    goal.acl("blue", "Deny", &[format!("open 100 Inbound Allow TCP * * {OPEN}")]).attach_acl("blue1", "blue");
    goal.balancer("blue", &[BLUE_VIP]).internal_balancer("blue-internal", "blue", &[BLUE_INTERNAL_VIP]);
    for id in ["blue", "blue-internal"] {
        goal.forward(id, OPEN, OPEN, json!({"protocol": "Tcp"})).join("blue1", id);
    }
    goal
}

/// A small change that needs more of every table.
fn grow_blue(goal: &mut Goal) -> &mut Goal {
    let rules = [OPEN, LATER].map(|port| format!("r{port} {port} Inbound Allow TCP * * {port}"));
    goal.acl("blue", "Deny", &rules).acl("blue-new", "Deny", &[""; 0]);
    goal.nic("blue3", "h1", "blue", &["10.1.2.4"])
        .nic("blue4", "h2", "blue", &["10.1.2.5"])
        .attach_acl("blue3", "blue-new");
    for (nic, mac) in [("blue3", "06AA00000003"), ("blue4", "06AA00000004")] {
        goal.set_nic(nic, "privateMacAddress", mac);
    }
    goal.mirror("blue", 1, "blue2", &[]).set_subnets(
        "blue",
        &[1],
        "serviceInsertion",
        link("/serviceInsertions/blue"),
    );
    goal.route("blue", &[1], &["100.64.0.0/10 None"]);
    goal.set("/virtualNetworks/blue", "unbilledAddressRanges", Value::from("100.64.0.0/10"));
    goal.balancer("blue-new", &["203.0.113.21"]).internal_balancer(
        "blue-new-internal",
        "blue",
        &["10.1.1.201"],
    );
    goal.child("blue-new", "probes", "p", json!({"protocol": "Tcp", "port": OPEN})).snat("blue-new");
    for (id, probe) in [("blue-new", json!("p")), ("blue-new-internal", Value::Null)] {
        goal.forward(id, LATER, LATER, json!({"protocol": "Tcp", "probe": probe}))
            .join("blue1", id)
            .join("blue3", id);
    }
    goal
}

struct Run {
    lab: MuxLab,
    usual: Goal,
}

impl Run {
    fn node(&self, name: &str) -> &Host {
        if name == "m1" { self.lab.mux(name) } else { self.lab.host(name) }
    }

    /// Returns once each node has taken the goal in.
    fn write(&mut self, goal: Goal) {
        let revisions =
            |run: &Self| ["h1", "h2", "m1"].map(|it| Metrics::of(run.node(it)).value("southd_goal_revision"));
        let before = revisions(self);
        self.lab.goal = goal;
        self.lab.write(|goal| goal);
        eventually("the goal is taken in", || {
            revisions(self).iter().zip(before).all(|(now, then)| *now > then)
        });
    }

    fn assert_blue_is_served(&self, when: &str) {
        let (blue2, client) = (self.lab.vm("blue2"), &self.lab.client);
        for (from, to) in [(&**blue2, "10.1.1.4"), (blue2, BLUE_INTERNAL_VIP), (client, BLUE_VIP)] {
            assert_eq!(from.whoami_tcp(&at(to, OPEN)).0.name, "blue1", "{when}");
        }
        let denied = || {
            Metrics::of(self.node("h1"))
                .value(r#"southd_acl_default_hits_total{acl="/accessControlLists/blue",direction="in"}"#)
        };
        DropCounter::new(&format!("blue's ACL, with {when} full,"), denied)
            .connection(blue2, &at("10.1.1.4", DENIED));
    }

    /// With red's part of the goal as it is, blue grows.
    fn assert_blue_can_grow(&mut self, node: &str, table: &str) {
        let used = |run: &Self| Metrics::of(run.node(node)).of_network("used", table, "blue");
        let (before, mut goal, when) = (used(self), self.lab.goal.clone(), format!("{table} of {node}"));
        grow_blue(&mut goal);
        self.write(goal);
        self.lab.vm("blue2").connect(&at("10.1.1.4", LATER));
        self.assert_blue_is_served(&when);
        assert!(used(self) > before || ["flows", "connections"].contains(&table), "{when}");
        for name in ["h1", "h2", "m1"] {
            let metrics = Metrics::of(self.node(name)).0;
            let is_bad = |line: &&str| match line.split_once('{') {
                Some(("southd_table_refusals_total", rest)) => {
                    !rest.ends_with(" 0") && !rest.ends_with(" 0.0") && !rest.contains("openings")
                }
                Some(("southd_resource_trouble", rest)) => rest.contains("Failure"),
                _ => false,
            };
            assert_eq!(
                metrics.lines().filter(|line| line.contains("/blue")).find(is_bad),
                None,
                "{when}, on {name}"
            );
        }
    }

    /// Two datagrams to each of many ports, so that each is a flow and an established connection.
    fn flood(&self, node: &str, table: &str) {
        let (from, vip) = match node {
            "m1" => (&self.lab.client, "203.0.113.10"),
            _ => (&**self.lab.vm("red"), "10.1.1.200"),
        };
        let (socket, mut ports) = (from.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap(), 1..u16::MAX);
        eventually(&format!("{table} of {node} is full"), || {
            ports
                .by_ref()
                .take(2000)
                .flat_map(|port| [port; 2])
                .for_each(|port| drop(socket.send_to(&[], (vip, port))));
            Metrics::of(self.node(node)).of_network("refusals_total", table, "red") > 0
        });
    }
}

#[test]
fn whichever_table_one_tenant_fills_the_other_is_served_and_can_grow() {
    let (mut random, mut usual) = (fuzz::random(), goal());
    let lab = MuxLab::new(&usual, Source::Files);
    usual.put("/servers/far", json!({"networkInterfaces": [{"resourceId": "uplink", "properties": {"ipConfiguration": [{"ipAddress": "192.0.2.99"}]}}]}));
    let mut run = Run { lab, usual };
    let sizes = SIZES.map(|(table, size)| format!("{table}={size}")).join(",");
    for (node, nics) in [("h1", "ports"), ("h2", "counters"), ("m1", "ports")] {
        run.node(node).restart_with(&[
            &format!("--table-size={sizes},{nics}={NICS}"),
            &format!("--max-flows={MAX_FLOWS}"),
        ]);
    }
    [OPEN, DENIED].into_iter().for_each(|port| run.lab.serve_whoami(&["blue1"], port));
    run.lab.vm("blue1").serve(LATER);
    run.lab.await_paths(&[BLUE_VIP, "203.0.113.10"], 1);

    let on_hosts = SIZES.into_iter().filter(|it| !ON_THE_MUX[..2].contains(&it.0)).map(|it| ("h1", it));
    let on_the_mux = SIZES.into_iter().filter(|it| ON_THE_MUX.contains(&it.0)).map(|it| ("m1", it));
    let mut rounds: Vec<_> =
        on_hosts.chain(on_the_mux).chain([("h1", ("ports", NICS)), ("h2", ("counters", NICS))]).collect();
    random.shuffle(&mut rounds);
    for (node, (table, size)) in rounds {
        let withheld = |run: &Run| Metrics::of(run.node(node)).of_network("withheld", table, "red");
        // A resource goes in whole or not at all, so a table that one resource fills is first filled most of the way.
        let steps = if ["prefixes", "meters"].contains(&table) { &[70, 110][..] } else { &[110] };
        for percent in steps {
            let mut goal = run.usual.clone();
            fillers::fill(&mut goal, node, table, size * (percent + random.usize(..percent / 10)) / 104);
            run.write(goal);
        }
        let used = Metrics::of(run.node(node)).of_network("used", table, "red") as usize;
        assert!(withheld(&run) > 0 && (size / 2..=size * 3 / 4).contains(&used), "{table} of {node}: {used}");
        await_refusal(run.node(node), table);
        run.assert_blue_can_grow(node, table);
        run.write(run.usual.clone());
    }
    for (node, table) in [("h1", "connections"), ("m1", "connections"), ("h1", "flows")] {
        run.flood(node, table);
        run.assert_blue_can_grow(node, table);
        run.write(run.usual.clone());
    }
    run.lab.settle();
}
