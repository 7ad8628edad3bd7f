//! Tests of connection tracking, also under a SYN flood.

use crate::frames::*;
use crate::rig::*;

fn held(rig: &Rig) -> u64 {
    rig.0.families().unwrap().iter().map(|(_, flows)| flows).sum()
}

#[test]
fn known_flows_stay_when_the_pool_grows() {
    let (mut rig, flows) = (Rig::new(1..=2), flows(0..100));
    let (tcp, udp) = (rig.establish(&flows), rig.deliver_all(&flows, Flow::udp));
    rig.set_pool(1..=8, []);
    assert_eq!(rig.deliver_all(&flows, Flow::ack), tcp);
    assert_eq!(rig.deliver_all(&flows, Flow::udp), udp);
    assert!(rig.establish(&crate::rig::flows(100..200)).contains(&8));
}

#[test]
fn a_back_end_out_of_rotation_keeps_only_its_open_tcp_connections() {
    let (mut rig, flows) = (Rig::new([1]), flows(0..2));
    assert_eq!([rig.establish(&flows), rig.deliver_all(&flows, Flow::udp)], [[1, 1]; 2]);
    rig.set_pool([], [1]);
    assert_eq!(rig.deliver_all(&flows, Flow::ack), [1, 1]);
    assert_eq!(rig.deliver(&flows[0].udp()), None);
    rig.set_pool([2], [1]);
    assert_eq!([Flow::ack, Flow::udp].map(|frame| rig.deliver_all(&flows, frame)), [[1, 1], [2, 2]]);
    rig.set_pool([2], []);
    assert_eq!(rig.deliver_all(&flows, Flow::ack), [2, 2]);
}

#[test]
fn a_tuple_that_is_used_again_is_chosen_afresh() {
    let flows = flows(0..100);
    let afresh = Rig::new(1..=8).establish(&flows);
    for end in [Flow::fin, Flow::rst] {
        let mut rig = Rig::new(1..=2);
        let before = rig.establish(&flows);
        rig.set_pool(1..=8, []);
        // Neither a repeated SYN nor the close itself moves a connection.
        for frame in [Flow::syn, end, Flow::ack] {
            assert_eq!(rig.deliver_all(&flows, frame), before);
        }
        assert_eq!(rig.establish(&flows), afresh);
        assert_eq!(held(&rig), 100);
    }
}

#[test]
fn a_syn_flood_of_ten_times_the_capacity_evicts_no_established_flow() {
    let (mut rig, known) = (Rig::new(1..=2), flows(0..CAPACITY / 2));
    let backends = rig.establish(&known);
    // With the larger pool, a connection that was no longer tracked would probably move.
    rig.set_pool(1..=16, []);
    for flow in flows(CAPACITY..11 * CAPACITY) {
        // Each SYN is retransmitted, and then the real owner of its spoofed source sends a RST.
        assert!([flow.syn(), flow.syn(), flow.rst()].iter().all(|frame| rig.deliver(frame).is_some()));
    }
    assert_eq!(rig.deliver_all(&known, Flow::ack), backends);
    rig.establish(&flows(CAPACITY / 2..CAPACITY));
    assert_eq!((held(&rig), VIPS.map(|vip| rig.traffic(vip).not_held)), (CAPACITY.into(), [0; 2]));
}

#[test]
fn a_full_table_is_counted_and_still_forwards() {
    let (mut rig, known, late) = (Rig::new(1..=2), flows(0..CAPACITY), flows(CAPACITY..CAPACITY + 100));
    let (backends, of_late) = (rig.establish(&known), rig.establish(&late));
    assert_eq!(rig.deliver_all(&late, Flow::ack), of_late);
    assert_eq!((held(&rig), VIPS.map(|vip| rig.traffic(vip).not_held)), (CAPACITY.into(), [50; 2]));
    rig.0.audit.is_due = true;
    rig.set_pool(1..=16, []);
    assert_eq!(rig.deliver_all(&known, Flow::ack), backends);
    assert_eq!(held(&rig), u64::from(CAPACITY));
}
