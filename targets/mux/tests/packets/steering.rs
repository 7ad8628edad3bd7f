//! Tests of back-end selection for packets of no tracked connection.

use std::collections::BTreeSet;

use southd_mux::DropReason::*;

use crate::frames::*;
use crate::rig::*;

#[test]
fn an_affinity_hashes_only_what_it_names() {
    let rig = Rig::new(1..=8);
    for vip in VIPS {
        // Whether the choice follows the client's address, its port, and the protocol.
        for (port, expected) in [
            (WEB, [true; 3]),
            (BY_SOURCE, [true, false, false]),
            (BY_SOURCE_AND_PROTOCOL, [true, false, true]),
        ] {
            let clients: Vec<_> = (0..40).map(|client| Flow::new(client, vip, port)).collect();
            let ports: Vec<_> = (2000..2040).map(|port| clients[0].with_source_port(port)).collect();
            let varies = |flows| BTreeSet::from_iter(rig.deliver_all(flows, Flow::syn)).len() > 1;
            let by_protocol = rig.deliver_all(&clients, Flow::syn) != rig.deliver_all(&clients, Flow::udp);
            assert_eq!([varies(&clients), varies(&ports), by_protocol], expected, "{vip} {port}");
        }
    }
}

#[test]
fn two_muxes_agree_whatever_pools_they_had_before() {
    let (one, mut other, flows) = (Rig::new(1..=5), Rig::new(3..=20), flows(0..1000));
    other.set_pool(1..=5, [6]);
    assert_eq!(one.deliver_all(&flows, Flow::syn), other.deliver_all(&flows, Flow::ack));
}

/// The hash must never change, because during an upgrade MUXes of two releases share the flows.
#[test]
fn every_release_makes_these_choices() {
    assert_eq!(Rig::new(1..=9).deliver_all(&flows(0..12), Flow::syn), [7, 1, 3, 5, 7, 1, 3, 1, 8, 5, 8, 7]);
}

#[test]
fn back_ends_share_evenly_and_removing_one_moves_only_about_its_share() {
    let flows = flows(0..6000);
    for count in [2, 3, 5, 17, 40] {
        let before = Rig::new(1..=count).deliver_all(&flows, Flow::syn);
        let after = Rig::new(2..=count).deliver_all(&flows, Flow::syn);
        let share = flows.len() / usize::from(count);
        let is_about_a_share = |flows: usize| flows.abs_diff(share) < 5 * share.isqrt();
        for backend in 1..=count {
            let has = before.iter().filter(|chosen| **chosen == backend).count();
            assert!(is_about_a_share(has), "{backend} of {count} has {has}");
        }
        let moved = before.iter().zip(&after).filter(|(before, after)| before != after).count();
        assert!(is_about_a_share(moved) && !after.contains(&1), "{moved} moved among {count}");
    }
}

#[test]
fn a_pool_with_none_in_rotation_takes_no_new_flow() {
    let (mut rig, flows) = (Rig::new([1]), flows(0..2));
    rig.set_pool([], [1]);
    flows.iter().for_each(|flow| assert_eq!(rig.refusal(flow.to.ip(), &flow.syn()), NoBackend));
    rig.set_pool([1], []);
    assert_eq!(rig.deliver_all(&flows, Flow::syn), [1, 1]);
}

#[test]
fn fragments_go_where_a_whole_datagram_goes() {
    let mut rig = Rig::new(1..=8);
    for port in [WEB, BY_SOURCE, 1024, 1024 + BLOCK] {
        // One client's datagrams are all under way at once, and differ only in their identifiers.
        let flows =
            (2000..2020).flat_map(|id| VIPS.map(|vip| (Flow::new(1, vip, port).with_source_port(id), id)));
        let begun: Vec<_> = flows.map(|(flow, id)| (flow, id, rig.deliver(&flow.fragments(id)[0]))).collect();
        for (flow, id, backend) in begun {
            assert!(backend.is_some(), "{flow:?}");
            assert_eq!([rig.deliver(&flow.fragments(id)[1]), rig.deliver(&flow.udp())], [backend; 2]);
        }
    }
    for vip in VIPS {
        // This reuses an identifier that led to a back end.
        let [first, last] = Flow::new(1, vip, 22).fragments(2000);
        assert_eq!((rig.refusal(vip, &first), rig.deliver(&last)), (NoService, None));
    }
    rig.await_drops(&tables((1..=8).map(|id| (id, true)).collect()), 4);
    assert_eq!(VIPS.map(|vip| rig.traffic(vip).drops), [[(NoService, 1), (LoneFragment, 1)]; 2]);
}

#[test]
fn an_error_reaches_the_back_end_of_its_flow_even_at_a_mux_that_never_saw_that() {
    let (mut rig, stranger, flows) = (Rig::new(1..=4), Rig::new(1..=4), flows(0..100));
    let error = |flow: Flow| error_about(&flow.reversed().ack(), flow.to.ip());
    let backends = rig.establish(&flows);
    assert_eq!(stranger.deliver_all(&flows, error), backends);
    assert_eq!(VIPS.map(|vip| stranger.traffic(vip).opened), [0; 2]);
    rig.set_pool(1..=16, []);
    assert_eq!(rig.deliver_all(&flows, error), backends);
}

#[test]
fn replies_and_errors_for_an_outbound_port_reach_the_owner_of_its_block() {
    let rig = Rig::new(5..=8);
    let [second, end] = [1024 + BLOCK, 1024 + 2 * BLOCK];
    for vip in VIPS {
        for (port, owner) in [
            (1023, None),
            (1024, Some(1)),
            (second - 1, Some(1)),
            (second, Some(2)),
            (end - 1, Some(2)),
            (end, None),
        ] {
            let (inward, outward) = (Flow::new(1, vip, port), Flow::new(1, vip, port).reversed());
            let errors =
                [outward.syn(), outward.udp(), outward.echo(port, false)].map(|it| error_about(&it, vip));
            for frame in [inward.ack(), inward.udp(), inward.echo(port, true)].iter().chain(&errors) {
                assert_eq!(rig.deliver(frame), owner, "{port}: {frame:02x?}");
            }
            assert_eq!(rig.refusal(vip, &inward.echo(port, false)), NoService);
        }
        assert_eq!(rig.traffic(vip).opened, 0);
    }
}

#[test]
fn the_verifier_takes_every_program_with_room_to_spare() {
    southd_bpf::require_headroom(&Rig::new([1]).0.program_sizes().unwrap_or_else(|error| panic!("{error}")));
}

#[test]
fn shares_of_new_connections_are_within_two_percent_of_the_weights() {
    let (mut rig, weights) = (Rig::new([]), [(1, 100), (2, 300), (3, 600), (4, 0)]);
    let mut weighted = tables((1..=4).map(|id| (id, true)).collect());
    std::sync::Arc::get_mut(weighted.groups.get_mut(&1).unwrap()).unwrap().steering.weights = weights.into();
    assert!(rig.0.apply(&weighted).is_empty());
    let clients = flows(0..50_000);
    let clients =
        Vec::from_iter([1, 2, 3].iter().flat_map(|port| clients.iter().map(|it| it.with_source_port(*port))));
    let backends = rig.deliver_all(&clients, Flow::syn);
    for (backend, weight) in weights {
        let count = backends.iter().filter(|it| u64::from(**it) == backend).count() as f64;
        let due = clients.len() as f64 * f64::from(weight) / 1000.0;
        assert!((count - due).abs() <= 0.02 * due, "{backend} has {count}, not {due}");
    }
}
