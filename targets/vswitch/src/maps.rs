//! The list of the maps that the agent writes. `Maps` has a table for each, and `Rows` a list of entries for each.

use crate::layout::*;

southd_bpf::maps! {
    acls: ACLS<u64, acl>, Agent;
    addresses: ADDRESSES<address_key, address>, Agent;
    aliases: ALIASES<u32, alias>, Agent;
    budgets: BUDGETS<u64, budget>, Programs;
    classes: CLASSES<class_key, rule_set>, Agent;
    config: CONFIG<u32, config>, Agent;
    counters: COUNTERS<u64, counters>, Programs;
    endpoints: ENDPOINTS<endpoint_key, endpoint>, Agent;
    floods: FLOODS<flood_key, flood>, Agent;
    hits: HITS<u64, u64>, Programs;
    inbound: INBOUND<dnat_key, translation>, Agent;
    meters: METERS<u64, meter>, Programs;
    mirrors: MIRRORS<u64, mirror>, Agent;
    next_hop_groups: NEXT_HOP_GROUPS<id_key, next_hop_group>, Agent;
    nodes: NODES<ip, u32>, Agent;
    outbound: OUTBOUND<snat_key, translation>, Agent;
    ports: PORTS<u32, port>, Agent;
    prefixes: PREFIXES<prefix_key, u32>, Agent;
    routes: ROUTES<prefix_key, route>, Agent;
    rules: RULES<rule_key, rule>, Agent;
    stations: STATIONS<fdb_key, fdb_entry>, Agent;
    tag_members: TAG_MEMBERS<prefix_key, u64>, Agent;
    tag_sets: TAG_SETS<id_key, tag_set>, Agent;
    tenants: TENANTS<u64, u64>, Agent;
}

/// A word of flags, with those of `bits` that are set.
pub(crate) fn flags<const N: usize>(bits: [(u32, bool); N]) -> u32 {
    bits.into_iter().filter(|(_, is_set)| *is_set).map(|(bit, _)| bit).sum()
}
