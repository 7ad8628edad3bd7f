//! The setting `table-size`, which overrides the sizes of the BPF maps that the goal fills.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use southd_plan::Entries;
use southd_protocol::Kind;
use southd_protocol::resources::quotas::Table;
use southd_protocol::text::quoted;
use southd_vswitch::Sizes;

use crate::Error;

/// Maps that never need more entries than a table, and so are given its size.
const FOLLOWERS: [(Table, &str); 7] = [
    (Table::Endpoints, "tag_members"),
    (Table::Endpoints, "tag_sets"),
    (Table::Counters, "budgets"),
    (Table::Counters, "tenants"),
    (Table::Addresses, "aliases"),
    (Table::Members, "ranks"),
    (Table::Vips, "block_sizes"),
];

/// The most health checks that a host runs by default. Each may hold a socket.
const PROBES: usize = 32_768;

/// The default size of each table on a node of this kind.
fn usual(node: Kind) -> Entries {
    match node {
        Kind::LoadBalancerMuxes => Entries::named(southd_mux::capacities()),
        _ => Entries::named(southd_vswitch::capacities()).with(&Entries::of(Table::Probes, PROBES), u32::max),
    }
}

fn allowed(table: Table) -> RangeInclusive<u32> {
    64..=match table {
        // The flow table counts the flows of only so many NICs.
        Table::Counters => 16_000,
        // Each may need an address on the service link.
        Table::Addresses => 65_000,
        _ => 1 << 24,
    }
}

#[derive(Clone, Default)]
pub struct TableSizes(pub BTreeMap<Table, u32>);

impl TableSizes {
    /// Parses settings such as `rules=262144`. If a table is named twice, the later setting wins.
    pub fn parse(settings: impl IntoIterator<Item = String>) -> Result<Self, Error> {
        let known = usual(Kind::Servers).with(&usual(Kind::LoadBalancerMuxes), u32::max);
        let parse = |setting: String| {
            let refuse = |why: String| Error::Usage(format!("--table-size {}: {why}", quoted(&setting)));
            let (name, size) = setting.split_once('=').ok_or_else(|| refuse("write TABLE=ENTRIES".into()))?;
            let table = name.trim().parse().ok().filter(|table| known[*table] > 0).ok_or_else(|| {
                let names: Vec<&str> = known.iter().map(|(table, _)| table.into()).collect();
                refuse(format!("the tables are {}; --max-flows sizes the flow table", names.join(", ")))
            })?;
            let range = allowed(table);
            let size = size.trim().parse().ok().filter(|size| range.contains(size));
            Ok((
                table,
                size.ok_or_else(|| {
                    refuse(format!("its size must be from {} to {}", range.start(), range.end()))
                })?,
            ))
        };
        settings.into_iter().map(parse).collect::<Result<_, Error>>().map(Self)
    }

    /// The size of each table that a node of this kind has.
    pub fn capacities(&self, node: Kind) -> Entries {
        let size =
            |(table, usual): (Table, u32)| (table.into(), self.0.get(&table).copied().unwrap_or(usual));
        Entries::named(usual(node).iter().map(size))
    }

    /// The overridden sizes, by the names of the BPF maps.
    pub fn of_maps(&self) -> Sizes {
        let followers = FOLLOWERS.iter().filter_map(|(table, map)| Some((*map, *self.0.get(table)?)));
        self.0.iter().map(|(table, size)| (table.into(), *size)).chain(followers).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_is_named() {
        for (setting, cause) in [
            ("rules", "write TABLE=ENTRIES"),
            ("flows=1024", "the tables are ports, "),
            ("rules=1k", "from 64 to 16777216"),
            ("counters=20000", "from 64 to 16000"),
        ] {
            let error = TableSizes::parse([setting.into()]).err().unwrap().to_string();
            assert!(error.contains(setting) && error.contains(cause), "{error}");
        }
    }
}
