//! `loadBalancerManager`, `virtualNetworkManager` and `virtualSwitchManager` (sections 3.1.5.6, 3.1.5.19 and 3.1.5.26).

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::read::fields::Fields;
use crate::read::scalar::{Scalar, word};
use crate::{Code, PoolRef, Severity, Vni, limits};

#[derive(Debug)]
pub struct BalancerManager {
    /// Its own address, which is not handed out.
    pub address: Option<IpAddr>,
    /// The destinations for which outbound NAT rules do not apply.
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
}

impl Default for NetworkManager {
    fn default() -> Self {
        Self { vni_range: Vni::FIRST_ALLOCATED..=Vni::MAX }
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
        if fields.optional("distributedRouterState", Code::InvalidParameterValue) == Some(false) {
            fields.report(
                Severity::Unenforced,
                "distributedRouterState",
                "is not enforced: the router stays on",
            );
        }
        if fields.optional("networkVirtualizationProtocol", Code::InvalidParameterValue)
            == Some(Encapsulation::Nvgre)
        {
            fields.report(
                Severity::Unenforced,
                "networkVirtualizationProtocol",
                "is not enforced: VXLAN is used",
            );
        }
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
        Some(range.map_or_else(Self::default, |vni_range| Self { vni_range }))
    }
}

#[derive(Debug)]
pub struct SwitchManager {
    pub port_default: PortDefault,
}

/// What becomes of a port that has no goal.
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
        // These only say how a NIC's reservation is measured, and that is reported on the NIC.
        fields.keep(&["qosSettings"]);
        let port_default = fields.optional("portDefaultState", Code::InvalidParameterValue);
        Some(Self { port_default: port_default.unwrap_or(PortDefault::Block) })
    }
}
