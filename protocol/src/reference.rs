//! The types, identifiers and references of top-level resources. They compare without regard to letter case, and keep
//! their spelling.

use std::borrow::Cow;
use std::cell::RefCell;
use std::cmp::Ordering;
use std::fmt::{self, Display};
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use arcstr::ArcStr;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};
use strum::{EnumIter, EnumString, IntoEnumIterator, IntoStaticStr, VariantNames};

use crate::limits;
use crate::text::{OneLine, likely_spelling, quoted};

/// The top-level resource types. A type comes after those that it is validated against.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    EnumIter,
    EnumString,
    IntoStaticStr,
    VariantNames,
)]
#[strum(serialize_all = "camelCase", ascii_case_insensitive)]
pub enum Kind {
    VirtualNetworkManager,
    VirtualSwitchManager,
    Credentials,
    MacPools,
    LogicalNetworks,
    Servers,
    AccessControlLists,
    RouteTables,
    VirtualNetworks,
    NetworkInterfaces,
    AuditingSettings,
    GatewayPools,
    Gateways,
    #[strum(serialize = "iDnsServer")]
    IDnsServer,
    LoadBalancerManager,
    LoadBalancerMuxes,
    LoadBalancers,
    #[strum(serialize = "publicIPAddresses")]
    PublicIpAddresses,
    ServiceInsertions,
    VirtualGateways,
    VirtualServers,
    SecurityTags,
    ApplicationGateways,
}

impl Kind {
    pub fn all() -> impl Iterator<Item = Self> {
        Self::iter()
    }

    pub fn name(self) -> &'static str {
        self.into()
    }

    /// The fixed identifier, for a type that has one resource.
    pub fn singleton_id(self) -> Option<&'static str> {
        match self {
            Self::VirtualNetworkManager
            | Self::VirtualSwitchManager
            | Self::AuditingSettings
            | Self::IDnsServer => Some("configuration"),
            Self::LoadBalancerManager => Some("config"),
            _ => None,
        }
    }

    /// Whether an agent runs as a resource of this type.
    pub fn is_node(self) -> bool {
        matches!(self, Self::Servers | Self::LoadBalancerMuxes | Self::Gateways)
    }
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum ReferenceError {
    #[error("is not of the form /type/identifier")]
    Shape,
    #[error("names the unknown type {}{}", quoted(.name), .meant.map(|m| format!("; did you mean {m}?")).unwrap_or_default())]
    UnknownKind { name: String, meant: Option<&'static str> },
    #[error("names a child resource; write it inside its parent {0}")]
    Child(ResourceRef),
    #[error("is not of the form /virtualNetworks/ID/subnets/ID or /logicalNetworks/ID/subnets/ID")]
    NotSubnet,
    #[error("is not of the form {0}")]
    NotOfForm(String),
    #[error("must have an identifier of 1 to {} bytes with no slash", limits::ID_BYTES)]
    BadId,
    #[error("must have the identifier {0:?}")]
    Singleton(&'static str),
}

/// A `resourceId`.
#[derive(Clone)]
pub struct Id {
    /// The first eight bytes of `folded`. They decide most comparisons, so the text need not be read.
    head: u64,
    text: ArcStr,
}

thread_local! {
    /// A cache of recently parsed identifiers. Many resources name the same few, which then share one allocation.
    static RECENT: RefCell<[Option<Id>; 256]> = const { RefCell::new([const { None }; _]) };
}

impl Id {
    fn new(text: &str) -> Self {
        let mut id = Self { head: 0, text: text.into() };
        id.head = id.folded().bytes().chain([0; 8]).take(8).fold(0, |head, byte| head << 8 | u64::from(byte));
        id
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The identifier in lower case, which is the form that is compared and hashed.
    pub fn folded(&self) -> Cow<'_, str> {
        if self.text.bytes().all(|b| b.is_ascii() && !b.is_ascii_uppercase()) {
            Cow::Borrowed(&self.text)
        } else {
            Cow::Owned(self.text.chars().flat_map(char::to_lowercase).collect())
        }
    }

    fn cmp_texts(&self, other: &Self) -> Ordering {
        match self.text.bytes().zip(other.text.bytes()).find(|(own, other)| own != other) {
            None => self.text.len().cmp(&other.text.len()),
            Some((own, other)) if (own | other).is_ascii() && !own.eq_ignore_ascii_case(&other) => {
                own.to_ascii_lowercase().cmp(&other.to_ascii_lowercase())
            }
            Some(_) => self.folded().cmp(&other.folded()),
        }
    }
}

impl FromStr for Id {
    type Err = ReferenceError;

    fn from_str(text: &str) -> Result<Self, ReferenceError> {
        let text = text.trim();
        if text.is_empty() || text.len() > limits::ID_BYTES || text.contains('/') {
            return Err(ReferenceError::BadId);
        }
        let slot = text.bytes().fold(0u8, |slot, byte| slot.wrapping_mul(31).wrapping_add(byte));
        Ok(RECENT.with_borrow_mut(|recent| {
            let Some(recent) = recent.get_mut(usize::from(slot)) else { return Self::new(text) };
            recent.take_if(|id| id.as_str() != text);
            recent.get_or_insert_with(|| Self::new(text)).clone()
        }))
    }
}

impl Ord for Id {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match self.head.cmp(&other.head) {
            Ordering::Equal if !ArcStr::ptr_eq(&self.text, &other.text) => self.cmp_texts(other),
            order => order,
        }
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Id").field(&self.as_str()).finish()
    }
}

impl PartialOrd for Id {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Id {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Id {}

impl Hash for Id {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.folded().hash(state);
    }
}

impl Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        OneLine(&self.text).fmt(f)
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer)
    }
}

fn parsed<'de, T: FromStr<Err = ReferenceError>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.parse().map_err(|error| serde::de::Error::custom(format!("{} {error}", quoted(&text))))
}

/// The `resourceRef` of a top-level resource.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResourceRef {
    pub kind: Kind,
    pub id: Id,
}

impl ResourceRef {
    /// A reference that sorts before every resource of `kind`, to begin a range with.
    pub(crate) fn before(kind: Kind) -> Self {
        Self { kind, id: Id::new("") }
    }

    /// The reference as JSON and URLs carry it. `Display` is for people, and escapes control characters.
    pub fn path(&self) -> String {
        format!("/{}/{}", self.kind.name(), self.id.as_str())
    }

    /// A stable hash of this resource's name, and of `parts` within it. It is the same on every node and in every
    /// release.
    pub fn fingerprint(&self, parts: &[&str]) -> u64 {
        let mut hash = Sha256::new_with_prefix(self.kind.name());
        for part in [self.id.folded().as_ref()].iter().chain(parts) {
            hash.update("/");
            hash.update(part);
        }
        hash.finalize().iter().take(8).fold(0, |number, byte| number << 8 | u64::from(*byte))
    }

    /// Splits a reference into its top-level resource and the segments below that.
    pub(crate) fn split(text: &str) -> Result<(Self, Vec<&str>), ReferenceError> {
        let mut segments = text.trim().trim_matches('/').split('/');
        let name = segments.next().filter(|name| !name.is_empty()).ok_or(ReferenceError::Shape)?;
        let id = segments.next();
        let kind = Kind::from_str(name).map_err(|_| {
            match (likely_spelling(name, Kind::VARIANTS.iter().copied()), id) {
                (None, None) => ReferenceError::Shape,
                (meant, _) => ReferenceError::UnknownKind { name: name.to_owned(), meant },
            }
        })?;
        let id = match (kind.singleton_id(), id) {
            (Some(fixed), Some(id)) if !id.eq_ignore_ascii_case(fixed) => {
                return Err(ReferenceError::Singleton(fixed));
            }
            (Some(id), _) | (None, Some(id)) => id.parse()?,
            (None, None) => return Err(ReferenceError::Shape),
        };
        Ok((Self { kind, id }, segments.collect()))
    }
}

impl FromStr for ResourceRef {
    type Err = ReferenceError;

    fn from_str(text: &str) -> Result<Self, ReferenceError> {
        match Self::split(text)? {
            (reference, below) if below.is_empty() => Ok(reference),
            (parent, _) => Err(ReferenceError::Child(parent)),
        }
    }
}

impl Display for ResourceRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}/{}", self.kind.name(), self.id)
    }
}

impl Serialize for ResourceRef {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.path())
    }
}

impl<'de> Deserialize<'de> for ResourceRef {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer)
    }
}

impl JsonSchema for ResourceRef {
    fn schema_name() -> Cow<'static, str> {
        "ResourceRef".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "description": "A top-level resource, such as /servers/h1."})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn identifiers_are_in_the_order_of_their_folded_spellings_and_keep_their_own() {
        let texts = [
            "a",
            "A",
            "a\0",
            "aB",
            "Z",
            "_",
            "É",
            "é",
            "İ",
            "\u{212a}",
            "k",
            "12345678",
            "12345678A",
            "12345678a",
            "1234567É",
        ];
        for (one, other) in texts.into_iter().flat_map(|one| texts.map(|other| (one, other))) {
            let [a, b] = [one, other].map(|text| text.parse::<Id>().unwrap());
            assert_eq!((a.cmp(&b), a.as_str(), b.as_str()), (a.folded().cmp(&b.folded()), one, other));
        }
    }
}
