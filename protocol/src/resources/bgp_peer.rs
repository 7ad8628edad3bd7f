//! The settings of one BGP session. MUXes, gateways and virtual gateways all use them.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use crate::Code;
use crate::fields::{Fields, Scalar};

/// The longest TCP MD5 key that Linux accepts.
const PASSWORD_BYTES: usize = 80;

#[derive(Debug)]
pub struct Peer {
    pub address: IpAddr,
    pub asn: Asn,
    pub local_address: Option<IpAddr>,
    pub password: Option<Secret>,
    pub is_passive: bool,
    pub hold_time: Duration,
    /// The graceful restart time. Zero turns graceful restart off.
    pub restart_time: Duration,
    pub max_prefixes: u32,
    /// Whether `max_prefixes` is the operator's choice, and not the default.
    pub has_max_prefixes: bool,
    pub bfd: Option<Bfd>,
}

#[derive(Clone, Copy, Debug)]
pub struct Bfd {
    pub interval: Duration,
    pub multiplier: u8,
}

pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asn(pub u32);

impl Scalar for Asn {
    fn parse(text: &str) -> Result<Self, String> {
        let dotted = |(high, low): (&str, &str)| {
            Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?))
        };
        let number = text.split_once('.').map_or_else(|| text.parse().ok(), dotted);
        // RFC 6793 keeps 23456 to stand in for a number that does not fit.
        let usable = number.filter(|number| ![0, 23456].contains(number));
        usable.map(Self).ok_or_else(|| "is not a usable AS number, such as 65001 or 1.10".into())
    }
}

impl Peer {
    /// Reads a peer. `far` and `asn` name the properties for its address and AS number, which differ between resource
    /// types.
    pub(super) fn read(fields: &mut Fields<'_>, far: &'static str, asn: &'static str) -> Option<Self> {
        let invalid = Code::InvalidParameterValue;
        fields.require(far, Code::InvalidIPAddress);
        let [address, local_address] = [far, "localIPAddress"].map(|name| {
            let address: IpAddr = fields.optional(name, Code::InvalidIPAddress)?;
            let is_scoped = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
            if address.is_unspecified() || address.is_multicast() || is_scoped {
                fields.error(
                    Code::InvalidIPAddress,
                    name,
                    format!("{address} is not a global unicast address"),
                );
            }
            Some(address)
        });
        if address
            .zip(local_address)
            .is_some_and(|(far, near)| far.is_ipv4() != near.is_ipv4() || far == near)
        {
            let message = format!("must be another address of the {far}'s family");
            fields.error(Code::InvalidIPAddress, "localIPAddress", message);
        }
        let password = fields.secret("password").map(Secret);
        if password.as_ref().is_some_and(|password| password.0.len() > PASSWORD_BYTES) {
            fields.error(invalid, "password", format!("is longer than the limit of {PASSWORD_BYTES} bytes"));
        }
        let hold_time = fields.within("holdTimeInSeconds", 3..=u16::MAX, invalid).unwrap_or(30);
        let restart_time = fields.within("restartTimeInSeconds", 0..=4095u16, invalid).unwrap_or(120);
        let interval = fields.within("bfdIntervalInMilliseconds", 10..=60_000u16, invalid).unwrap_or(300);
        let multiplier = fields.within("bfdMultiplier", 1..=u8::MAX, invalid).unwrap_or(3);
        let bfd = Bfd { interval: Duration::from_millis(interval.into()), multiplier };
        let (bfd, is_passive) = (fields.flag("enableBfd").then_some(bfd), fields.flag("passive"));
        let max_prefixes = fields.within("maxAllowedPrefix", 1..=u32::MAX, invalid);
        Some(Self {
            asn: fields.required(asn, invalid)?,
            address: address?,
            local_address,
            password,
            is_passive,
            hold_time: Duration::from_secs(hold_time.into()),
            restart_time: Duration::from_secs(restart_time.into()),
            max_prefixes: max_prefixes.unwrap_or(10_000),
            has_max_prefixes: max_prefixes.is_some(),
            bfd,
        })
    }
}

/// Refuses a list in which two peers have one address.
pub(super) fn refuse_duplicate_peers<'a>(
    fields: &mut Fields<'_>,
    list: &str,
    peers: impl Iterator<Item = &'a Peer>,
) {
    let mut seen = std::collections::HashSet::new();
    for duplicate in peers.filter(|peer| !seen.insert(peer.address)) {
        fields.error(Code::InvalidIPAddress, list, format!("has the address {} twice", duplicate.address));
    }
}
