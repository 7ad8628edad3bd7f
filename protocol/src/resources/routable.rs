//! Checks that an address is routable unicast, and not unspecified, loopback, IPv6 link-local, multicast or broadcast.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::Code;
use crate::fields::Fields;

/// Whether a prefix overlaps one of the reserved ranges below.
pub(super) fn is_special(prefix: IpNet) -> bool {
    let special = ["0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/4", "::/8", "fe80::/10", "ff00::/8"];
    let mut special = special.iter().filter_map(|text| text.parse::<IpNet>().ok());
    special.any(|special| special.contains(&prefix) || prefix.contains(&special))
}

pub fn is_routable(address: IpAddr) -> bool {
    !is_special(address.into()) && !matches!(address, IpAddr::V4(address) if address.is_broadcast())
}

/// Reports an error if an address is not routable unicast.
pub(super) fn check_routable(fields: &mut Fields<'_>, name: &str, address: Option<IpAddr>) {
    if let Some(address) = address.filter(|address| !is_routable(*address)) {
        fields.error(
            Code::InvalidIPAddress,
            name,
            format!("{address} is not a unicast address that can be routed"),
        );
    }
}
