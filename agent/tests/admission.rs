//! Tests admission control on the plans alone: what is withheld when a table is full. It needs no root.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use southd_lab::Goal;
use southd_lab::goal::link;
use southd_plan::{Admission, Entries, Facts, HostPlan, Inputs, MuxPlan, News, Plan, Uplink};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::resources::quotas::Table;
use southd_protocol::{ResourceRef, read};

const SIZE: u32 = 256;

/// An agent's goal and plan, with `SIZE` entries in some tables.
struct Node<P> {
    name: ResourceRef,
    validated: ValidatedGoal,
    facts: Facts,
    admission: Admission,
    plan: Option<P>,
    /// What a controller has sent. Without it, each goal comes whole, as from files.
    sent: Option<Goal>,
}

impl<P: Plan> Node<P> {
    fn new(name: &str, small: &[Table], has_controller: bool) -> Self {
        let mut capacities = match name.starts_with("/loadBalancerMuxes") {
            true => Entries::named(southd_mux::capacities()),
            false => Entries::named(southd_vswitch::capacities().chain([("probes", 32_768)])),
        };
        small.iter().for_each(|table| capacities[*table] = SIZE);
        let addresses = vec!["192.0.2.11/24".parse().unwrap()];
        let uplink = Uplink { ifindex: 9, mac: [2; 6], mtu: 1500, mbps: None, is_running: true, addresses };
        Self {
            name: name.parse().unwrap(),
            validated: ValidatedGoal::default(),
            facts: Facts { uplink: Some(uplink), ..Facts::default() },
            admission: Admission::new(capacities),
            plan: None,
            sent: has_controller.then(Goal::default),
        }
    }

    /// Takes a goal in, and tries again what is withheld for as long as that helps.
    fn follow(&mut self, goal: &Goal) {
        let entries = |goal: &Goal| read::bytes(goal.to_json().as_bytes(), None).entries;
        let changed = match self.sent.as_mut().map(|sent| std::mem::replace(sent, goal.clone())) {
            None => self.validated.update(entries(goal)).changed,
            Some(sent) => {
                let gone = sent.0.keys().filter(|it| !goal.0.contains_key(*it)).map(|it| it.parse().unwrap());
                let new = goal.0.clone().into_iter().filter(|(name, it)| sent.0.get(name) != Some(it));
                self.validated.amend(entries(&Goal(new.collect())), &Vec::from_iter(gone))
            }
        };
        let Self { name, validated, facts, admission, plan, .. } = self;
        let inputs = &mut Inputs { node: name, validated, facts, health: &Default::default() };
        admission.admit(plan, inputs, News { changed, ..News::default() });
        let retries =
            (0..20).take_while(|_| admission.may_fit() && admission.retry(plan, inputs).is_measured);
        assert!(retries.count() < 20);
    }

    fn withheld(&self) -> Vec<String> {
        self.admission.withheld().keys().map(ResourceRef::path).collect()
    }

    fn used(&self, network: &str, table: Table) -> u32 {
        let network: ResourceRef = format!("/virtualNetworks/{network}").parse().unwrap();
        self.admission.used().get(&network).map_or(0, |entries| entries[table])
    }
}

fn goal() -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
    goal.mux("m1", "192.0.2.21").gateway_pool().gateway("g1", 31);
    for (network, vni) in [("red", 5000), ("blue", 6000)] {
        goal.network(network, vni, &["10.1.0.0/16", "10.2.0.0/16"]).nic(
            network,
            "h1",
            network,
            &["10.1.0.4"],
        );
    }
    goal
}

fn rules(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("r{n} {} Inbound Allow TCP * * 1", 100 + n)).collect()
}

fn nic(goal: &mut Goal, number: usize, server: &str) -> String {
    let (name, address) = (format!("n{number}"), format!("10.1.{}.{}", 1 + number / 200, 1 + number % 200));
    goal.nic(&name, server, "red", &[&address]).set_nic(
        &name,
        "privateMacAddress",
        format!("06AA{number:08X}"),
    );
    name
}

fn with_sites(goal: &mut Goal, network: &str, count: usize) {
    let prefixes: Vec<_> = (0..count).map(|n| format!("100.64.{}.{}/32", n >> 7, 2 * (n & 127))).collect();
    goal.tenant(network, &[0]).l3(
        network,
        "site",
        (0, 1),
        &Vec::from_iter(prefixes.iter().map(String::as_str)),
    );
    goal.set_connection(network, "site", "gateway", link("/gateways/g1"));
}

#[test]
fn a_pool_takes_as_many_new_nics_as_fit_and_its_load_balancer_stays() {
    let (mut mux, mut goal) =
        (Node::<MuxPlan>::new("/loadBalancerMuxes/m1", &[Table::Backends], true), goal());
    mux.follow(goal.balancer("web", &["203.0.113.10"]).forward("web", 80, 80, json!({})).join("red", "web"));
    for number in 0..300 {
        let nic = nic(&mut goal, number, "h2");
        goal.join(&nic, "web");
    }
    mux.follow(&goal);
    assert_eq!(mux.used("red", Table::Backends), SIZE / 4 * 3);
    assert!(mux.withheld().iter().all(|it| it.starts_with("/networkInterfaces/n")));
}

#[test]
fn a_gateway_with_more_learned_routes_than_fit_keeps_those_that_it_had() {
    let (mut host, mut goal) = (Node::<HostPlan>::new("/servers/h1", &[Table::Routes], true), goal());
    with_sites(&mut goal, "red", 100);
    host.follow(&goal);
    let before = host.used("red", Table::Routes);
    with_sites(&mut goal, "red", 200);
    host.follow(&goal);
    assert_eq!(
        (host.withheld(), host.used("red", Table::Routes)),
        (vec!["/virtualGateways/red".into()], before)
    );
    assert!(before > 100 && host.facts.black_holes.is_empty());
}

#[test]
fn on_a_gateway_one_tenants_acl_leaves_room_for_anothers() {
    let (mut gateway, mut goal) = (Node::<HostPlan>::new("/gateways/g1", &[Table::Rules], true), goal());
    for (network, count) in [("red", 192), ("blue", 4)] {
        with_sites(&mut goal, network, 1);
        goal.acl(network, "Deny", &rules(count));
        gateway.follow(goal.set_subnets(
            network,
            &[0],
            "accessControlList",
            link(&format!("/accessControlLists/{network}")),
        ));
    }
    gateway.follow(goal.acl("red", "Deny", &rules(193)));
    assert_eq!(gateway.withheld(), ["/accessControlLists/red"]);
    assert_eq!(["red", "blue"].map(|network| gateway.used(network, Table::Rules)), [192, 4]);
}

#[test]
fn an_acl_that_two_networks_use_is_charged_once_and_stays_when_the_first_leaves() {
    let (mut host, mut goal) = (Node::<HostPlan>::new("/servers/h1", &[Table::Rules], true), goal());
    host.follow(goal.acl("both", "Deny", &rules(150)).attach_acl("red", "both"));
    host.follow(goal.attach_acl("blue", "both"));
    assert_eq!(["red", "blue"].map(|network| host.used(network, Table::Rules)), [0, 150]);
    goal.set("/virtualNetworks/red", "quotas/rules", 1).0.remove("/networkInterfaces/blue");
    host.follow(&goal);
    assert_eq!((host.used("red", Table::Rules), host.withheld()), (150, Vec::new()));
}

#[test]
fn a_table_that_is_made_too_small_displaces_only_its_own_users() {
    let (mut host, mut goal) = (Node::<HostPlan>::new("/servers/h1", &[], true), goal());
    nic(&mut goal, 7, "h1");
    host.follow(goal.acl("large", "Deny", &rules(300)).attach_acl("red", "large"));
    host.follow(goal.set("/virtualNetworks/red", "quotas/ports", 1));
    // A restart, with the goal as it was saved.
    let Node { validated, sent, .. } = host;
    let mut host = Node { validated, sent, ..Node::<HostPlan>::new("/servers/h1", &[Table::Rules], true) };
    host.follow(&goal);
    assert_eq!(host.withheld(), ["/accessControlLists/large"]);
    assert_eq!(host.used("red", Table::Ports), 2);
}

#[test]
fn servers_may_fill_the_whole_table_of_nodes() {
    let addresses: Vec<_> = (0..300).map(|n| [format!("198.18.{}.{}", n >> 8, n & 255)]).collect();
    let addresses: Vec<_> = addresses.iter().map(|[address]| [address.as_str()]).collect();
    let mut host = Node::<HostPlan>::new("/servers/h1", &[Table::Nodes], false);
    host.follow(&Goal::of_hosts(&Vec::from_iter(addresses.iter().map(|it| &it[..]))));
    assert_eq!((host.plan.unwrap().tables().host.nodes.len(), host.admission.withheld().len()), (256, 43));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_red_does_the_plan_fits_blue_is_whole_and_all_enters_once_there_is_room(
        has_controller: bool,
        steps in prop::collection::vec((0..8u8, 0..3usize, 0..260usize), 1..12),
    ) {
        let small = [Table::Rules, Table::Routes, Table::Stations, Table::Prefixes, Table::Inbound];
        let (mut host, mut goal) = (Node::<HostPlan>::new("/servers/h1", &small, has_controller), goal());
        for (action, number, size) in steps {
            let id = &format!("x{number}");
            match action {
                0 | 1 => {
                    let nic = nic(&mut goal, number, "h1");
                    goal.acl(id, "Deny", &rules(size)).attach_acl(&nic, id);
                }
                2 => {
                    let routes: Vec<_> = (0..size).map(|n| format!("100.65.{}.{}/32 None", n >> 8, n & 255)).collect();
                    goal.route("red", &[number % 2], &Vec::from_iter(routes.iter().map(String::as_str)));
                }
                3 => (10..10 + size).for_each(|number| drop(nic(&mut goal, number, "h2"))),
                4 => with_sites(&mut goal, "red", size),
                5 => {
                    let prefixes: Vec<_> = (0..=size).map(|n| format!("100.66.{}.{}", n >> 7, 2 * (n & 127))).collect();
                    goal.set("/virtualNetworks/red", "unbilledAddressRanges", prefixes.join(","));
                }
                6 => {
                    goal.balancer(id, &[&format!("203.0.113.{}", 10 + number)]).leave("red").join("red", id);
                    (1..=size as u16 / 2).for_each(|port| _ = goal.forward(id, port, port, json!({})));
                }
                _ => _ = goal.acl("blue", "Deny", &rules(1 + number)).attach_acl("blue", "blue"),
            }
            host.follow(&goal);
            let (plan, in_force) = (host.plan.as_ref().unwrap(), host.validated.goal());
            prop_assert!(*plan == HostPlan::new(&host.name, in_force, &host.facts, &Default::default()));
            prop_assert!(small.iter().all(|table| plan.demand(in_force)[*table] <= SIZE));
            prop_assert!(host.validated.refused().all(|(name, _)| !name.path().ends_with("/blue")));
            // Nothing is left out in silence.
            let is_told = |name: ResourceRef| in_force.document(&name).is_some() || host.validated.refusal(&name).is_some();
            prop_assert!(goal.0.keys().all(|name| is_told(name.parse().unwrap())));
        }
        let mut roomy = Node::<HostPlan>::new("/servers/h1", &[], has_controller);
        let usual = self::goal();
        let is_kept = |name: &String| usual.0.contains_key(name) || name.starts_with("/accessControlLists");
        let small_goal = Goal(goal.0.into_iter().filter(|it| is_kept(&it.0)).chain(usual.0.clone()).collect::<BTreeMap<_, _>>());
        for node in [&mut host, &mut roomy] {
            node.follow(&small_goal);
        }
        prop_assert!(host.plan == roomy.plan && host.validated.refused().next().is_none(), "{:?}", host.withheld());
    }
}
