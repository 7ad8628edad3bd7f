//! `virtualServers`, the one type of resource that southd stores and does not act on.

use crate::fields::Fields;

pub(super) fn read(fields: &mut Fields<'_>) {
    fields.discard(&["gateway", "loadBalancerMuxes"]);
    fields.tolerate(&["certificate", "connections", "markServerReadOnly", "server", "vmGuid"]);
}
