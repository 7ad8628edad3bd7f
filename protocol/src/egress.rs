//! The bytes that subnets have sent, in a form that can be repeated and never counts twice.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::counters::Counts;
use crate::{Id, ResourceRef};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Egress {
    pub billed: u64,
    pub unbilled: u64,
}

/// One meter on one host. Its counts begin at zero and only grow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Meter {
    pub network: ResourceRef,
    #[schemars(with = "String")]
    pub subnet: Id,
    #[serde(flatten)]
    pub sent: Egress,
}

/// By a name that no other meter has, or ever had.
pub type Meters = BTreeMap<String, Meter>;

impl Egress {
    pub fn add(&mut self, more: Self) {
        self.billed = self.billed.saturating_add(more.billed);
        self.unbilled = self.unbilled.saturating_add(more.unbilled);
    }

    /// Moves on to a meter's `latest` counts, and gives what is new in them.
    pub fn advance(&mut self, latest: Self) -> Self {
        let new = Self {
            billed: latest.billed.saturating_sub(self.billed),
            unbilled: latest.unbilled.saturating_sub(self.unbilled),
        };
        self.add(new);
        new
    }

    /// As counters of the subnet's network.
    pub fn counts(self, subnet: &Id) -> Counts {
        let named = [("BilledEgressBytes", self.billed), ("UnbilledEgressBytes", self.unbilled)];
        named.map(|(name, bytes)| (format!("{name}/{}", subnet.as_str()), bytes)).into()
    }
}
