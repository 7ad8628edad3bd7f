//! The status findings of resources and networks that have run out of room in a shared table.

use std::collections::BTreeMap;

use southd_protocol::status::Finding;
use southd_protocol::text::counted;

use super::Draft;
use super::findings::code;
use crate::node::shares::{Networks, TablePressure};
use crate::node::step::Step;

impl Draft<'_> {
    /// Adds a warning to each network that lacks room, and to the node. Only the node's warning names the network that
    /// uses most, so that no tenant learns of another.
    pub fn add_shortages(&mut self, step: &Step<'_>, networks: &Networks, table_pressure: &TablePressure) {
        let (node, mut by_table) = (step.node, BTreeMap::<_, usize>::new());
        let warning = |message| Some(Finding::warning(code(node), message));
        for (reference, withheld) in step.admission.withheld() {
            let (table, network) = (withheld.shortage.table, &withheld.shortage.network);
            *by_table.entry(table).or_default() += 1;
            if network != reference && network != node && self.findings.contains_key(network) {
                self.add(
                    network,
                    warning(format!("{reference} does not fit in the {table} table of {node}")),
                );
            }
        }
        for (table, count) in by_table {
            let fullest = step.admission.used().iter().max_by_key(|(_, entries)| entries[table]);
            let fullest = fullest.map(|(network, _)| format!("; {network} has the most entries in it"));
            let (resources, fullest) = (counted(count, "resource"), fullest.unwrap_or_default());
            self.add(node, warning(format!("the {table} table has no room for {resources}{fullest}")));
        }
        for (table, network, fullest) in &table_pressure.lately {
            let Some((network, fullest)) = networks.name(*network).zip(networks.name(*fullest)) else {
                continue;
            };
            let refused = format!("has lately been refused entries in the {table} table");
            let remedy = "raise the network's quota or the agent's max-flows";
            if self.findings.contains_key(network) {
                self.add(network, warning(format!("it {refused} of {node}; {remedy}")));
            }
            self.add(node, warning(format!("{network} {refused}; {fullest} has the most entries in it")));
        }
    }
}
