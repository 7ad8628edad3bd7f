//! A NIC's `portSettings` (section 3.1.5.11).

use std::num::NonZeroU32;

use crate::Code;
use crate::fields::Fields;

/// A guard is on unless it is turned off. A limit of zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSettings {
    pub may_spoof_mac: bool,
    pub may_spoof_arp: bool,
    pub may_serve_dhcp: bool,
    /// Packets per second.
    pub storm_limit: Option<NonZeroU32>,
    pub flow_limit: Option<NonZeroU32>,
    pub inbound_mbps: Option<NonZeroU32>,
    pub outbound_mbps: Option<NonZeroU32>,
    /// Mbit/s or a weight, as the switch manager says.
    pub reservation: Option<NonZeroU32>,
}

pub(super) fn limit(fields: &mut Fields<'_>, name: &'static str) -> Option<NonZeroU32> {
    NonZeroU32::new(fields.optional(name, Code::InvalidParameterValue)?)
}

/// Whether a switch is `wanted` under each of its spellings that is given, and one is.
pub(super) fn is_set_to(fields: &mut Fields<'_>, wanted: bool, spellings: &[&'static str]) -> bool {
    let given: Vec<bool> =
        spellings.iter().filter_map(|name| fields.optional(name, Code::InvalidParameterValue)).collect();
    given.contains(&wanted) && !given.contains(&!wanted)
}

impl PortSettings {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&[
            "arpFilter",
            "iovInterruptModeration",
            "iovQueuePairsRequested",
            "iovWeight",
            "vmqWeight",
        ]);
        let rates = fields.object("qosSettings", |fields| {
            fields.keep(&["enableHardwareLimits"]);
            Some(
                ["inboundMaximumMbps", "outboundMaximumMbps", "outboundReservedValue"]
                    .map(|name| limit(fields, name)),
            )
        });
        let [inbound_mbps, outbound_mbps, reservation] = rates.unwrap_or_default();
        Some(Self {
            may_spoof_mac: is_set_to(fields, true, &["macSpoofing", "macSpoofingEnabled"]),
            may_spoof_arp: is_set_to(fields, false, &["arpGuard", "arpGuardEnabled"]),
            may_serve_dhcp: is_set_to(fields, false, &["dhcpGuard", "dhcpGuardEnabled"]),
            storm_limit: limit(fields, "stormLimit"),
            flow_limit: limit(fields, "portFlowLimit"),
            inbound_mbps,
            outbound_mbps,
            reservation,
        })
    }
}
