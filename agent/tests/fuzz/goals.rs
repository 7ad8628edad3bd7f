//! Fuzzes the plans with mutated goals. None may cause a panic, and an updated plan must equal a new one.

use southd_lab::fuzz::{self, Mutator};
use southd_mux::Mux;
use southd_plan::tenant::{GatewayNode, Routing, TenantPlan};
use southd_plan::{Entries, HostPlan, MuxPlan, News, Plan};
use southd_protocol::goal::{Goal, ValidatedGoal};
use southd_protocol::read::{self, Entry};
use southd_protocol::resources::VirtualGateway;
use southd_vswitch::Switch;

use crate::facts;

fn samples() -> Vec<serde_json::Value> {
    fuzz::goal().with_all_features().0.into_values().collect()
}

#[test]
fn a_mutated_resource_is_refused_with_a_reason_or_reads_the_same_again() {
    let (samples, mut random, mut valid) = (samples(), fuzz::random(), 0);
    let (mutator, rounds) = (Mutator::new(&samples), fuzz::rounds(4000));
    for _ in 0..rounds {
        let text = mutator.text(&samples[random.usize(..samples.len())], &mut random);
        let wide = || String::from_utf8_lossy(&text).encode_utf16().flat_map(u16::to_le_bytes).collect();
        let reading = read::bytes(&if random.u8(..20) == 0 { wide() } else { text.clone() }, None);
        for problem in reading.problems.iter().chain(reading.entries.iter().flat_map(Entry::problems)) {
            assert!(!problem.to_string().contains(char::is_control), "{problem:?}");
        }
        for entry in reading.entries {
            match entry.into_result() {
                Err(problems) => assert!(problems.iter().any(|problem| problem.is_error())),
                // That is how it is saved, and sent.
                Ok(document) => {
                    let again = read::bytes(document.json.text().as_bytes(), None).into_documents();
                    assert!(again.is_ok_and(|again| again[0].same_as(&document)), "{}", document.json.text());
                    valid += 1;
                }
            }
        }
    }
    assert!((rounds / 10..rounds * 9 / 10).contains(&valid), "{valid}");
}

/// Admission is only as good as its count of the entries that a plan needs.
fn assert_within_demand(plan: &impl Plan, goal: &Goal, rows: impl Iterator<Item = (&'static str, usize)>) {
    let needed = plan.demand(goal);
    for (table, written) in Entries::named(rows).iter() {
        assert!(written <= needed[table], "{table}: {written} rows, and a demand of {}", needed[table]);
    }
}

#[test]
fn plans_and_maps_follow_mutated_goals() {
    let (samples, mut random, health) = (samples(), fuzz::random(), Default::default());
    let (mutator, mut validated) = (Mutator::new(&samples), ValidatedGoal::default());
    let whole = read::bytes(serde_json::json!(samples).to_string().as_bytes(), None).entries;
    validated.replace(whole.clone());
    assert_eq!(validated.refused().next().map(|it| it.1.to_vec()), None);

    let [h1, m1, g1] =
        ["/servers/h1", "/loadBalancerMuxes/m1", "/gateways/g1"].map(|name| name.parse().unwrap());
    let (on_h1, on_m1, on_g1) = (facts(11, &["web1", "app", "blue1", "lan"]), facts(21, &[]), facts(31, &[]));
    let outside = GatewayNode { node: g1, external_name: "external".into(), external: on_g1.uplink.clone() };
    let mut host = HostPlan::new(&h1, validated.goal(), &on_h1, &health);
    let mut balancer = MuxPlan::new(&m1, validated.goal(), &on_m1, &health);
    let (mut switch, mut mux) = (Switch::load(None, 64).unwrap(), Mux::load(None, 64).unwrap());
    let mut changes = 0;
    while changes < fuzz::rounds(150) {
        let text = mutator.text(&samples[random.usize(..samples.len())], &mut random);
        let (entries, gone) =
            (read::bytes(&text, None).entries, fuzz::pick(&mut random, &whole).reference().clone());
        let changed = match random.u8(..40) {
            0 => validated.amend(Vec::new(), &[gone]),
            1 | 2 => validated.replace(whole.clone()).0,
            _ => validated.amend(entries, &[]),
        };
        if changed.is_empty() {
            continue;
        }
        changes += 1;
        let history: Vec<_> = changed
            .iter()
            .map(|it| format!("{} {:?}", it.reference, it.after.as_ref().map(|it| it.json.text())))
            .collect();
        let (goal, news) = (validated.goal(), News { changed, ..News::default() });
        host.update(goal, &news, &on_h1, &health);
        balancer.update(goal, &news, &on_m1, &health);
        assert!(host == HostPlan::new(&h1, goal, &on_h1, &health), "{history:#?}");
        assert!(
            balancer.tables(true) == MuxPlan::new(&m1, goal, &on_m1, &health).tables(true),
            "{history:#?}"
        );
        HostPlan::new(&outside.node, goal, &on_g1, &health).tables();
        for (reference, tenant) in goal.all::<VirtualGateway>() {
            let plan = TenantPlan::new(reference, tenant, goal, &outside);
            drop((plan.netns(1400), Routing::configured(&plan, &Default::default()).paths(&plan)));
        }
        // Reading the maps back must find nothing to repair.
        (switch.audit.is_due, mux.audit.is_due) = (false, false);
        for is_resync in [true, false] {
            let failures = [switch.apply(&host.tables()), mux.apply(&balancer.tables(true))];
            assert!(failures.iter().all(|it| it.is_empty()), "{failures:?} {history:#?}");
            switch.retire_meters().unwrap();
            (switch.audit.is_due, mux.audit.is_due) = (is_resync, is_resync);
        }
        assert_within_demand(&host, goal, switch.rows());
        assert_within_demand(&balancer, goal, mux.rows());
        assert_eq!((switch.audit.repairs, mux.audit.repairs), (0, 0), "{history:#?}");
    }
}
