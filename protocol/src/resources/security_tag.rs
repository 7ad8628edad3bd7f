//! `securityTags`: security groups. A tag stands for the NICs that name it and for its own prefixes, and may give those
//! NICs an ACL.

use std::sync::Arc;

use ipnet::IpNet;

use crate::fields::{AddressOrPrefix, Fields};
use crate::{Code, Kind, ResourceRef, limits};

#[derive(Debug)]
pub struct SecurityTag {
    /// The ACL that filters its NICs.
    pub acl: Option<ResourceRef>,
    /// The addresses that it matches besides those of its NICs.
    pub prefixes: Arc<[IpNet]>,
}

impl SecurityTag {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["type"]);
        fields.discard(&["aclRules", "networkInterfaces"]);
        let prefixes = fields.list("addressPrefixes", limits::TAG_PREFIXES, Code::InvalidIPPrefix);
        Some(Self {
            acl: fields.reference("accessControlList", Kind::AccessControlLists),
            prefixes: prefixes.into_iter().map(|AddressOrPrefix(prefix)| prefix).collect(),
        })
    }
}
