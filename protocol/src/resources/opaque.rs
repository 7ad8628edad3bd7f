//! The one type that is stored whole and not interpreted: `virtualServers`.

use crate::read::fields::Fields;
use crate::read::survey::Effect;

pub(super) fn read(fields: &mut Fields<'_>) {
    fields.discard(&["gateway", "loadBalancerMuxes"]);
    fields.class(
        &["certificate", "connections", "markServerReadOnly", "server", "vmGuid"],
        Effect::Informational,
    );
}
