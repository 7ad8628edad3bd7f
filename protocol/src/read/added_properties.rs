//! The properties that southd has learned since release 0.1.0.
//!
//! That release stored them unread, so a store or a saved goal may have them in any form, and must still open. There a
//! bad value is only a warning. Its reader leaves the setting out, or fails closed if it would restrict traffic.

use crate::{Problem, Severity};

const ADDED: &[&str] = &[
    "allowedAddressPairs",
    "applicationGateway",
    "applicationGatewayBackendAddressPools",
    "bgpAdvertisement",
    "defaultGateways",
    "destinationAddressPrefixes",
    "destinationPortRanges",
    "dhcpOptions",
    "dscp",
    "edgeAccessControlList",
    "enableQuicRouting",
    "expectedStatus",
    "icmpCode",
    "icmpType",
    "ipv6AddressMode",
    "loadBalancerWeight",
    "logDefaultDenials",
    "maxOutboundPortBlocks",
    "nextHopIpAddresses",
    "quicServerId",
    "securityTags",
    "sourceAddressPrefixes",
    "sourcePortRanges",
];

/// Whether a property's path leads through an added one. The identifiers of children, which are in quotes, do not count.
fn is_added(path: &str) -> bool {
    let after_ids = path.rsplit('"').next().unwrap_or_default();
    let has = |added: &&str| after_ids.split(['.', '[']).any(|name| name.eq_ignore_ascii_case(added));
    ADDED.iter().any(has)
        || (path.starts_with("outboundNatRules") && has(&"subnets"))
        || (path.starts_with("probes") && has(&"host"))
}

/// Turns an error in an added property into a warning.
pub(super) fn tolerate(problem: &mut Problem) {
    if problem.is_error() && is_added(&problem.property) {
        problem.severity = Severity::Unenforced;
    }
}
