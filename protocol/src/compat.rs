//! The names that release 0.1.0 gave to items of this crate. Each is a deprecated alias of the present name.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::dependencies::Dirty;
use crate::goal::{Changed, Goal, LbService, Peer};
use crate::links::Users;
use crate::resources::VirtualGateway;
use crate::tenant_state::TenantState;
use crate::tree::Address;
use crate::{Document, Problem, ResourceRef};

#[deprecated(note = "use `ValidatedGoal`")]
pub type Ledger = crate::goal::ValidatedGoal;
#[deprecated(note = "use `LbService`")]
pub type Offer<'a> = LbService<'a>;
#[deprecated(note = "use `SnatRange`")]
pub type Outlet<'a> = crate::goal::SnatRange<'a>;
#[deprecated(note = "use `LbStatus`")]
pub type Assessment = crate::vip_state::LbStatus;

#[deprecated(note = "use `metering`")]
pub mod egress {
    pub use crate::metering::*;
}

impl Goal {
    #[deprecated(note = "use `lb_service`")]
    pub fn offer(&self, owner: &ResourceRef) -> LbService<'_> {
        self.lb_service(owner)
    }

    #[deprecated(note = "use `Dirty::lb_services`")]
    pub fn offers_changed_by(&self, changed: &[Changed]) -> Option<BTreeSet<ResourceRef>> {
        Dirty::of(self, changed, std::iter::empty()).lb_services()
    }

    #[deprecated(note = "use `plan_failover`")]
    pub fn rehouse<'a>(
        &'a self,
        lost: &ResourceRef,
        fit: &[&'a ResourceRef],
    ) -> Vec<(&'a ResourceRef, &'a ResourceRef)> {
        self.plan_failover(lost, fit)
    }

    #[deprecated(note = "use `apply_unchecked`")]
    pub fn impose(&mut self, versions: Vec<(ResourceRef, Option<Arc<Document>>)>) -> Vec<Changed> {
        self.apply_unchecked(versions)
    }

    #[deprecated(note = "use `needs_ipsec_headroom`")]
    pub fn meets_encryption(&self, network: &ResourceRef) -> bool {
        self.needs_ipsec_headroom(network)
    }

    #[deprecated(note = "use `deletion_error`")]
    pub fn objection_to_deleting(&self, address: &Address) -> Option<Problem> {
        self.deletion_error(address)
    }
}

impl Users {
    #[deprecated(note = "use `deletion_error`")]
    pub fn objection_to_deleting(&self, address: &Address) -> Option<Problem> {
        self.deletion_error(address)
    }
}

impl Peer<'_> {
    #[deprecated(note = "use `offers_transit`")]
    pub fn lends_gateway(&self) -> bool {
        self.offers_transit()
    }

    #[deprecated(note = "use `uses_transit`")]
    pub fn borrows_gateway(&self) -> bool {
        self.uses_transit()
    }
}

impl TenantState {
    #[deprecated(note = "use `unreported`")]
    pub fn unheard(tenant: &VirtualGateway) -> Self {
        Self::unreported(tenant)
    }
}
