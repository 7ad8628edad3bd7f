//! Tests the plans of hosts and MUXes, with no kernel. It needs no root.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use southd_ipsec::{Auth, Tunnel};
use southd_lab::goal::link;
use southd_lab::{Goal, HostLab};
use southd_plan::{Facts, HostPlan, MuxPlan, News, PortFacts, Uplink};
use southd_protocol::goal::{Changed, ValidatedGoal};
use southd_protocol::health::{Check, Health, HostHealth, Verdict};
use southd_protocol::{ResourceRef, read};
use southd_vswitch::{Place, Port};

fn name(text: &str) -> ResourceRef {
    text.parse().unwrap()
}

fn load(validated: &mut ValidatedGoal, goal: &Goal) -> Vec<Changed> {
    validated.replace(read::bytes(goal.to_json().as_bytes(), None).entries).0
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
        mbps: Some(1000),
        is_running: true,
        addresses: vec!["192.0.2.11/24".parse().unwrap()],
    };
    Facts {
        addresses: vec![uplink.addresses[0].addr()],
        uplink: Some(uplink),
        ports: ports.into(),
        ..Facts::default()
    }
}

fn plan(goal: &Goal, ports: Vec<PortFacts>) -> HostPlan {
    let mut validated = ValidatedGoal::default();
    load(&mut validated, goal);
    HostPlan::new(&name("/servers/h1"), validated.goal(), &facts(ports), &Default::default())
}

#[test]
fn a_host_carries_only_the_networks_of_its_own_nics() {
    let mut goal = HostLab::two_host_goal();
    goal.network("blue", 6000, &["10.1.1.0/24"]).nic("blue", "h2", "blue", &["10.1.1.4"]);
    let tables = plan(&goal, Vec::new()).tables();
    assert_eq!(tables.networks.values().map(|network| network.members.len()).collect::<Vec<_>>(), [4]);
    assert_eq!(tables.host.mtu, 8950);
}

#[test]
fn what_cannot_be_enforced_is_blocked() {
    let unguarded = HostLab::two_host_goal().attach_acl("web", "missing").clone();
    let elsewhere = HostLab::two_host_goal().nic("web", "h2", "red", &["10.1.1.4"]).clone();
    let blocked =
        |goal: &Goal| plan(goal, vec![port("web", 5)]).nics()[&name("/networkInterfaces/web")].blocked;
    assert_eq!(
        [HostLab::two_host_goal(), unguarded, elsewhere].map(|goal| blocked(&goal)),
        [false, true, true]
    );
}

#[test]
fn of_two_ports_for_one_nic_the_running_and_newer_one_wins() {
    let down = PortFacts { is_running: false, ..port("web", 9) };
    let plan = plan(&HostLab::two_host_goal(), vec![port("web", 5), port("WEB", 7), down]);
    assert_eq!(plan.nics()[&name("/networkInterfaces/web")].port.unwrap().ifindex, 7);
    assert_eq!((plan.ports().len(), plan.port_findings().len()), (3, 2));
}

#[test]
fn a_peer_with_no_address_in_common_is_named() {
    let mut goal = HostLab::two_host_goal();
    goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &["2001:db8::12"]]).0);
    assert!(plan(&goal, Vec::new()).networks().next().unwrap().1[0].message.contains("/servers/h2"));
}

/// Encrypts a network's first subnet, with a thumbprint that is twenty times this byte.
fn encrypt<'a>(goal: &'a mut Goal, network: &str, byte: u8) -> &'a mut Goal {
    let credential = format!("/credentials/{network}");
    goal.put(&credential, json!({"type": "X509Certificate", "value": format!("{byte:02x}").repeat(20)}))
        .set(&format!("/virtualNetworks/{network}"), "encryptionCredential", link(&credential))
        .set_subnets(network, &[0], "encryptionEnabled", json!(true))
}

#[test]
fn a_host_has_a_tunnel_for_each_node_and_credential_that_its_nics_meet() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"], &["192.0.2.13"], &["192.0.2.14"]]);
    goal.network("red", 5000, &["10.1.1.0/24", "10.1.2.0/24"]).network("blue", 6000, &["10.2.1.0/24"]);
    goal.nic("sealed", "h2", "red", &["10.1.1.4"]).nic("plain", "h3", "red", &["10.1.2.4"]);
    goal.nic("blue", "h4", "blue", &["10.2.1.4"]).peer_both("red", "blue");
    encrypt(encrypt(&mut goal, "red", 1), "blue", 2);
    let mut tunnels = |address| {
        let plan = plan(goal.nic("own", "h1", "red", &[address]), vec![port("own", 5)]);
        assert_eq!(plan.nics()[&name("/networkInterfaces/own")].lease.as_ref().unwrap().mtu, 8870);
        let brief = |tunnel: &Tunnel| match tunnel.auth {
            Auth::Certificate([byte, ..]) => format!("{} {byte}", tunnel.remote),
            Auth::Key(_) => panic!("{tunnel:?}"),
        };
        let mut tunnels: Vec<_> = plan.encryption().tunnels.values().map(brief).collect();
        tunnels.sort();
        tunnels
    };
    assert_eq!(tunnels("10.1.2.5"), ["192.0.2.12 1", "192.0.2.14 2"]);
    assert_eq!(tunnels("10.1.1.5"), ["192.0.2.12 1", "192.0.2.13 1", "192.0.2.14 1", "192.0.2.14 2"]);
}

#[test]
fn encrypted_traffic_is_mirrored_only_on_its_own_host() {
    for (collector, is_refused) in [("app", false), ("db", true), ("peer", true)] {
        let mut goal = HostLab::two_host_goal();
        encrypt(&mut goal, "red", 1).mirror("m", 1, collector, &[]);
        goal.ip_configurations("web").for_each(|ip| ip["serviceInsertion"] = link("/serviceInsertions/m"));
        let plan = plan(&goal, vec![port("web", 5), port("app", 6)]);
        let tables = plan.tables();
        let members = tables.networks.values().flat_map(|network| &network.members);
        let mut keys = members.flat_map(|member| match &member.place {
            Place::Local(local) => local.mirrors.values().flatten().collect(),
            Place::Remote(_) => Vec::new(),
        });
        assert_eq!(keys.any(|key| tables.mirrors.contains_key(key)), !is_refused, "{collector}");
        let findings = &plan.nics()[&name("/networkInterfaces/web")].findings;
        assert_eq!(findings.iter().any(|it| it.message.contains("encrypted")), is_refused, "{findings:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default() })]

    #[test]
    fn updates_add_up_to_planning_from_nothing(steps in prop::collection::vec((0..11u8, 0..4usize, 0..2usize, 0..3usize), 1..40)) {
        let (node, mut validated, mut facts) = (name("/servers/h1"), ValidatedGoal::default(), facts(Vec::new()));
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("0", 5000, &["10.0.0.0/24"]).network("1", 6000, &["10.0.0.0/24"]);
        load(&mut validated, &goal);
        let mut plan = HostPlan::new(&node, validated.goal(), &facts, &Default::default());
        for (action, number, one, other) in steps {
            let (nic, id) = (number.to_string(), one.to_string());
            match action {
                0..=2 => {
                    goal.nic(&nic, ["h1", "h2", ""][other], &id, &[&format!("10.0.0.1{number}")]);
                    goal.properties(&format!("/networkInterfaces/{nic}"))["privateMacAddress"].take();
                    if action == 2 {
                        goal.attach_acl(&nic, &id);
                    }
                }
                3 => drop(goal.0.remove(&[format!("/networkInterfaces/{nic}"), format!("/accessControlLists/{id}")][other % 2])),
                4 => _ = goal.acl(&id, "Deny", &[format!("a 100 Inbound Allow TCP VIRTUALNETWORK * 8{number}")]),
                5 => _ = goal.network(&id, 5000 + 1000 * one + other, &["10.0.0.0/24"]),
                6 => goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &[["192.0.2.12", "192.0.2.13", "2001:db8::1"][other]]]).0),
                // One NIC's instanceId may be another's resourceId, which then takes the ports of that name.
                10 => goal.0.get_mut(&format!("/networkInterfaces/{nic}")).into_iter().for_each(|it| it["instanceId"] = json!(other.to_string())),
                7 => facts.tunnel_ifindex = Some(100 + other as u32),
                _ => {
                    let ports = std::sync::Arc::make_mut(&mut facts.ports);
                    ports.retain(|port| port.port.ifindex != 1 + other as u32);
                    ports.extend((action == 8).then(|| PortFacts { is_running: one == 0, ..port(&nic, 1 + other as u32) }));
                }
            }
            let changed = load(&mut validated, &goal);
            plan.update(validated.goal(), &News { changed, ..News::default() }, &facts, &Default::default());
            prop_assert_eq!(&plan, &HostPlan::new(&node, validated.goal(), &facts, &Default::default()));
        }
    }

    #[test]
    fn so_do_those_of_routes_peers_mirrors_names_encryption_and_sites(node in prop::sample::select(&["/servers/h1", "/gateways/g0"][..]), steps in prop::collection::vec((0..19u8, 0..3usize, 0..3usize, 0..2usize), 1..60)) {
        let (node, mut validated) = (name(node), ValidatedGoal::default());
        let facts = facts((0..3).map(|nic| port(&nic.to_string(), 1 + nic)).collect());
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.gateway_pool().gateway("g0", 30).gateway("g1", 31);
        (0..3).for_each(|id| _ = goal.network(&id.to_string(), 5000 + id, &[&format!("10.{id}.0.0/24")]));
        load(&mut validated, &goal);
        let mut plan = HostPlan::new(&node, validated.goal(), &facts, &Default::default());
        for (action, one, other, flag) in steps {
            let (id, remote) = (one.to_string(), other.to_string());
            let (network, address) = (format!("/virtualNetworks/{id}"), format!("10.{other}.0.1{one}"));
            match action {
                0..=2 => {
                    goal.nic(&id, ["h1", "h2"][flag], &remote, &[&address]).set_nic(&id, "privateMacAddress", json!(null));
                    goal.set_nic(&id, "internalDnsNameLabel", action.to_string());
                    goal.port_settings(&id, json!({"qosSettings": {"outboundReservedValue": action}}));
                }
                3 => _ = goal.peer_both(&id, &remote),
                4 => _ = goal.peer_with(&id, &remote, json!({"allowForwardedTraffic": flag == 0})),
                5 => _ = goal.set(&network, "virtualNetworkPeerings", json!([])),
                6 => _ = goal.set(&network, "addressSpace/addressPrefixes", [format!("10.{one}.0.0/24"), format!("10.9.{flag}.0/24")]),
                7 => _ = goal.route(&id, &[0], &[&format!("0.0.0.0/0 10.{other}.0.1{flag}")]),
                8 => _ = goal.mirror("m", 1, &remote, &[]).set_subnets(&id, &[0], "serviceInsertion", link("/serviceInsertions/m")),
                9 => _ = goal.dns(&id, &[]).network_manager(json!({"distributedRouterState": flag == 0})),
                10 | 11 => _ = encrypt(&mut goal, &id, other as u8).set_subnets(&id, &[0], "encryptionEnabled", json!(action == 10)),
                12 => drop(goal.0.remove(&format!("/credentials/{id}"))),
                13 | 14 => {
                    goal.tenant(&id, &[0]).l3(&id, "a", (0, 1), &[&format!("10.8.{other}.0/24")]);
                    goal.set_connection(&id, "a", "gateway", link(&format!("/gateways/g{flag}")));
                }
                15 => _ = goal.peer_with(&id, &remote, json!({"useRemoteGateways": true})).peer_with(&remote, &id, json!({"allowGatewayTransit": flag == 0})),
                16 => drop(goal.0.remove(&format!("/virtualGateways/{id}"))),
                17 => _ = goal.gateway(&format!("g{flag}"), (40 + 2 * other + flag) as u8),
                _ => drop(goal.0.remove(&[format!("/routeTables/{id}-0"), "/iDnsServer/configuration".into(), "/serviceInsertions/m".into()][other])),
            }
            let changed = load(&mut validated, &goal);
            plan.update(validated.goal(), &News { changed, ..News::default() }, &facts, &Default::default());
            prop_assert_eq!(&plan, &HostPlan::new(&node, validated.goal(), &facts, &Default::default()));
        }
    }

    #[test]
    fn so_do_those_of_load_balancing(steps in prop::collection::vec((0..12u8, 0..3usize, 0..2usize, 0..3usize), 1..40)) {
        let (host, mux) = (name("/servers/h1"), name("/loadBalancerMuxes/m1"));
        let (mut validated, mut health, facts) = (ValidatedGoal::default(), Health::default(), facts(Vec::new()));
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("red", 5000, &["10.0.0.0/24"]).mux("m1", "192.0.2.21");
        goal.balancer("0", &["203.0.113.1"]).internal_balancer("1", "red", &["10.0.0.100"]);
        load(&mut validated, &goal);
        let fresh = |validated: &ValidatedGoal, health: &Health| {
            (HostPlan::new(&host, validated.goal(), &facts, health), MuxPlan::new(&mux, validated.goal(), &facts, health))
        };
        let mut plans = fresh(&validated, &health);
        for (action, number, one, other) in steps {
            let (nic, id, mut news) = (number.to_string(), one.to_string(), News::default());
            let (reference, address) = (format!("/networkInterfaces/{nic}"), format!("10.0.0.1{number}"));
            match action {
                0..=3 => {
                    goal.nic(&nic, ["h1", "h2", ""][other], "red", &[&address]).properties(&reference)["privateMacAddress"].take();
                    match action {
                        0 => _ = goal.give_public_ips(&nic, &[&format!("203.0.113.1{number}")]),
                        _ => _ = goal.join(&nic, &id),
                    }
                }
                4 => drop(goal.0.remove(&[reference, "/publicIPAddresses/0-0".into(), format!("/publicIPAddresses/{nic}-0")][other])),
                5 => _ = goal.forward(&id, 80, 80, json!({"enableFloatingIP": other == 0})),
                6 => _ = goal.child(&id, "probes", "p", json!({"protocol": "Tcp", "port": 1})).forward(&id, 81, 81, json!({"probe": "p"})).snat("0"),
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
            news.changed = load(&mut validated, &goal);
            plans.0.update(validated.goal(), &news, &facts, &health);
            plans.1.update(validated.goal(), &news, &facts, &health);
            prop_assert_eq!(&plans, &fresh(&validated, &health));
        }
    }
}
