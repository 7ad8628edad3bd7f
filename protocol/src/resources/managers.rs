//! The three resources that hold global settings: `loadBalancerManager`, `virtualNetworkManager` and
//! `virtualSwitchManager` (sections 3.1.5.6, 3.1.5.19 and 3.1.5.26).

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::port_settings::{is_set_to, limit};
use super::quotas::{self, Quotas};
use crate::fields::{Fields, Scalar, word};
use crate::{Code, PoolRef, Vni, limits};

#[derive(Debug)]
pub struct BalancerManager {
    /// The manager's own address, which is never allocated as a VIP.
    pub address: Option<IpAddr>,
    /// The destinations that are exempt from SNAT by outbound rules.
    pub exemptions: Vec<IpNet>,
    pub pools: Vec<PoolRef>,
}

impl BalancerManager {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        Some(Self {
            address: fields.optional("loadBalancerManagerIPAddress", Code::InvalidIPAddress),
            exemptions: fields.list("outboundNatIPExemptions", limits::SUBNETS, Code::InvalidIPPrefix),
            pools: fields.objects("vipIpPools", limits::SUBNETS, |fields| fields.target()),
        })
    }
}

#[derive(Debug)]
pub struct NetworkManager {
    pub vni_range: RangeInclusive<Vni>,
    /// Whether the distributed router forwards between subnets.
    pub routes: bool,
    pub uses_nvgre: bool,
    /// The quotas for the tables for which a virtual network sets none of its own.
    pub default_quotas: Quotas,
}

impl Default for NetworkManager {
    fn default() -> Self {
        Self {
            vni_range: Vni::FIRST_ALLOCATED..=Vni::MAX,
            routes: true,
            uses_nvgre: false,
            default_quotas: Quotas::new(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Encapsulation {
    Vxlan,
    Nvgre,
}

impl Scalar for Encapsulation {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("VXLAN", Self::Vxlan), ("Default", Self::Vxlan), ("NVGRE", Self::Nvgre)])
    }
}

impl NetworkManager {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let routes = fields.optional("distributedRouterState", Code::InvalidParameterValue) != Some(false);
        let encapsulation = fields.optional("networkVirtualizationProtocol", Code::InvalidParameterValue);
        let range = fields.object("virtualSubnetIdRange", |fields| {
            let [start, end] =
                [("startId", Vni::FIRST_ALLOCATED), ("endId", Vni::MAX)].map(|(name, default)| {
                    let vni = fields.optional(name, Code::InvalidVsidRangeValues).unwrap_or(default);
                    if vni < Vni::FIRST_ALLOCATED {
                        fields.error(
                            Code::InvalidVsidRangeValues,
                            name,
                            format!("{vni} is below {}", Vni::FIRST_ALLOCATED),
                        );
                    }
                    vni
                });
            if start >= end {
                fields.error(Code::InvalidVsidRangeFormat, "endId", "is not above startId");
            }
            Some(start..=end)
        });
        Some(Self {
            vni_range: range.unwrap_or(Self::default().vni_range),
            routes,
            default_quotas: quotas::read(fields, "defaultQuotas"),
            uses_nvgre: encapsulation == Some(Encapsulation::Nvgre),
        })
    }
}

#[derive(Debug)]
pub struct SwitchManager {
    pub port_default: PortDefault,
    pub reservations: Reservations,
}

/// The settings of bandwidth reservation, which say how a NIC's `outboundReservedValue` is applied.
#[derive(Clone, Copy, Debug)]
pub struct Reservations {
    pub are_off: bool,
    pub mode: ReservationMode,
    /// The percentage of the link that may be reserved.
    pub percentage: u32,
    /// The reservation of a NIC that sets none.
    pub default: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReservationMode {
    Absolute,
    Weight,
}

impl Scalar for ReservationMode {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Absolute", Self::Absolute), ("Default", Self::Absolute), ("Weight", Self::Weight)])
    }
}

impl Default for Reservations {
    fn default() -> Self {
        Self { are_off: false, mode: ReservationMode::Absolute, percentage: 100, default: None }
    }
}

impl Reservations {
    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let (code, usual) = (Code::InvalidParameterValue, Self::default());
        fields.keep(&["enableHardwareLimits", "enableHardwareReservation", "enableHardwareReservations"]);
        // The second name is how the specification's table spells it.
        let switch = ["enableSoftwareReservations", "enableSoftwareRevervation"];
        Some(Self {
            are_off: is_set_to(fields, false, &switch),
            mode: fields.optional("reservationMode", code).unwrap_or(usual.mode),
            percentage: fields
                .within_or_unset("linkSpeedPercentage", 1..=100, code)
                .unwrap_or(usual.percentage),
            default: limit(fields, "defaultReservation"),
        })
    }
}

/// Whether a port that has no NIC in the goal is blocked or open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortDefault {
    Block,
    Allow,
}

impl Scalar for PortDefault {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Default", Self::Block), ("BlockTraffic", Self::Block), ("AllowTraffic", Self::Allow)])
    }
}

impl SwitchManager {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.tolerate(&["numInterfacesHavingQos"]);
        let reservations = fields.object("qosSettings", Reservations::read).unwrap_or_default();
        let port_default = fields.optional("portDefaultState", Code::InvalidParameterValue);
        Some(Self { port_default: port_default.unwrap_or(PortDefault::Block), reservations })
    }
}
