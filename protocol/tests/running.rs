//! Tests changes to goal files on a running node. No value that is in use may move, and all nodes must agree once the
//! files have the values that the messages ask for.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use southd_lab::Goal;
use southd_lab::goal::link;
use southd_protocol::goal::{Update, ValidatedGoal};
use southd_protocol::read;
use southd_protocol::resources::{Nic, PublicIp, VirtualNetwork};

fn update(validated: &mut ValidatedGoal, goal: &Goal) -> Update {
    validated.update(read::bytes(goal.to_json().as_bytes(), None).entries)
}

fn started(goal: &Goal) -> ValidatedGoal {
    let mut validated = ValidatedGoal::default();
    update(&mut validated, goal);
    validated
}

/// Every allocated value, by its owner and its sort.
fn values(validated: &ValidatedGoal) -> BTreeMap<String, String> {
    let (goal, mut all) = (validated.goal(), BTreeMap::new());
    for (name, nic) in goal.all::<Nic>() {
        let ip = &nic.ip_configurations[0];
        all.insert(format!("{name} MAC"), format!("{:?}", nic.mac));
        all.insert(format!("{name} address"), format!("{:?}", ip.address));
        all.extend(ip.port_blocks().first().map(|block| (format!("{name} block"), block.first.to_string())));
    }
    all.extend(
        goal.all::<VirtualNetwork>()
            .map(|(name, it)| (format!("{name} VNI"), format!("{:?}", it.subnets[0].vni))),
    );
    all.extend(goal.all::<PublicIp>().map(|(name, it)| (format!("{name} VIP"), format!("{:?}", it.address))));
    all
}

/// A goal with small ranges, so that allocated values often collide.
fn crowded() -> Goal {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.network("red", 4096, &["10.1.1.0/26"]).balancer("web", &["203.0.113.10"]).snat("web");
    goal.properties("/loadBalancers/web")["outboundPortsPerBackend"] = json!(1600);
    let pool = json!({"resourceId": "p", "properties": {"startIpAddress": "198.51.100.1", "endIpAddress": "198.51.100.40"}});
    let subnet = json!({"resourceId": "s", "properties": {"addressPrefix": "198.51.100.0/24", "isPublic": true, "ipPools": [pool]}});
    goal.put("/logicalNetworks/public", json!({"subnets": [subnet]}))
        .put(
            "/loadBalancerManager/config",
            json!({"vipIpPools": [link("/logicalNetworks/public/subnets/s/ipPools/p")]}),
        )
        .put("/macPools/p", json!({"startMacAddress": "02AA00000000", "endMacAddress": "02AA0000002F"}))
        .put(
            "/virtualNetworkManager/configuration",
            json!({"virtualSubnetIdRange": {"startId": 5000, "endId": 5040}}),
        );
    goal
}

fn add_nic<'a>(goal: &'a mut Goal, id: &str) -> &'a mut Goal {
    goal.nic(id, "h1", "red", &["10.1.1.4"]).join(id, "web").set_nic(id, "privateMacAddress", Value::Null);
    goal.ip_configurations(id).for_each(|ip| drop(ip["privateIPAddress"].take()));
    goal
}

/// Adds a NIC, a network and a public address, with nothing allocated.
fn add(goal: &mut Goal, id: &str) {
    add_nic(goal, id).network(id, 1, &["10.2.0.0/24"]).put(&format!("/publicIPAddresses/{id}"), json!({}));
    goal.properties(&format!("/virtualNetworks/{id}"))["subnets"][0]["properties"]["virtualSubnetId"].take();
}

/// Edits the goal as each message asks, and returns the names of the properties that it wrote.
fn obey(goal: &mut Goal, validated: &ValidatedGoal, update: &Update) -> Vec<String> {
    let problems = validated.refused().flat_map(|(_, problems)| problems).chain(&update.unwritten);
    let write = |problem: &southd_protocol::Problem| {
        let member = problem.message.split_once("; write ").and_then(|(_, rest)| rest.split_once(" there"));
        let member: BTreeMap<String, Value> =
            serde_json::from_str(&format!("{{{}}}", member.unwrap_or_else(|| panic!("{problem}")).0))
                .unwrap();
        let (name, value) = member.into_iter().next().unwrap();
        let mut properties = goal.properties(&problem.resource.as_ref().unwrap().path());
        if let Some((list, _)) = problem.property.split_once('[') {
            properties = &mut properties[list][0]["properties"];
        }
        properties[&name] = value;
        name
    };
    problems.map(write).collect()
}

#[test]
fn adding_and_removing_moves_nothing_and_each_message_says_what_makes_nodes_agree() {
    let (mut refused, mut warned) = (BTreeMap::<_, usize>::new(), 0);
    for round in 0..4 {
        let mut goal = crowded();
        let mut validated = started(&goal);
        for step in 0..36 {
            // Names come in no order. Each third step removes what the one before the last added.
            let id = |step: usize| format!("n{}", (step * 37 + round * 11) % 101);
            match step % 3 {
                2 => goal.0.retain(|reference, _| !reference.ends_with(&format!("/{}", id(step - 2)))),
                _ => add(&mut goal, &id(step)),
            }
            if step == 20 {
                (0..12).for_each(|number| add(&mut goal, &format!("m{round}{number}")));
            }
            let mut before = values(&validated);
            before.retain(|key, _| goal.0.contains_key(key.split(' ').next().unwrap()));
            for attempt in 0.. {
                let said = update(&mut validated, &goal);
                let after = values(&validated);
                assert!(
                    before.iter().all(|(key, value)| after.get(key) == Some(value)),
                    "{before:#?} {after:#?}"
                );
                warned += said.unwritten.len();
                let errors = validated.refused().flat_map(|(_, problems)| problems).count();
                let written = obey(&mut goal, &validated, &said);
                if written.is_empty() {
                    break;
                }
                written.into_iter().take(errors).for_each(|name| *refused.entry(name).or_default() += 1);
                assert!(attempt < 4, "the advice does not help");
                before = after;
            }
            assert_eq!(values(&validated), values(&started(&goal)), "a new node disagrees");
        }
    }
    let sorts =
        ["ipAddress", "outboundPortBlocks", "privateIPAddress", "privateMacAddress", "virtualSubnetId"];
    assert!(refused.keys().eq(sorts) && warned > 0, "{refused:?} {warned}");
}

#[test]
fn a_written_address_does_not_take_a_derived_one_that_is_in_use() {
    let mut goal = crowded();
    let mut validated = started(add_nic(&mut goal, "z"));
    let before = values(&validated);
    let address = validated.goal().all::<Nic>().next().unwrap().1.ip_configurations[0].address.unwrap();
    let said = update(&mut validated, goal.nic("a", "h1", "red", &[&address.to_string()]));
    let (_, problems) = validated.refused().next().unwrap();
    assert!(problems[0].to_string().contains("is in use by /networkInterfaces/z"), "{problems:?}");
    assert_eq!((values(&validated), said.unwritten), (before, vec![]));
}

#[test]
fn a_nic_that_goes_to_another_subnet_gets_the_files_address() {
    let mut goal = crowded();
    let mut validated = started(add_nic(&mut goal, "a").leave("a"));
    let said = update(&mut validated, goal.network("red", 4096, &["10.9.0.0/24"]));
    assert_eq!((values(&validated), said.unwritten), (values(&started(&goal)), vec![]));
}

#[test]
fn lowering_the_size_of_blocks_moves_none_and_raising_it_needs_no_writing() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.network("red", 4096, &["10.1.1.0/24"]).balancer("web", &["203.0.113.10"]).snat("web");
    let join = |goal: &mut Goal, last: u8| {
        goal.nic(&format!("n{last}"), "h1", "red", &[&format!("10.1.1.{last}")])
            .join(&format!("n{last}"), "web");
    };
    (4..68).for_each(|last| join(&mut goal, last));
    let mut validated = started(&goal);
    let before = values(&validated);
    goal.properties("/loadBalancers/web")["outboundPortsPerBackend"] = json!(512);
    for _ in 0..2 {
        assert!(!update(&mut validated, &goal).unwritten.is_empty());
        assert_eq!((values(&validated), validated.refused().count()), (before.clone(), 0));
    }

    let mut told = goal.clone();
    join(&mut told, 99);
    let said = update(&mut validated, &told);
    obey(&mut told, &validated, &said);
    assert_eq!(update(&mut validated, &told).unwritten, []);
    let after = values(&validated);
    assert!(
        before.iter().all(|(key, value)| after[key] == *value)
            && after.contains_key("/networkInterfaces/n99 block")
    );
    assert_eq!(after, values(&started(&told)));

    let mut validated = started(&goal);
    goal.properties("/loadBalancers/web")["outboundPortsPerBackend"] = json!(1000);
    assert_eq!(update(&mut validated, &goal).unwritten, []);
    assert_eq!(values(&validated), values(&started(&goal)));
}
