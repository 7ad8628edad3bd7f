//! The sizes of the switch's tables and queues.

use std::collections::BTreeMap;

use southd_shares::{Shared, reserved};

use crate::layout::{self, *};
use crate::maps;

/// The most DNS packets that all guests together may send in a tenth of a second.
const QUERIES_PER_TENTH: u32 = 2000;
/// The size of the kernel's header on each item of a ring buffer.
const RING_HEADER_BYTES: usize = 8;

/// The name and the size of each table that the agent fills.
pub fn capacities() -> impl Iterator<Item = (&'static str, u32)> {
    maps::CAPACITIES.iter().chain(southd_balancer::capacities()).copied()
}

/// The sizes of the tables and queues that packets fill.
pub(crate) fn shared(max_flows: u32) -> BTreeMap<Shared, u32> {
    let items = |bytes: u32, item: usize| bytes / (item + RING_HEADER_BYTES) as u32;
    let own = [
        (Shared::Flows, max_flows),
        (Shared::Fragments, reserved(RESERVED_FRAGMENTS).capacity),
        (Shared::Sightings, reserved(RESERVED_SIGHTINGS).capacity),
        (Shared::Probed, reserved(RESERVED_PROBED).capacity),
        (Shared::Requests, REQUESTS.capacity / REQUEST_SLOT),
        (Shared::Queries, QUERIES_PER_TENTH),
        (Shared::Records, items(RECORDS.capacity, size_of::<layout::flow_log_record>())),
    ];
    southd_balancer::shared(max_flows / 8).into_iter().chain(own).collect()
}
