//! `publicIPAddresses` (section 3.1.5.14).

use std::net::IpAddr;

use super::balancing_rule::idle_minutes;
use super::network_interface::Allocation;
use super::virtual_network::is_special;
use crate::Code;
use crate::read::fields::Fields;
use crate::read::scalar::{Scalar, word};

#[derive(Debug)]
pub struct PublicIp {
    /// Always present in a goal; absent before allocation.
    pub address: Option<IpAddr>,
    pub(crate) is_ipv6: bool,
}

#[derive(Clone, Copy)]
struct IsIpv6(bool);

impl Scalar for IsIpv6 {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("IPv4", Self(false)), ("IPv6", Self(true))])
    }
}

pub fn is_routable(address: IpAddr) -> bool {
    !is_special(address.into()) && !matches!(address, IpAddr::V4(address) if address.is_broadcast())
}

/// Refuses an address that no router would bring here.
pub(super) fn check_vip(fields: &mut Fields<'_>, name: &str, address: Option<IpAddr>) {
    if let Some(address) = address.filter(|address| !is_routable(*address)) {
        fields.error(
            Code::InvalidIPAddress,
            name,
            format!("{address} is not a unicast address that can be routed"),
        );
    }
}

impl PublicIp {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["dnsSettings"]);
        fields.discard(&["ipConfiguration"]);
        // One-to-one NAT keeps no state, so a connection outlasts any timeout.
        idle_minutes(fields, Code::PublicIPIdleTimeoutIsOutOfRange);
        fields.keep(&["idleTimeoutInMinutes"]);
        if fields.optional("publicIPAllocationMethod", Code::InvalidParameterValue)
            == Some(Allocation::Static)
        {
            fields.require("ipAddress", Code::PublicIPAddressMissing);
        }
        let address: Option<IpAddr> = fields.optional("ipAddress", Code::InvalidIPAddress);
        check_vip(fields, "ipAddress", address);
        let version = fields.optional("publicIPAddressVersion", Code::InvalidParameterValue);
        let is_ipv6 =
            version.map(|IsIpv6(is_ipv6)| is_ipv6).or(address.map(|it| it.is_ipv6())).unwrap_or(false);
        if let Some(address) = address.filter(|address| address.is_ipv6() != is_ipv6) {
            fields.error(
                Code::InvalidIPAddress,
                "ipAddress",
                format!("{address} is not of the publicIPAddressVersion"),
            );
        }
        Some(Self { address, is_ipv6 })
    }
}
