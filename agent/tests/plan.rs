//! The plan, which needs no root.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use southd::plan::{Facts, HostPlan, MuxPlan, News, PortFacts, Uplink};
use southd_lab::{Goal, Site};
use southd_protocol::goal::{Changed, Ledger};
use southd_protocol::health::{Check, Health, HostHealth, Verdict};
use southd_protocol::{ResourceRef, read};
use southd_vswitch::Port;

fn name(text: &str) -> ResourceRef {
    text.parse().unwrap()
}

fn load(ledger: &mut Ledger, goal: &Goal) -> Vec<Changed> {
    ledger.replace(read::bytes(goal.to_json().as_bytes(), None).entries).0
}

fn port(nic: &str, ifindex: u32) -> PortFacts {
    PortFacts {
        interface: format!("tap{ifindex}"),
        nic: nic.into(),
        is_refused: false,
        mtu: None,
        port: Port { ifindex, has_peer: false },
        is_running: true,
    }
}

fn facts(ports: Vec<PortFacts>) -> Facts {
    let uplink = Uplink {
        ifindex: 99,
        mac: [2; 6],
        mtu: 9000,
        is_running: true,
        addresses: vec!["192.0.2.11/24".parse().unwrap()],
    };
    Facts { addresses: vec![uplink.addresses[0].addr()], uplink: Some(uplink), ports, ..Facts::default() }
}

fn plan(goal: &Goal, ports: Vec<PortFacts>) -> HostPlan {
    let mut ledger = Ledger::default();
    load(&mut ledger, goal);
    HostPlan::new(&name("/servers/h1"), ledger.goal(), &facts(ports), &Default::default())
}

#[test]
fn a_host_carries_only_the_networks_of_its_own_nics() {
    let mut goal = Site::two_host_goal();
    goal.network("blue", 6000, &["10.1.1.0/24"]).nic("blue", "h2", "blue", &["10.1.1.4"]);
    let tables = plan(&goal, Vec::new()).tables();
    assert_eq!(tables.networks.values().map(|network| network.members.len()).collect::<Vec<_>>(), [4]);
    assert_eq!(tables.host.mtu, 8950);
}

#[test]
fn what_cannot_be_enforced_is_blocked() {
    let mut encrypted = Site::two_host_goal();
    encrypted.properties("/virtualNetworks/red")["subnets"][0]["properties"]["encryptionEnabled"] =
        json!(true);
    let unguarded = Site::two_host_goal().guard("web", "missing").clone();
    let elsewhere = Site::two_host_goal().nic("web", "h2", "red", &["10.1.1.4"]).clone();
    let blocked =
        |goal: &Goal| plan(goal, vec![port("web", 5)]).nics()[&name("/networkInterfaces/web")].blocked;
    assert_eq!(
        [Site::two_host_goal(), encrypted, unguarded, elsewhere].map(|goal| blocked(&goal)),
        [false, true, true, true]
    );
}

#[test]
fn of_two_ports_for_one_nic_the_running_and_newer_one_wins() {
    let down = PortFacts { is_running: false, ..port("web", 9) };
    let plan = plan(&Site::two_host_goal(), vec![port("web", 5), port("WEB", 7), down]);
    assert_eq!(plan.nics()[&name("/networkInterfaces/web")].port.unwrap().ifindex, 7);
    assert_eq!((plan.ports().len(), plan.port_findings().len()), (3, 2));
}

#[test]
fn a_peer_with_no_address_in_common_is_named() {
    let mut goal = Site::two_host_goal();
    goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &["2001:db8::12"]]).0);
    assert!(plan(&goal, Vec::new()).networks().next().unwrap().1[0].message.contains("/servers/h2"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default() })]

    #[test]
    fn updates_add_up_to_planning_from_nothing(steps in prop::collection::vec((0..9u8, 0..4usize, 0..2usize, 0..3usize), 1..40)) {
        let (node, mut ledger, mut facts) = (name("/servers/h1"), Ledger::default(), facts(Vec::new()));
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("0", 5000, &["10.0.0.0/24"]).network("1", 6000, &["10.0.0.0/24"]);
        load(&mut ledger, &goal);
        let mut plan = HostPlan::new(&node, ledger.goal(), &facts, &Default::default());
        for (action, number, one, other) in steps {
            let (nic, id) = (number.to_string(), one.to_string());
            match action {
                0..=2 => {
                    goal.nic(&nic, ["h1", "h2", ""][other], &id, &[&format!("10.0.0.1{number}")]);
                    goal.properties(&format!("/networkInterfaces/{nic}"))["privateMacAddress"].take();
                    if action == 2 {
                        goal.guard(&nic, &id);
                    }
                }
                3 => drop(goal.0.remove(&[format!("/networkInterfaces/{nic}"), format!("/accessControlLists/{id}")][other % 2])),
                4 => _ = goal.acl(&id, "Deny", &[format!("a 100 Inbound Allow TCP VIRTUALNETWORK * 8{number}")]),
                5 => _ = goal.network(&id, 5000 + 1000 * one + other, &["10.0.0.0/24"]),
                6 => goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &[["192.0.2.12", "192.0.2.13", "2001:db8::1"][other]]]).0),
                7 => facts.tunnel_ifindex = Some(100 + other as u32),
                _ => {
                    facts.ports.retain(|port| port.port.ifindex != 1 + other as u32);
                    facts.ports.push(port(&nic, 1 + other as u32));
                }
            }
            let changed = load(&mut ledger, &goal);
            plan.update(ledger.goal(), &News { changed, ..News::default() }, &facts, &Default::default());
            prop_assert_eq!(&plan, &HostPlan::new(&node, ledger.goal(), &facts, &Default::default()));
        }
    }

    #[test]
    fn so_do_those_of_load_balancing(steps in prop::collection::vec((0..12u8, 0..3usize, 0..2usize, 0..3usize), 1..40)) {
        let (host, mux) = (name("/servers/h1"), name("/loadBalancerMuxes/m1"));
        let (mut ledger, mut health, facts) = (Ledger::default(), Health::default(), facts(Vec::new()));
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("red", 5000, &["10.0.0.0/24"]).mux("m1", "192.0.2.21");
        goal.balancer("0", &["203.0.113.1"]).internal_balancer("1", "red", &["10.0.0.100"]);
        load(&mut ledger, &goal);
        let fresh = |ledger: &Ledger, health: &Health| {
            (HostPlan::new(&host, ledger.goal(), &facts, health), MuxPlan::new(&mux, ledger.goal(), &facts, health))
        };
        let mut plans = fresh(&ledger, &health);
        for (action, number, one, other) in steps {
            let (nic, id, mut news) = (number.to_string(), one.to_string(), News::default());
            let (reference, address) = (format!("/networkInterfaces/{nic}"), format!("10.0.0.1{number}"));
            match action {
                0..=3 => {
                    goal.nic(&nic, ["h1", "h2", ""][other], "red", &[&address]).properties(&reference)["privateMacAddress"].take();
                    match action {
                        0 => _ = goal.publish(&nic, &[&format!("203.0.113.1{number}")]),
                        _ => _ = goal.join(&nic, &id),
                    }
                }
                4 => drop(goal.0.remove(&[reference, "/publicIPAddresses/0-0".into(), format!("/publicIPAddresses/{nic}-0")][other])),
                5 => _ = goal.forward(&id, 80, 80, json!({"enableFloatingIP": other == 0})),
                6 => _ = goal.child(&id, "probes", "p", json!({"protocol": "Tcp", "port": 1})).forward(&id, 81, 81, json!({"probe": "p"})).let_out("0"),
                7 => _ = goal.put("/publicIPAddresses/0-0", json!({"ipAddress": format!("203.0.113.{}", 1 + other)})),
                8 => {
                    let named = json!({"resourceRef": format!("{reference}/ipConfigurations/0")});
                    goal.child(&id, "inboundNatRules", "n", json!({"protocol": "Gre", "backendIPConfiguration": named}));
                }
                9 => {
                    goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &[["192.0.2.12", "192.0.2.13", "2001:db8::1"][other]]]).0);
                    goal.network("red", 5000 + number, &["10.0.0.0/24"]).mux("m1", ["192.0.2.21", "2001:db8::21"][one]);
                }
                10 => _ = goal.put("/loadBalancerManager/config", json!({"outboundNatIPExemptions": [format!("10.{other}.0.0/16")]})),
                _ => {
                    let (server, resource_ref) = (name(["/servers/h1", "/servers/h2"][one]), name(&format!("/loadBalancers/{}", other % 2)));
                    let check = Check { resource_ref, nic: name(&reference), address: address.parse().unwrap(), probe: None };
                    let backends = Some(vec![Verdict { check, failure: (number == 0).then(String::new) }]);
                    health.set(&server, HostHealth { is_lost: other == 2, backends });
                    news.health.insert(server);
                }
            }
            news.changed = load(&mut ledger, &goal);
            plans.0.update(ledger.goal(), &news, &facts, &health);
            plans.1.update(ledger.goal(), &news, &facts, &health);
            prop_assert_eq!(&plans, &fresh(&ledger, &health));
        }
    }
}
