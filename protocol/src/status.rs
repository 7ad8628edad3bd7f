//! The report that the `status` commands print. The types of `configurationState` (section 2.2.4) are exported from
//! here too.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::ResourceRef;
pub use crate::configuration_state::{ConfigurationState, now, time};
use crate::counters::Counter;
pub use crate::finding::{Detail, Finding, StateCode, Status};
use crate::tenant_state::TenantState;
use crate::text::OneLine;

/// What `status --json` prints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The node that the report is about. Absent in the controller's report, which covers all nodes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<ResourceRef>,
    pub revision: u64,
    pub resources: Vec<ResourceReport>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ResourceReport {
    pub resource_ref: ResourceRef,
    pub properties: Observed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Observed {
    pub configuration_state: ConfigurationState,
    pub counters: Vec<Counter>,
    /// The state of connections and BGP peers, if the resource is a virtual gateway.
    #[serde(flatten)]
    pub tenant: Option<TenantState>,
}

impl Report {
    /// Whether nothing is `Failure` or `InProgress`.
    pub fn is_settled(&self) -> bool {
        self.resources
            .iter()
            .all(|resource| resource.properties.configuration_state.status < Status::InProgress)
    }
}

impl Observed {
    /// Packets out, packets in and packets dropped, for a resource that counts them.
    fn traffic(&self) -> Option<[u64; 3]> {
        let count = |name: String| {
            self.counters.iter().find(|counter| counter.name == name).map(|counter| counter.current_value)
        };
        let sum = |stem| {
            ["", "IPv4", "IPv6"]
                .into_iter()
                .filter_map(|family| count(format!("{stem}{family}")))
                .reduce(u64::saturating_add)
        };
        if let Some((received, dropped)) = sum("TotalPackets").zip(sum("DroppedPackets")) {
            return Some([received.saturating_sub(dropped), received, dropped]);
        }
        let count = |name: &str| count(name.to_owned());
        let dropped = count("DropPacketsOut")?.saturating_add(count("DropPacketsIn")?);
        Some([count("TotalPacketsOut")?, count("TotalPacketsIn")?, dropped])
    }
}

/// Prints the report as a table: a line for each resource, with its findings below it.
impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.node {
            Some(node) => writeln!(f, "{node}, revision {}\n", self.revision)?,
            None => writeln!(f, "revision {}\n", self.revision)?,
        }
        let names: Vec<_> = self.resources.iter().map(|resource| resource.resource_ref.to_string()).collect();
        let width = names.iter().map(|name| name.chars().count()).fold("RESOURCE".len(), usize::max);
        writeln!(f, "{:width$}  {:13} {:>10} {:>10} {:>8}", "RESOURCE", "STATUS", "OUT", "IN", "DROPPED")?;
        for (name, resource) in names.iter().zip(&self.resources) {
            let state = &resource.properties.configuration_state;
            match resource.properties.traffic() {
                Some([sent, received, dropped]) => {
                    writeln!(f, "{name:width$}  {:13} {sent:>10} {received:>10} {dropped:>8}", state.status)?;
                }
                None => writeln!(f, "{name:width$}  {}", state.status)?,
            }
            for detail in &state.detailed_info {
                writeln!(f, "  {}: {}", detail.code, OneLine(&detail.message))?;
            }
        }
        Ok(())
    }
}
