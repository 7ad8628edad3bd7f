//! `quotas`: the most that one virtual network may use of each table of a node. The specification has no such property.

use std::collections::BTreeMap;

use strum::{Display, EnumCount, EnumIter, EnumString, IntoEnumIterator, IntoStaticStr};

use crate::Code;
use crate::fields::Fields;

/// A table or queue that the networks on a node share. `docs/concepts/shares.md` says what each holds.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Display,
    EnumCount,
    EnumIter,
    EnumString,
    IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Table {
    // Tables that the goal fills.
    Ports,
    Counters,
    Addresses,
    Meters,
    Stations,
    Endpoints,
    Floods,
    Routes,
    Prefixes,
    Mirrors,
    Nodes,
    Acls,
    Rules,
    Hits,
    Classes,
    Inbound,
    Outbound,
    Probes,
    Vips,
    Blocks,
    NextHops,
    Services,
    Backends,
    Members,
    Chunks,
    // Tables and queues that traffic fills.
    Flows,
    Connections,
    Requests,
    Queries,
    Records,
    Sockets,
    Logs,
}

impl Table {
    /// Whether the table's entries describe nodes, and so belong to no tenant.
    pub fn is_of_nodes(self) -> bool {
        matches!(self, Self::Nodes | Self::NextHops)
    }
}

/// The quota of each table. A table that is not listed has none.
pub type Quotas = BTreeMap<Table, u32>;

pub(super) fn read(fields: &mut Fields<'_>, name: &'static str) -> Quotas {
    let read = |fields: &mut Fields<'_>| {
        let tables = Table::iter().filter(|table| !table.is_of_nodes());
        let quota = |table: Table| Some((table, fields.optional(table.into(), Code::InvalidParameterValue)?));
        Some(tables.filter_map(quota).collect())
    };
    fields.object(name, read).unwrap_or_default()
}
