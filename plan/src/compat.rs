//! The names that release 0.1.0 gave to items of this crate. Each is a deprecated alias of the present name.

use std::collections::BTreeMap;

use southd_protocol::ResourceRef;
use southd_tables::kernel::TenantNetns;

use crate::mux::MuxLbService;
use crate::tenant::TenantPlan;
use crate::{HostPlan, MuxPlan, Summary};

impl HostPlan {
    #[deprecated(note = "use `lb_services`")]
    pub fn offers(&self) -> impl Iterator<Item = (&ResourceRef, &Summary)> {
        self.lb_services()
    }

    #[deprecated(note = "use `flow_log_directory`")]
    pub fn audit_directory(&self) -> Option<&str> {
        self.flow_log_directory()
    }
}

impl MuxPlan {
    #[deprecated(note = "use `lb_services`")]
    pub fn offers(&self) -> &BTreeMap<ResourceRef, MuxLbService> {
        self.lb_services()
    }
}

impl TenantPlan {
    #[deprecated(note = "use `netns`")]
    pub fn enclave(&self, mtu: u32) -> TenantNetns {
        self.netns(mtu)
    }
}
