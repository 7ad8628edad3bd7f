//! The IPsec tunnels that strongSwan should hold.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Desired {
    /// The tunnels, by names that the caller chooses. strongSwan never sees these names.
    pub tunnels: BTreeMap<String, Tunnel>,
}

/// An IKEv2 connection with one child SA in tunnel mode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tunnel {
    pub local: IpAddr,
    pub remote: IpAddr,
    /// The ID of the xfrm interface, which the caller makes.
    pub interface_id: u32,
    /// Lets tunnels share an interface: this one takes only packets with this mark, and gives it to those it decrypts.
    pub mark: Option<u32>,
    pub auth: Auth,
    /// The IKE proposal, in strongSwan's keywords. Here and in `esp`, an empty list means strongSwan's defaults.
    pub ike: Vec<&'static str>,
    pub esp: Vec<&'static str>,
    /// Hard lifetimes. Keys are renewed before they end.
    pub ike_seconds: Option<u32>,
    pub child_seconds: Option<u32>,
    pub child_bytes: Option<u64>,
    /// After this long with no traffic it closes, until there is some.
    pub idle_seconds: Option<u32>,
    /// The traffic selectors of this end. An empty list means all of IPv4 and IPv6.
    pub local_selectors: Vec<Selector>,
    pub remote_selectors: Vec<Selector>,
}

impl Tunnel {
    pub fn new(local: IpAddr, remote: IpAddr, interface_id: u32, auth: Auth) -> Self {
        Self {
            local,
            remote,
            interface_id,
            mark: None,
            auth,
            ike: Vec::new(),
            esp: Vec::new(),
            ike_seconds: None,
            child_seconds: None,
            child_bytes: None,
            idle_seconds: None,
            local_selectors: Vec::new(),
            remote_selectors: Vec::new(),
        }
    }
}

/// How the two ends authenticate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Auth {
    /// A pre-shared key. Each end's identity is its address.
    Key(Secret),
    /// The SHA-1 thumbprint of a certificate that charon holds with its key. Both ends must prove that same one.
    Certificate([u8; 20]),
}

/// A pre-shared key. It is always taken as literal text, whatever it begins with.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    /// The key itself. It must never reach a log.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// An IKE traffic selector.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    pub addresses: RangeInclusive<IpAddr>,
    /// The IP protocol, or 0 for any.
    pub protocol: u8,
    pub ports: RangeInclusive<u16>,
}
