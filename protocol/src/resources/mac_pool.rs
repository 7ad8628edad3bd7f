//! `macPools` (section 3.1.5.9): the ranges from which NICs' MAC addresses are allocated.

use crate::fields::Fields;
use crate::{Code, Mac};

#[derive(Debug)]
pub struct MacPool {
    pub start: Mac,
    pub end: Mac,
}

impl MacPool {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["usage"]);
        let [start, end] = ["startMacAddress", "endMacAddress"]
            .map(|name| fields.required::<Mac>(name, Code::InvalidParameterValue));
        let (start, end) = (start?, end?);
        // The first byte holds the multicast bit, so a pool that changes it would hold group addresses.
        if start > end || start.0[0] != end.0[0] || start.0[0] & 1 == 1 {
            let message = "must follow startMacAddress, and both must be unicast with the same first byte";
            fields.error(Code::InvalidParameterValue, "endMacAddress", message);
        }
        Some(Self { start, end })
    }
}
