//! Tests that recomputing only the states that a change affects gives the same result as recomputing all of them.

use serde_json::json;
use southd_lab::Goal;
use southd_plan::{Admission, Facts, HostPlan, MuxPlan, News, PortFacts, Uplink};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::health::{Check, Health, HostHealth, Verdict};
use southd_protocol::{ResourceRef, read};
use southd_tables::switch::Port;

use super::mux::{self, Publication};
use super::{Invalidation, Observed, StateTable, host};
use crate::node::due::Due;
use crate::node::step::Step;

fn name(text: &str) -> ResourceRef {
    text.parse().unwrap()
}

/// Makes one random change of the goal, of the host's ports or of the back ends' health.
fn disturb(
    random: &mut fastrand::Rng,
    goal: &mut Goal,
    facts: &mut Facts,
    health: &mut Health,
    news: &mut News,
) {
    let (number, id, choice) = (random.u32(..4), random.u8(..2).to_string(), random.usize(..3));
    let (nic, address) = (number.to_string(), format!("10.0.0.1{number}"));
    let reference = format!("/networkInterfaces/{nic}");
    match random.u8(..14) {
        action @ 0..=5 => {
            goal.nic(
                &nic,
                ["h1", "h2", "h3"][choice],
                ["red", "red", "blue"][random.usize(..3)],
                &[&address],
            );
            goal.properties(&reference)["privateMacAddress"].take();
            match action {
                0 => _ = goal.give_public_ips(&nic, &[&format!("203.0.113.1{number}")]),
                1 | 2 => _ = goal.join(&nic, &id),
                3 => _ = goal.attach_acl(&nic, &id),
                _ => {}
            }
        }
        6 | 7 => {
            let kinds = ["accessControlLists", "loadBalancers", "publicIPAddresses"]
                .map(|kind| format!("/{kind}/{id}"));
            goal.0.remove([&reference, &kinds[choice], &format!("{}-0", kinds[2])][random.usize(..3)]);
        }
        8 => {
            _ = goal.acl(
                &id,
                "Deny",
                &[format!("a 100 Inbound Allow TCP * * {}", ["80", "81", "bad"][choice])],
            )
        }
        9 => _ = goal.balancer("0", &[&format!("203.0.113.{}", 1 + choice)]).forward("0", 80, 80, json!({})),
        10 => _ = goal.internal_balancer("1", "red", &["10.0.0.100"]).forward("1", 80, 80, json!({})),
        11 => {
            goal.0.remove("/servers/h3");
            goal.0.extend(
                Goal::of_hosts(&[&["192.0.2.11"][..], &["192.0.2.12"], &["192.0.2.13"]][..1 + choice]).0,
            );
        }
        12 => {
            let (ports, port) =
                (std::sync::Arc::make_mut(&mut facts.ports), Port { ifindex: 1 + number, has_peer: false });
            ports.retain(|other| other.port != port);
            let new = PortFacts {
                interface: nic.clone(),
                nic,
                is_refused: false,
                port,
                mtu: None,
                is_running: choice == 1,
            };
            ports.extend((choice > 0).then_some(new));
        }
        _ => {
            let resource_ref = name(&format!("/loadBalancers/{id}"));
            let check =
                Check { resource_ref, nic: name(&reference), address: address.parse().unwrap(), probe: None };
            let backends = Some(vec![Verdict { check, failure: random.bool().then(String::new) }]);
            let server = name(["/servers/h1", "/servers/h2"][random.usize(..2)]);
            news.record_health(health, server, HostHealth { is_lost: choice == 2, backends });
        }
    }
}

/// Everything that the states say, without their times.
fn said(states: &StateTable) -> (String, usize, Option<usize>) {
    let text = serde_json::to_string_pretty(states.all()).unwrap();
    let lines: Vec<_> = text.lines().filter(|line| !line.contains("lastUpdatedTime")).collect();
    (lines.join("\n"), states.failures(), states.brief().map(|brief| brief.len()))
}

#[test]
fn states_that_are_updated_where_due_equal_those_that_are_made_whole() {
    let (nodes, mut partial_steps) = ([name("/servers/h1"), name("/loadBalancerMuxes/m1")], 0);
    let (observed, admission, sessions) = (Observed::default(), Admission::default(), Default::default());
    let publication = Publication {
        layer2: None,
        of_uplinks: &[],
        sessions: &sessions,
        is_ready: &|_| false,
        is_drained: false,
    };
    for seed in 0..40 {
        let (mut random, mut validated, mut health) =
            (fastrand::Rng::with_seed(seed), ValidatedGoal::default(), Health::default());
        let addresses = vec!["192.0.2.11/24".parse().unwrap()];
        let uplink =
            Some(Uplink { ifindex: 99, mac: [2; 6], mtu: 1500, mbps: None, is_running: true, addresses });
        let addresses = ["192.0.2.11", "192.0.2.21"].map(|it| it.parse().unwrap()).into();
        let mut facts = Facts { has_controller: true, uplink, addresses, ..Facts::default() };
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("red", 5000, &["10.0.0.0/24"])
            .network("blue", 6000, &["10.0.0.0/24"])
            .mux("m1", "192.0.2.21");
        let mut on_host = HostPlan::new(&nodes[0], validated.goal(), &facts, &health);
        let mut on_mux = MuxPlan::new(&nodes[1], validated.goal(), &facts, &health);
        let mut kept = [(); 2].map(|()| (Invalidation::default(), StateTable::new(true)));
        for _ in 0..40 {
            let mut news = News::default();
            disturb(&mut random, &mut goal, &mut facts, &mut health, &mut news);
            news.changed = validated.replace(read::bytes(goal.to_json().as_bytes(), None).entries).0;
            on_host.update(validated.goal(), &news, &facts, &health);
            on_mux.update(validated.goal(), &news, &facts, &health);
            let replanned = [on_host.take_replanned(), on_mux.take_replanned()];
            for ((node, (invalidation, states)), replanned) in nodes.iter().zip(&mut kept).zip(replanned) {
                let (validated, facts, health, admission) = (&validated, &facts, &health, &admission);
                let step = Step {
                    node,
                    validated,
                    announcer_failure: None,
                    has_goal: true,
                    is_current: true,
                    revision: 1,
                    facts,
                    health,
                    admission,
                };
                let findings = |due| match *node == nodes[0] {
                    true => host::findings(&step, &on_host, &observed, true, due),
                    false => mux::findings(&step, &on_mux, &observed, &publication, due),
                };
                let shared_inputs = match *node == nodes[0] {
                    true => host::shared_inputs(node, &on_host, &observed, true),
                    false => Some(mux::shared_inputs(&step, &on_mux, &observed, &publication)),
                };
                invalidation.note(&step, &news.changed, replanned);
                let (due, mut whole) = (invalidation.take(&step, shared_inputs), StateTable::new(true));
                partial_steps += usize::from(matches!(due, Due::Only(_)));
                states.record(findings(due), validated.goal());
                whole.record(findings(Due::All), validated.goal());
                let (updated, made_whole) = (said(states), said(&whole));
                assert!(updated == made_whole, "{node}, seed {seed}:\n{}\n{}", updated.0, made_whole.0);
            }
        }
    }
    assert!(partial_steps > 2000, "{partial_steps}");
}
