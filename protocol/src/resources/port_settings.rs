//! A NIC's `portSettings` (section 3.1.5.11): anti-spoofing guards, rate limits and QoS.

use std::num::NonZeroU32;

use crate::Code;
use crate::fields::Fields;

/// The settings of one port. Each guard is on by default, and a limit of zero means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSettings {
    pub may_spoof_mac: bool,
    pub may_spoof_arp: bool,
    pub may_serve_dhcp: bool,
    /// The storm control limit, in packets per second.
    pub storm_limit: Option<NonZeroU32>,
    pub flow_limit: Option<NonZeroU32>,
    pub inbound_mbps: Option<NonZeroU32>,
    pub outbound_mbps: Option<NonZeroU32>,
    /// The reserved bandwidth, in Mbit/s or as a weight. The `virtualSwitchManager` says which.
    pub reservation: Option<NonZeroU32>,
    /// The DSCP that replaces the guest's own.
    pub dscp: Option<u8>,
}

pub(super) fn limit(fields: &mut Fields<'_>, name: &'static str) -> Option<NonZeroU32> {
    NonZeroU32::new(fields.optional(name, Code::InvalidParameterValue)?)
}

/// Whether a boolean that has several names is set to `wanted`. At least one name must be given, and all that are given
/// must agree.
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
        let qos = fields.object("qosSettings", |fields| {
            fields.keep(&["enableHardwareLimits"]);
            let rates = ["inboundMaximumMbps", "outboundMaximumMbps", "outboundReservedValue"]
                .map(|name| limit(fields, name));
            Some((rates, fields.within("dscp", 0..=63, Code::InvalidParameterValue)))
        });
        let ([inbound_mbps, outbound_mbps, reservation], dscp) = qos.unwrap_or_default();
        Some(Self {
            may_spoof_mac: is_set_to(fields, true, &["macSpoofing", "macSpoofingEnabled"]),
            may_spoof_arp: is_set_to(fields, false, &["arpGuard", "arpGuardEnabled"]),
            may_serve_dhcp: is_set_to(fields, false, &["dhcpGuard", "dhcpGuardEnabled"]),
            storm_limit: limit(fields, "stormLimit"),
            flow_limit: limit(fields, "portFlowLimit"),
            inbound_mbps,
            outbound_mbps,
            reservation,
            dscp,
        })
    }
}
