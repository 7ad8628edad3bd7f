//! Tests of full tables, of each network's share of them, and of the programs' room within the kernel's limits.

use std::sync::Arc;

use southd_shares::{Shared, Usage};
use southd_vswitch::*;

use crate::odd_frames::*;

#[test]
fn a_full_table_fails_the_owners_that_do_not_fit_until_there_is_room() {
    let with_nodes = |numbers: std::ops::Range<u32>| {
        let (mut tables, nodes) =
            (tables(), numbers.map(|number| (number.to_be_bytes().into(), "node")).collect());
        Arc::get_mut(&mut tables.host).unwrap().nodes = nodes;
        tables
    };
    let (mut switch, outcomes) = switch(&with_nodes(0..16_385));
    assert_eq!(outcomes, Outcomes::from([("node", "the nodes table is full at 16384 entries".into())]));
    assert!(fate(&switch, &raw(ipv4(5), 17, &[&udp(80)])).0);
    assert_eq!(switch.apply(&with_nodes(100..16_484)), Outcomes::new());
}

#[test]
fn a_filter_that_does_not_fit_takes_no_room_from_the_others() {
    let mut tables = tables();
    let add = |tables: &mut Tables<_>, owner, counter, rules| {
        let (verdict, any) = (Verdict { allows: true, counter, logs: false }, || AddressSet::Any);
        let rule = |_| Rule {
            protocol: None,
            source: any(),
            destination: any(),
            source_ports: None,
            destination_ports: None,
            more_ports: Default::default(),
            icmp: [None; 2],
            verdict,
        };
        let filter = Filter { rules: (0..rules).map(rule).collect(), otherwise: verdict };
        tables.filters.insert(filter.id(), Arc::new((owner, filter)));
    };
    (0..8).for_each(|number| add(&mut tables, "large", number, 16_384));
    let (mut switch, outcomes) = switch(&tables);
    assert_eq!(outcomes, Outcomes::from([("large", "the rules table is full at 131072 entries".into())]));
    add(&mut tables, "small", 9, 100);
    assert_eq!(switch.apply(&tables), outcomes);
    assert!(fate(&switch, &raw(ipv4(5), 17, &[&udp(80)])).0);
}

#[test]
fn the_flows_of_a_nic_that_has_left_are_removed() {
    let ((mut switch, _), mut flows) = (switch(&tables()), Vec::new());
    assert!(fate(&switch, &raw(ipv4(5), 17, &[&udp(80)])).0);
    for members in [2, 1] {
        let mut tables = tables();
        Arc::get_mut(tables.networks.get_mut(&1).unwrap()).unwrap().members.truncate(members);
        switch.audit.is_due = true;
        switch.apply(&tables);
        flows.push(switch.node_traffic().unwrap().flows);
    }
    assert_eq!(flows, [2, 1]);
}

/// The same network, sharing each table with a second one. With `logs`, the peer's ACL writes flow logs.
fn sharing(logs: bool) -> Switch<&'static str> {
    let (mut switch, mut tables) = (Switch::load(None, 1024).unwrap(), tables());
    Arc::get_mut(&mut tables.host).unwrap().audits = logs;
    for filter in tables.filters.values_mut() {
        Arc::get_mut(filter).unwrap().1.otherwise.logs = logs;
    }
    switch.set_shares([1, 2].map(|network| (network, Default::default())).into());
    assert_eq!(switch.apply(&tables), Outcomes::new());
    switch
}

fn usage(switch: &Switch<&str>, table: Shared) -> Usage {
    switch.shares().usage().unwrap().into_iter().find(|it| (it.0, it.1) == (1, table)).unwrap().2
}

#[test]
fn a_fragment_within_the_networks_share_outlasts_a_flood_of_others() {
    const ID_FIELD: usize = 18;
    let switch = sharing(false);
    let fragment = |id: u16, field: [u8; 2]| {
        patched(raw(ipv4(5), 17, &[&udp(80), &[0; 8]]), ID_FIELD, [id.to_be_bytes(), field].as_flattened())
    };
    (0..10_000).for_each(|id| assert!(switch.test_run(&fragment(id, [0x20, 0])).unwrap().is_some()));
    assert!(usage(&switch, Shared::Fragments).refused > 8192);
    // The unreserved map has evicted the 100th datagram. Its later fragment has no ports, so the ACL denies
    // it.
    let passes = |id| switch.test_run(&fragment(id, [0, 2])).unwrap().is_some();
    assert!(passes(0) && passes(9999) && !(50..150).all(passes));
}

#[test]
fn a_network_that_fills_a_queue_to_the_agent_leaves_the_reserve_free() {
    /// How many usual requests a long one counts as.
    const SLOTS: u64 = 3;
    let switch = sharing(true);
    let mut solicitation = raw(ipv6(v6(4)), 58, &[&[133, 0, 0, 0, 0, 0, 0, 0], &[0; 1000]]);
    solicitation[..6].copy_from_slice(&[0x33, 0x33, 0, 0, 0, 2]);
    // Nothing reads the queue, and each NIC may add only 50 items a second.
    let started = std::time::Instant::now();
    while usage(&switch, Shared::Requests).refused == 0 {
        assert!(started.elapsed().as_secs() < 60);
        switch.test_run(&solicitation).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    let limits = switch.shares().limits().find(|it| it.0 == Shared::Requests).unwrap().1;
    let mut requests = switch.requests().unwrap();
    let waiting = std::iter::from_fn(|| requests.pop()).count() as u64 * SLOTS;
    assert!((limits.open..limits.open + 4 * limits.guaranteed).contains(&waiting), "{waiting}");

    assert!(!fate(&switch, &raw(ipv4(5), 17, &[&udp(81)])).0);
    assert!(switch.records().unwrap().pop().is_some_and(|record| !record.allows));
}

#[test]
fn a_network_is_charged_for_its_flows_until_they_are_removed() {
    let mut switch = sharing(false);
    assert!(fate(&switch, &raw(ipv4(5), 17, &[&udp(80)])).0);
    assert_eq!(usage(&switch, Shared::Flows).used, 2);
    switch.visit_flows(|flow| flow.is_inbound).unwrap();
    assert_eq!(usage(&switch, Shared::Flows).used, 1);
    switch.audit.is_due = true;
    switch.apply(&tables());
    assert_eq!(usage(&switch, Shared::Flows).used, 1);
}

#[test]
fn the_verifier_takes_every_program_with_room_to_spare() {
    let (mut switch, _) = switch(&tables());
    assert!(!switch.import_flows(OWN_ID, b"of another build").unwrap());
    southd_bpf::require_headroom(&switch.program_sizes().unwrap_or_else(|error| panic!("{error}")));
}
