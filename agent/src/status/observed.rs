//! `Observed`, the failures and obstacles that the targets report after a step.

use std::collections::BTreeSet;
use std::net::IpAddr;

use southd_protocol::ResourceRef;
use southd_protocol::status::{Finding, StateCode};

/// What could not be programmed, and what else in the kernel gets in the way.
#[derive(Clone, Default, PartialEq)]
pub struct Observed {
    pub tables: southd_vswitch::Outcomes<ResourceRef>,
    /// Why the last resync could not renew the pinned maps or remove old flows. Forwarding goes on.
    pub upkeep: Option<String>,
    pub kernel: southd_kernel::Outcomes,
    /// The links on which another program's tc filter runs before southd's.
    pub preceded: BTreeSet<u32>,
    /// The addresses to which there is no route.
    pub unroutable: BTreeSet<IpAddr>,
}

impl Observed {
    pub(super) fn upkeep_finding(&self) -> Option<Finding> {
        self.upkeep.as_ref().map(|cause| Finding::warning(StateCode::Unknown, cause))
    }

    pub fn is_as_planned(&self) -> bool {
        self.tables.is_empty() && self.kernel == southd_kernel::Outcomes::default()
    }
}
