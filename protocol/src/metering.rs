//! Metering: the billed and unbilled bytes that each subnet has sent.
//!
//! Hosts report running totals, so a report that is repeated is not counted twice.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::counters::Counts;
use crate::{Id, ResourceRef};

/// Metered bytes, split by whether their destination is in the network's `unbilledAddressRanges`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Egress {
    pub billed: u64,
    pub unbilled: u64,
}

/// The bytes that one subnet has sent from one host. The counts begin at zero and only grow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Meter {
    pub network: ResourceRef,
    #[schemars(with = "String")]
    pub subnet: Id,
    #[serde(flatten)]
    pub sent: Egress,
}

/// A host's meters, each under a name that no other meter has or ever had.
pub type Meters = BTreeMap<String, Meter>;

impl Egress {
    pub fn add(&mut self, more: Self) {
        self.billed = self.billed.saturating_add(more.billed);
        self.unbilled = self.unbilled.saturating_add(more.unbilled);
    }

    /// Advances these totals to a meter's `latest` reading, and returns the increase.
    pub fn advance(&mut self, latest: Self) -> Self {
        let new = Self {
            billed: latest.billed.saturating_sub(self.billed),
            unbilled: latest.unbilled.saturating_sub(self.unbilled),
        };
        self.add(new);
        new
    }

    /// These totals as counters of the subnet's network.
    pub fn counts(self, subnet: &Id) -> Counts {
        let named = [("BilledEgressBytes", self.billed), ("UnbilledEgressBytes", self.unbilled)];
        named.map(|(name, bytes)| (format!("{name}/{}", subnet.as_str()), bytes)).into()
    }
}
