//! The one type that is stored whole and not interpreted: `virtualServers`.

use crate::fields::Fields;

pub(super) fn read(fields: &mut Fields<'_>) {
    fields.discard(&["gateway", "loadBalancerMuxes"]);
    fields.tolerate(&["certificate", "connections", "markServerReadOnly", "server", "vmGuid"]);
}
