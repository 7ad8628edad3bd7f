//! Parses single values, such as addresses and numbers. Each may be written as a JSON string, number or boolean.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::{Id, Mac, PoolRef, ResourceRef, SubnetRef, Vni};

/// A type that is parsed from a single JSON value.
pub(crate) trait Scalar: Sized {
    /// Parses the text. An error completes a sentence that begins with that text, as in "is not an IP address".
    fn parse(text: &str) -> Result<Self, String>;
}

macro_rules! by_from_str {
    ($($type:ty),*) => {$(
        impl Scalar for $type {
            fn parse(text: &str) -> Result<Self, String> {
                text.parse::<Self>().map_err(|error| error.to_string())
            }
        }
    )*};
}

by_from_str!(Id, Mac, PoolRef, ResourceRef, String, SubnetRef, Vni);

/// Looks `text` up in a table of keywords, in any letter case.
pub(crate) fn word<T: Copy>(text: &str, words: &[(&str, T)]) -> Result<T, String> {
    let found = words.iter().find(|(word, _)| text.eq_ignore_ascii_case(word));
    found.map(|(_, value)| *value).ok_or_else(|| {
        format!("is not one of {}", words.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", "))
    })
}

impl Scalar for bool {
    fn parse(text: &str) -> Result<Self, String> {
        let on = ["true", "Enabled", "Enable"].map(|word| (word, true));
        let off = ["false", "Disabled", "Disable"].map(|word| (word, false));
        word(text, &[on, off].concat())
    }
}

impl Scalar for u32 {
    fn parse(text: &str) -> Result<Self, String> {
        let digits = text.strip_suffix(".0").unwrap_or(text);
        digits.parse().map_err(|_| "is not a whole number from 0 to 4294967295".into())
    }
}

/// Whether an address is not IPv4-mapped. Such addresses never appear on the wire, and the switch uses that range to
/// hold IPv4.
fn unmapped(address: IpAddr) -> bool {
    address.to_canonical() == address
}

impl Scalar for IpAddr {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse().ok().filter(|address| unmapped(*address)).ok_or_else(|| "is not an IP address".into())
    }
}

impl Scalar for IpNet {
    fn parse(text: &str) -> Result<Self, String> {
        // The standard library refuses leading zeros, which some read as octal.
        let parts = text.split_once('/').and_then(|(address, length)| {
            Self::new(<IpAddr as Scalar>::parse(address).ok()?, length.parse().ok()?).ok()
        });
        parts.map(|prefix| prefix.trunc()).ok_or_else(|| "is not a prefix such as 10.0.0.0/24".into())
    }
}

/// A prefix, or an address that stands for the prefix which holds only itself.
pub(crate) struct AddressOrPrefix(pub IpNet);

impl Scalar for AddressOrPrefix {
    fn parse(text: &str) -> Result<Self, String> {
        let prefix = IpNet::parse(text).or_else(|_| IpAddr::parse(text).map(IpNet::from));
        prefix.map(Self).map_err(|_| "is not an address or a prefix".into())
    }
}
