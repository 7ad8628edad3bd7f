//! `publicIPAddresses` (section 3.1.5.14): routable addresses for a load balancer's VIP, a NIC's one-to-one NAT or a
//! gateway pool.

use std::net::IpAddr;

use super::advertisement::Advertisement;
use super::allocation_method::Allocation;
use super::balancing_rule::idle_minutes;
use super::routable::check_routable;
pub use super::routable::is_routable;
use crate::Code;
use crate::fields::{Fields, Scalar, word};

#[derive(Debug)]
pub struct PublicIp {
    /// The address. It is absent until it is allocated, and always present in a goal.
    pub address: Option<IpAddr>,
    pub(crate) is_ipv6: bool,
    pub advertisement: Option<Box<Advertisement>>,
}

#[derive(Clone, Copy)]
pub(super) struct IsIpv6(pub bool);

impl Scalar for IsIpv6 {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("IPv4", Self(false)), ("IPv6", Self(true))])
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
        check_routable(fields, "ipAddress", address);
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
        Some(Self { address, is_ipv6, advertisement: Advertisement::read_from(fields) })
    }
}
