//! Tests that a flood at one network's VIP does not evict another network's connections.

use std::sync::Arc;

use southd_balancer::{Group, Service};
use southd_mux::Tables;
use southd_shares::Shared;
use southd_tables::mux::ShardedTables;

use crate::frames::*;
use crate::rig::*;

const RED: u64 = 10;
const BLUE: u64 = 20;

/// Two networks. Blue has the IPv4 VIP and the back ends up to `last`. Red has the IPv6 VIP and back end 64.
fn two_tenants(last: u64) -> Tables<()> {
    let mut both = tables((1..=last).map(|id| (id, true)).collect());
    let mut blue = Arc::into_inner(both.groups.remove(&1).unwrap()).unwrap();
    let of_red = |service: &mut Service| service.vip == VIPS[1];
    let red = Group {
        steering: Default::default(),
        owner: (),
        services: blue.services.extract_if(.., of_red).map(with_pool_2).collect(),
        pools: [(2, [(64, true)].into())].into(),
        backends: blue.backends.split_off(&64),
    };
    Tables { groups: [(1, blue.into()), (2, red.into())].into(), ..both }
}

fn with_pool_2(service: Service) -> Service {
    let target = southd_balancer::Target::Pool {
        pool: 2,
        affinity: southd_balancer::Affinity::Connection,
        idle_seconds: 240,
    };
    Service { target, ..service }
}

/// The first group takes blue's share, and the second red's.
fn charged(tables: Tables<()>) -> ShardedTables<()> {
    let groups = tables.groups.values().cloned().zip([BLUE, RED]);
    ShardedTables { groups: tables.groups.keys().copied().zip(groups).collect(), ..(&tables).into() }
}

fn rig() -> Rig {
    let mut rig = Rig::new([]);
    rig.0.set_shares([(RED, Default::default()), (BLUE, Default::default())].into());
    assert!(rig.0.apply_sharded(&charged(two_tenants(2))).is_empty());
    rig
}

fn refused(rig: &Rig, network: u64, table: Shared) -> u64 {
    rig.0.shares().usage().unwrap().iter().find(|it| (it.0, it.1) == (network, table)).unwrap().2.refused
}

#[test]
fn a_syn_flood_at_another_network_evicts_no_opening_connection() {
    let (mut rig, blue) = (rig(), Vec::from_iter((0..16).map(|client| Flow::new(client, VIPS[0], WEB))));
    let backends = rig.deliver_all(&blue, Flow::syn);
    // With the larger pool, a connection that was no longer tracked would probably move.
    assert!(rig.0.apply_sharded(&charged(two_tenants(16))).is_empty());
    for client in 0..4 * CAPACITY {
        rig.run(southd_mux::Hook::Xdp, &Flow::new(client, VIPS[1], WEB).syn());
    }
    assert!(refused(&rig, RED, Shared::Openings) > CAPACITY.into());
    assert_eq!(rig.deliver_all(&blue, Flow::ack), backends);
}

#[test]
fn a_flood_of_first_fragments_at_another_network_loses_no_datagram() {
    let (rig, [first, last]) = (rig(), Flow::new(1, VIPS[0], WEB).fragments(1));
    let backend = rig.deliver(&first).unwrap();
    for id in 0..20_000 {
        rig.run(southd_mux::Hook::Xdp, &Flow::new(1, VIPS[1], WEB).fragments(id)[0]);
    }
    assert!(refused(&rig, RED, Shared::Fragments) > 8192);
    assert_eq!(rig.deliver(&last), Some(backend));
    // The flooding network's own fragments are still tracked, as long as the unreserved map keeps them.
    assert_eq!(rig.deliver(&Flow::new(1, VIPS[1], WEB).fragments(19_999)[1]), Some(64));
}

#[test]
fn a_network_gets_its_connections_back_when_they_end() {
    let (mut rig, red) = (rig(), Vec::from_iter((0..CAPACITY).map(|client| Flow::new(client, VIPS[1], WEB))));
    rig.establish(&red);
    assert_eq!(refused(&rig, RED, Shared::Connections), u64::from(CAPACITY / 4));
    rig.0.visit_connections(|_| true).unwrap();
    rig.0.audit.is_due = true;
    rig.0.apply_sharded(&charged(two_tenants(2)));
    rig.establish(&red[..usize::from(CAPACITY / 2)]);
    assert_eq!(refused(&rig, RED, Shared::Connections), u64::from(CAPACITY / 4));
}
