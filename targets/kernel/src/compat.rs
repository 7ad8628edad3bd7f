//! The names that release 0.1.0 gave to items of this crate. Each is a deprecated alias of the present name.

use std::sync::Arc;

use crate::{Kernel, Link, ServiceNetns, TenantNamespaces};

#[deprecated(note = "use `ServiceNetns`")]
pub type Annex = ServiceNetns;
#[deprecated(note = "use `TenantNetns`")]
pub type Enclave = crate::TenantNetns;
#[deprecated(note = "use `TenantNamespaces`")]
pub type Enclaves = TenantNamespaces;
#[deprecated(note = "use `IpsecRouting`")]
pub type Seal = crate::IpsecRouting;
#[deprecated(note = "use `SiteLink`")]
pub type Way = crate::SiteLink;
#[deprecated(note = "use `XFRM_ID`")]
pub const SEAL_ID: u32 = crate::XFRM_ID;
#[deprecated(note = "use `XFRM_MARK`")]
pub const SEAL_MARK: u32 = crate::XFRM_MARK;
#[deprecated(note = "use `XFRM_NAME`")]
pub const SEAL_NAME: &str = crate::XFRM_NAME;
#[deprecated(note = "use `SITE_LINK_PREFIX`")]
pub const WAY_PREFIX: &str = crate::SITE_LINK_PREFIX;

impl Kernel {
    #[deprecated(note = "use `service_netns`")]
    pub fn annex(&self) -> Option<&(Arc<ServiceNetns>, u32)> {
        self.service_netns()
    }

    #[deprecated(note = "use `xfrm_link`")]
    pub fn seal(&self) -> Option<&Link> {
        self.xfrm_link()
    }

    #[deprecated(note = "use `resync`")]
    pub fn audit(&mut self) {
        self.resync()
    }

    #[deprecated(note = "use `invalidate`")]
    pub fn distrust(&mut self) {
        self.invalidate()
    }
}

impl TenantNamespaces {
    #[deprecated(note = "use `invalidate`")]
    pub fn distrust(&mut self) {
        self.invalidate()
    }
}
