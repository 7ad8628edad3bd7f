//! Finds the settings of a connection that will not work, or are unsafe, and words a warning for each.

use ipnet::IpNet;
use southd_protocol::resources::VirtualGateway;
use southd_protocol::resources::connection::{Carrier, Connection};

use crate::sites::AddressSpace;

/// The warnings of one connection. `has_spares` says whether there is another gateway to fail over to.
pub(super) fn of(
    connection: &Connection,
    tenant: &VirtualGateway,
    space: &AddressSpace,
    has_spares: bool,
) -> Vec<String> {
    let (routed, mut warnings) = (|| connection.routes.iter().map(|route| route.prefix), Vec::new());
    let inside = routed().chain(connection.on_link()).find(|prefix| !space.excludes(prefix));
    warnings.extend(
        inside.map(|prefix| format!("does not lead to {prefix}, which lies in its network or in a peer")),
    );
    let unserved = routed().find(|prefix| tenant.address_like(prefix.addr()).is_none());
    warnings
        .extend(unserved.map(|prefix| {
            format!("does not lead to {prefix}: none of the gatewaySubnets is of that family")
        }));
    if has_spares && connection.ends().is_some_and(|ends| ends.source.is_none()) {
        warnings.push(
            "cannot fail over: it ends at this gateway's own address, as the pool had none for it".into(),
        );
    }
    if let Carrier::Ipsec(_, ipsec) = &connection.carrier {
        let weak = ipsec.weak();
        warnings.extend((!weak.is_empty()).then(|| format!("is weak: {}", weak.join(", "))));
        let is_selected = |prefix: &IpNet| {
            ipsec.remote.iter().any(|it| {
                *it.addresses.start() <= prefix.broadcast() && prefix.network() <= *it.addresses.end()
            })
        };
        let unselected = routed().find(|prefix| !ipsec.remote.is_empty() && !is_selected(prefix));
        warnings.extend(
            unselected
                .map(|prefix| format!("does not lead to {prefix}, which is in no remoteVpnTrafficSelector")),
        );
    }
    warnings
}
