//! The single values of an ACL rule: its direction, action, protocol, addresses and ports.

use std::fmt::{self, Display};

use ipnet::IpNet;

use crate::fields::{AddressOrPrefix, Scalar, word};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    Inbound,
    Outbound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Any,
    Tcp,
    Udp,
    IcmpV4,
    IcmpV6,
    /// Any protocol but those above, by its number.
    Other(u8),
}

const PROTOCOLS: [(&str, Protocol); 12] = [
    ("TCP", Protocol::Tcp),
    ("UDP", Protocol::Udp),
    ("ICMPv4", Protocol::IcmpV4),
    ("ICMPv6", Protocol::IcmpV6),
    ("All", Protocol::Any),
    ("*", Protocol::Any),
    ("ICMP", Protocol::IcmpV4),
    ("SCTP", Protocol::SCTP),
    ("GRE", Protocol::Other(47)),
    ("ESP", Protocol::Other(50)),
    ("AH", Protocol::Other(51)),
    ("VRRP", Protocol::Other(112)),
];

impl Protocol {
    pub const SCTP: Self = Self::Other(132);

    /// The IP protocol number.
    pub fn number(self) -> Option<u8> {
        match self {
            Self::Any => None,
            Self::Tcp => Some(6),
            Self::Udp => Some(17),
            Self::IcmpV4 => Some(1),
            Self::IcmpV6 => Some(58),
            Self::Other(number) => Some(number),
        }
    }

    pub(super) fn has_ports(self) -> bool {
        matches!(self, Self::Any | Self::Tcp | Self::Udp | Self::SCTP)
    }
}

/// The source or destination that a rule matches: a prefix, or a tag such as `INTERNET`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addresses {
    Any,
    Prefix(IpNet),
    VirtualNetwork,
    Internet,
    LoadBalancer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortRange {
    /// Every port, and packets that have none.
    Any,
    /// The first and the last port, inclusive.
    Between(u16, u16),
}

impl Scalar for Direction {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Inbound", Self::Inbound), ("Outbound", Self::Outbound)])
    }
}

impl Scalar for Action {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Allow", Self::Allow), ("Permit", Self::Allow), ("Deny", Self::Deny)])
    }
}

impl Scalar for Protocol {
    fn parse(text: &str) -> Result<Self, String> {
        let Ok(number) = text.parse() else {
            return word(text, &PROTOCOLS).map_err(|words| format!("{words}, or a number up to 255"));
        };
        let mut named = PROTOCOLS.iter().map(|(_, protocol)| *protocol);
        Ok(named.find(|protocol| protocol.number() == Some(number)).unwrap_or(Self::Other(number)))
    }
}

impl Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match PROTOCOLS.iter().find(|(_, protocol)| protocol == self) {
            Some((name, _)) => f.write_str(name),
            None => self.number().unwrap_or_default().fmt(f),
        }
    }
}

const SERVICE_TAGS: [(&str, Addresses); 4] = [
    ("*", Addresses::Any),
    ("VIRTUALNETWORK", Addresses::VirtualNetwork),
    ("INTERNET", Addresses::Internet),
    ("AZURELOADBALANCER", Addresses::LoadBalancer),
];

impl Scalar for Addresses {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &SERVICE_TAGS)
            .or_else(|_| AddressOrPrefix::parse(text).map(|AddressOrPrefix(prefix)| Self::Prefix(prefix)))
            .map_err(|_| {
                "is not an address, a prefix, *, VIRTUALNETWORK, INTERNET or AZURELOADBALANCER".into()
            })
    }
}

impl Display for Addresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) => prefix.fmt(f),
            _ => SERVICE_TAGS.iter().filter(|(_, it)| it == self).try_for_each(|(name, _)| f.write_str(name)),
        }
    }
}

impl Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.write_str("*"),
            Self::Between(first, last) if first == last => first.fmt(f),
            Self::Between(first, last) => write!(f, "{first}-{last}"),
        }
    }
}

impl Scalar for PortRange {
    fn parse(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse::<u16>(), last.trim().parse()) {
            _ if text == "*" => Ok(Self::Any),
            (Ok(0 | 1), Ok(u16::MAX)) => Ok(Self::Any),
            (Ok(first), Ok(last)) if first <= last && last > 0 => Ok(Self::Between(first, last)),
            _ => Err("is not a port or a range".into()),
        }
    }
}
